"""Readings from a board and a stream, each of which belongs to the beam that it is recorded for.

docs/architecture.md has the timing diagram.
"""

import itertools
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Pair
from nfhil.acquire.rig import BoardRig, Reading, SetUpChanged, retaking, since_1970
from nfhil.acquire.stream.detector import Detector, Signal, kilohertz
from nfhil.acquire.stream.spectrum import TONE_HALF_WIDTH, combined
from nfhil.acquire.stream.timekeeper import Timekeeper
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import InvalidReading, LateSamples, Span, Stream, StreamStatus
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import SignalError
from nfhil.warning import RunWarning

_REPEATS = 6
_OVERDUE_S = 0.5
_MAX_WIRE_OVERLAP_S = 0.003  # of a command's time on the wire, this much may overlap the window before
_BURST_JITTER = 0.08  # of the pause between bursts, which alone can prove that a window ended in time
_LEAST_HOLD_MARGIN_S, _MAX_HOLD_MARGIN_S, _MARGIN_DECAY = 0.0005, 0.1, 0.99


@dataclass
class _Shot:
    """A beam that has been played, and whose samples are still to be read."""

    beam: Beams
    start_s: float  # of its window
    release_s: float = 0.0  # when the next beam may be sent
    end_by_s: float = math.inf  # when the next beam may show


class StreamRig(BoardRig):
    def __init__(self, beamformer: Beamformer, stream: Stream, settings: ReceiverSettings) -> None:
        super().__init__(beamformer)
        self._stream, self._settings = stream, settings
        # It grows when a window cannot be shown to have ended in time.
        self._hold_margin_s = _LEAST_HOLD_MARGIN_S
        self._is_set_up = self._has_clipped = False
        self.timekeeper = Timekeeper(beamformer, stream, settings)
        self._detector: Detector

    @property
    def setup_readings(self) -> int:
        return self._setup_readings + self.timekeeper.finder.switcher.beams_played

    @property
    def signal(self) -> Signal:
        return self._detector.signal

    @property
    def is_ready(self) -> bool:
        return self._is_set_up and self.timekeeper.is_current(self._stream.status())

    def set_up(self) -> None:
        keeper, self._is_set_up = self.timekeeper, False
        keeper.measure()
        if keeper.found is None:
            self._adopt(Signal.as_stated(self._settings, keeper.finder.switcher.blocking()[0]))
        else:
            self._adopt(keeper.found.signal)
        self._require_current()

    def _adopt(self, signal: Signal, *, is_cached: bool = False) -> None:
        self._detector, self._is_set_up = Detector(signal, time.perf_counter() - 0.2), True
        self.pair = self.timekeeper.finder.pair
        self._warn_of_tone()
        self._note("signal", signal.fields())
        self._note(
            "timing", {"window_s": signal.window_s, **vars(self.timekeeper.timing), "remembered": is_cached}
        )

    def read(self, beams: Beams, first: int = 0, *, careful: bool = False) -> Iterator[Reading]:
        """Send each beam as soon as the last one's window has passed at the antenna."""
        self._must_read_back |= careful
        # A beam that is held until its samples are in cannot be confused with the next.
        held = int(careful) if self._can_overlap else len(beams)
        for group in [*beams[:held], beams[held:]]:
            yield from self._widening(group)

    def stream(self, beams: Iterator[Beams], *, careful: bool = False) -> Iterator[tuple[Beams, Reading]]:
        if not self._can_overlap:
            yield from super().stream(beams, careful=careful)
            return
        self._must_read_back |= careful
        to_play, played = itertools.tee(beams)
        for reading in self._widening(to_play):
            # Over hours, every hiccup would otherwise add to each beam's time for good.
            self._hold_margin_s = max(_MARGIN_DECAY * self._hold_margin_s, _LEAST_HOLD_MARGIN_S)
            yield next(played), reading

    @property
    def _can_overlap(self) -> bool:
        return self._stream.status().is_indexed and not self._beamformer.has_flowgraph

    def _widening(self, beams: Iterable[Beams]) -> Iterator[Reading]:
        try:
            yield from self._overlapped(beams)
        except LateSamples:
            self._hold_margin_s = min(2 * self._hold_margin_s, _MAX_HOLD_MARGIN_S)
            raise

    def _overlapped(self, beams: Iterable[Beams]) -> Iterator[Reading]:
        waiting: deque[_Shot] = deque()
        for beam in beams:
            if waiting:
                self._hold(waiting[-1], ask=self._beamformer.read_back == "always")
            faults = self._board.faults
            latch = self._beamformer.play(beam, verify=self._must_read_back)
            self._must_read_back, status = False, self._stream.status()
            if waiting and self._board.faults != faults:
                raise self._beamformer.lost_beam()
            least_lag_s = self._least_lag_s(status)
            if waiting:
                waiting[-1].end_by_s = latch.sent_s + least_lag_s
            start_s = self.timekeeper.timing.window_start_s(latch)
            # Samples are later than their timestamps by what was lost lately, and by what may be lost next.
            margin_s = (
                self._hold_margin_s + status.item_s + status.lateness_s + self.timekeeper.routine_slip_s / 2
            )
            margin_s += _BURST_JITTER * status.burst_s
            waiting.append(_Shot(beam, start_s, start_s + self.signal.window_s + margin_s - least_lag_s))
            while len(waiting) > 1 and (reading := self._collect_if_due(waiting[0])):
                waiting.popleft()
                yield reading
        if not waiting:
            return
        waiting[-1].release_s += _MAX_WIRE_OVERLAP_S  # the question that follows must not come early
        self._hold(waiting[-1], ask=True)
        # With no sample rate, items are dated by their arrival, which computing would delay.
        if self.while_waiting is not None and self._settings.sample_rate_hz:
            self.while_waiting()
        yield from map(self._collect, waiting)

    def _least_lag_s(self, status: StreamStatus) -> float:
        """How long after a beam is sent the samples are sure not to show it yet."""
        keeper = self.timekeeper
        if self._settings.guard_s is not None:
            return keeper.timing.earliest_s
        wire_overlap_s = min(self._board.quickest_s / 2, _MAX_WIRE_OVERLAP_S)
        return keeper.timing.earliest_s + wire_overlap_s - keeper.clock_correction_s(status)

    def _hold(self, shot: _Shot, *, ask: bool) -> None:
        if (early_s := shot.release_s - time.perf_counter()) > 0:
            time.sleep(early_s)
        if ask:
            self._beamformer.require_holding(shot.beam)

    def _collect_if_due(self, shot: _Shot) -> Reading | None:
        window_s = self.signal.window_s
        late_s = time.perf_counter() - shot.start_s - window_s
        if late_s > _OVERDUE_S + self._stream.status().burst_s:
            return self._collect(shot)
        span = self._stream.span_if_complete(shot.start_s, window_s, shot.end_by_s) if late_s > 0 else None
        return None if span is None else self._reading(shot, span)

    def _collect(self, shot: _Shot) -> Reading:
        return self._reading(shot, self._stream.span(shot.start_s, self.signal.window_s, shot.end_by_s))

    def _reading(self, shot: _Shot, span: Span) -> Reading:
        self.timekeeper.await_verdict(span.lateness_s)
        self._require_current()
        self._has_clipped |= span.clipped
        samples = combined(span.samples, self._beamformer.combining_weights(shot.beam))
        power = self._power(samples, shot.start_s)
        if self.reads_whole_band:
            power += self._detector.power_left_out(samples)
        if self._detector.has_met_interferer:
            self._warn(RunWarning("interferer"))
        delay_s = (self.timekeeper.found or self.timekeeper).timing.guard_s
        taken_s = since_1970(span.end_s - self.signal.window_s / 2 - delay_s)
        return Reading(power, clipped=span.clipped, taken_s=taken_s)

    def _power(self, samples: np.ndarray, moment_s: float) -> float:
        return self._detector.power(samples, moment_s)

    def _require_current(self) -> None:
        if not self.timekeeper.is_current(self._stream.status()):
            raise InvalidReading("The radio restarted, or lost samples.")

    def repeat(self, beam: Beams) -> list[Reading]:
        self._setup_readings += _REPEATS
        latch, timing = self._beamformer.keep_or_play(beam), self.timekeeper.timing
        first_s = max(timing.window_start_s(latch), time.perf_counter())  # a beam may have been on for long
        starts_s = first_s + np.arange(_REPEATS) * max(self.signal.window_s, self._stream.status().item_s)
        readings = [self._collect(_Shot(beam, start_s)) for start_s in starts_s]
        self._beamformer.require_holding(beam)
        return readings

    def confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        try:
            found = self.timekeeper.confirm(best, self._beamformer.differing_on_the_board(best, weak_beams))
            self._require_same_tone(found.signal)
        except SignalError:
            self.require_fixed_gain(best)  # AGC could explain any of these
            raise
        self._warn_of_tone()
        self._warn_of_rate()

    def _require_same_tone(self, now: Signal) -> None:
        tones_hz, followed_hz = now.band.tones_hz, self._detector.tone_hz
        # After clipping, a harmonic may follow the beam better than the tone.
        if tones_hz is None or followed_hz is None or self._has_clipped or not self.is_ready:
            return
        reach_hz = (2 * TONE_HALF_WIDTH + 1) * self.signal.blocking.bin_hz + np.ptp(tones_hz)
        if abs(tones_hz[0] - followed_hz) > reach_hz + self.signal.stated_width_hz:
            self._is_set_up = False
            raise SetUpChanged(
                f"The tone jumped from {kilohertz(followed_hz)} to {kilohertz(tones_hz[0])} during the run.",
                "Let the transmitter warm up, or lock it and the radio to one reference.",
            )

    @property
    def fading_db(self) -> float:
        return self.timekeeper.finder.fading_db

    def look_for_fading(self, strong: Beams, *, has_moved: bool) -> None:
        finder = self.timekeeper.finder
        if not finder.fading_db and (has_moved or not finder.is_steady):
            finder.is_steady = True
            retaking(partial(finder.watch, strong), self._note)

    def require_fixed_gain(self, strong: Beams) -> None:
        pair = self.pair
        if pair is None or strong is not pair.strong:
            pair = Pair(strong, self._beamformer.array.null_beam(strong))
        horizon_s = self.timekeeper.timing.guard_s + 0.1
        retaking(partial(self.timekeeper.finder.require_fixed_gain, pair, horizon_s), self._note)

    def _warn_of_tone(self) -> None:
        signal, stated_hz = self.signal, self._settings.tone_hz
        if stated_hz is not None and signal.stated_hz is None:
            remedy = (
                "Leave it out."
                if signal.tone_hz is None
                else f"Set it to {signal.tone_hz:.0f}, or leave it out."
            )
            self._warn(RunWarning("tone-mismatch", stated_hz=stated_hz, found=signal.what(), remedy=remedy))

    def _warn_of_rate(self) -> None:
        if mismatch := self._stream.rate_mismatch():
            self._warn(RunWarning("sample-rate", cause=mismatch))

    def _warn(self, warning: RunWarning) -> None:
        self._note("warning", warning.to_json())
