"""Looking round for a stronger path, in case the lock is on a sidelobe."""

import math

from nfhil.codebook.beams import Beams

_LOOK_PAUSES_S = (1.5, 8.0)


class Lookout:
    """While the model fits poorly, plays the wide beams again, ever less often."""

    def __init__(self, beams: list[Beams]) -> None:
        self._beams, self._due = beams, list[Beams]()
        self._next_s, self._pause_s = -math.inf, _LOOK_PAUSES_S[0]

    def has_asked(self, beam: Beams) -> bool:
        return any(beam is own for own in self._beams)

    def beam_due(self, now_s: float, fits_poorly: bool) -> Beams | None:
        if fits_poorly and not self._due and now_s > self._next_s:
            is_lasting = now_s < self._next_s + self._pause_s
            self._pause_s = min(1.5 * self._pause_s, _LOOK_PAUSES_S[1]) if is_lasting else _LOOK_PAUSES_S[0]
            self._due, self._next_s = self._beams.copy(), now_s + self._pause_s
        return self._due.pop() if self._due else None
