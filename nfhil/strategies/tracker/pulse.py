"""Notices a gap in a tracker's readings, whatever their usual pace."""

import numpy as np

from nfhil.strategies.tracker.protocol import Heard, Moment

_LEAST_GAP_S, _USUAL_WAITS = 0.35, 3


class Pulse:
    def __init__(self, sweep: list[Heard], now_s: float) -> None:
        self._heard_s = now_s
        self._usual_wait_s = float(np.median(np.diff([reading.taken_s for reading in sweep])))

    def has_missed(self, moment: Moment) -> bool:
        """Whether the wait that `moment` ends, or prolongs, is much longer than usual."""
        waited_s, longest_s = moment.now_s - self._heard_s, _LEAST_GAP_S + _USUAL_WAITS * self._usual_wait_s
        if moment.heard:
            self._heard_s = moment.now_s
            self._usual_wait_s += 0.1 * (min(waited_s, longest_s) - self._usual_wait_s)
        return waited_s > longest_s
