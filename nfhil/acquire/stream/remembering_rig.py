"""A stream rig that starts a short search at once, on the signal and delay that the bench had last time.

Such readings are on probation. They stand only if the set-up, measured after them, would have gated them no
more strictly, and gives the same powers from their samples. The final check does that measuring anyway.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.retakes import retaking
from nfhil.acquire.rig import Reading, Unconfirmed
from nfhil.acquire.stream.detector import Detector
from nfhil.acquire.stream.memory import BenchMemory
from nfhil.acquire.stream.spectrum import TONE_HALF_WIDTH
from nfhil.acquire.stream.stream_rig import StreamRig
from nfhil.acquire.stream.survey import Survey, Timing
from nfhil.acquire.trial_beams import Pair
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import InvalidReading, Note, Stream
from nfhil.devices.radio.settings import ReceiverSettings

_MOST_ON_PROBATION = 64  # readings: as many as take about as long as a set-up
_EARLY_READINGS = 8  # the strongest of at least so many is read again at the end, to show drift
_AGREEMENT = 0.02  # of the strongest amplitude
_SHARP_EDGE_S, _BRISK_DWELL_SHARE = 0.012, 0.8  # beams that change quickly need not be held as long
_WINDOW_SLACK = 1.1  # the gaps between a transmitter's packets never measure quite the same


class _Window(NamedTuple):
    samples: np.ndarray
    moment_s: float
    power: float


class RememberingRig(StreamRig):
    def __init__(
        self, bench: Bench, beamformer: Beamformer, stream: Stream, settings: ReceiverSettings, note: Note
    ) -> None:
        super().__init__(bench, beamformer, stream, settings, note)
        self._memory = BenchMemory(bench, beamformer.board.identity)
        self._probation: list[_Window] | None = None

    def presume(self) -> None:
        last = self._memory.recall()
        if last is None or self._settings.guard_s is not None or not self._can_overlap:
            return
        self.timekeeper.finder.effort = last.effort
        self.timekeeper.go_by(last.survey)
        self._adopt(last.survey.signal, remembered=True)
        self._probation, self._is_ready = [], True

    def bears_out(self, presumed: Mapping[str, float]) -> bool:
        if (found := self.timekeeper.found) is None:
            return False
        tone_hz, was_hz = found.signal.tone_hz, presumed.get("tone_hz")
        if tone_hz is None or was_hz is None:
            is_same_tone = tone_hz is was_hz
        else:
            is_same_tone = abs(tone_hz - was_hz) < (TONE_HALF_WIDTH + 1) * found.signal.blocking.bin_hz
        timing = Timing(presumed["guard_s"], presumed["earliest_s"])
        return is_same_tone and _gates_as_strictly(timing, presumed["window_s"], found)

    def _set_up(self) -> None:
        if self._probation is not None:  # the radio restarted, so what its delay was can no longer be shown
            self._end_probation(None)
        super()._set_up()
        if self.timekeeper.found is not None:
            self._memory.keep(self.timekeeper.found, self.timekeeper.finder.effort)

    def read(self, beams: Beams, first: int = 0) -> Iterator[Reading]:
        if self._probation is not None and len(self._probation) + len(beams) > _MOST_ON_PROBATION:
            self._end_probation(retaking(self.timekeeper.find, self._note) if self._probation else None)
        yield from super().read(beams, first)
        if self._probation is not None and len(self._probation) >= _EARLY_READINGS:
            self._levels.start_from_strongest()

    def _power(self, samples: np.ndarray, moment_s: float) -> float:
        try:
            power = super()._power(samples, moment_s)
        except InvalidReading:  # the noise is not as it was, which AGC would explain as well as a burst
            if self._probation is not None:
                self._end_probation(None)
            raise
        if self._probation is not None:
            self._probation.append(_Window(samples, moment_s, power))
        return power

    def _confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        if self._probation is None:
            super()._confirm(best, weak_beams)
            return
        finder, timing = self.timekeeper.finder, self.timekeeper.timing
        share = _BRISK_DWELL_SHARE if timing.guard_s - timing.earliest_s < _SHARP_EDGE_S else 1.0
        switches = (
            partial(finder.confirm, Pair(best, weak), timing.guard_s, dwell_share=share)
            for weak in weak_beams
        )
        self._end_probation(next(filter(None, (retaking(switch, self._note) for switch in switches)), None))
        self._warn_of_rate()

    def _end_probation(self, found: Survey | None) -> None:
        """Raises `Unconfirmed` if there are readings, and `found` does not bear them out."""
        windows, self._probation, keeper = self._probation or [], None, self.timekeeper
        if found is not None and self._confirms(found, windows):
            self._note("verification", vars(found.timing))
            self._memory.keep(found, keeper.finder.effort)
            keeper.go_by(found)
            self._adopt(found.signal)
            return
        keeper.forget()
        self._levels.forget()
        self.warnings.clear()
        self._is_ready, self._setup_readings = False, self._setup_readings + len(windows)
        if windows:
            raise Unconfirmed

    def _confirms(self, found: Survey, windows: list[_Window]) -> bool:
        keeper, status = self.timekeeper, self._stream.status()
        if not keeper.is_current(status):
            return False
        used = Timing(keeper.timing.guard_s - keeper.clock_correction_s(status), keeper.timing.earliest_s)
        return _gates_as_strictly(used, self.signal.window_s, found) and _read_alike(windows, found)


def _gates_as_strictly(timing: Timing, window_s: float, found: Survey) -> bool:
    return timing.covers(found.timing) and found.signal.window_s <= _WINDOW_SLACK * window_s


def _read_alike(windows: list[_Window], found: Survey) -> bool:
    """Backwards in time, so that a tone that wanders is followed from where it has just been found."""
    detector = Detector(found.signal, -windows[-1].moment_s - 1)
    try:
        again = np.sqrt([detector.power(window.samples, -window.moment_s) for window in reversed(windows)])
    except InvalidReading:
        return False
    first = np.sqrt([window.power for window in reversed(windows)])
    return bool((abs(again - first) <= _AGREEMENT * again.max()).all())
