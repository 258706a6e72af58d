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

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.device_rig import CLIPPING, DeviceRig
from nfhil.acquire.retakes import board_failed, retaking
from nfhil.acquire.rig import Reading, StartAgain, since_1970
from nfhil.acquire.stream.detector import Detector
from nfhil.acquire.stream.signal import Signal, kilohertz
from nfhil.acquire.stream.spectrum import TONE_HALF_WIDTH, combined
from nfhil.acquire.stream.timekeeper import Timekeeper
from nfhil.acquire.trial_beams import Pair
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import InvalidReading, LateSamples, Note, Span, Stream, StreamStatus
from nfhil.devices.radio.settings import ReceiverSettings

_OVERDUE_S = 0.5
_MAX_WIRE_OVERLAP_S = 0.003  # of a command's time on the wire, this much may overlap the window before
_LEAST_HOLD_MARGIN_S, _MAX_HOLD_MARGIN_S, _MARGIN_DECAY = 0.0005, 0.1, 0.99


@dataclass
class _Shot:
    """A beam that has been played, and whose samples are still to be read."""

    beam: Beams
    start_s: float  # of its window
    release_s: float = 0.0  # when the next beam may be sent
    end_by_s: float = math.inf  # when the next beam may show


class StreamRig(DeviceRig):
    level_readings = 6

    def __init__(
        self, bench: Bench, beamformer: Beamformer, stream: Stream, settings: ReceiverSettings, note: Note
    ) -> None:
        super().__init__(bench, beamformer, note)
        self._stream, self._settings = stream, settings
        # It grows when a window cannot be shown to have ended in time.
        self._hold_margin_s = _LEAST_HOLD_MARGIN_S
        self._is_ready = False
        self.timekeeper = Timekeeper(bench, beamformer, stream, settings, note)
        self._detector: Detector

    @property
    def setup_readings(self) -> int:
        return self._setup_readings + self.timekeeper.finder.switcher.beams_played

    @property
    def pair(self) -> Pair | None:
        return self.timekeeper.finder.pair

    @property
    def signal(self) -> Signal:
        return self._detector.signal

    def prepare(self) -> None:
        if not (self._is_ready and self.timekeeper.is_current(self._stream.status())):
            retaking(self._set_up, self._note)

    def _set_up(self) -> None:
        keeper, settings, self._is_ready = self.timekeeper, self._settings, False
        old_pair = self.pair
        keeper.measure()
        if keeper.found is None:
            signal = Signal.as_stated(settings, keeper.finder.switcher.blocking()[0])
        else:
            signal = keeper.found.signal
        self._adopt(signal)
        self._levels.after_restart(self._level, has_moved=_is_another(old_pair, self.pair))
        self._note_starting_level()
        self._require_current(self._stream.status())
        self._is_ready = True

    def _adopt(self, signal: Signal, *, remembered: bool = False) -> None:
        settings = self._settings
        if settings.tone_hz is not None and signal.stated_hz is None:
            value = (
                "Leave it out"
                if signal.tone_hz is None
                else f"Set it to {signal.tone_hz:.0f}, or leave it out"
            )
            self.warn(
                f"receiver.tone_hz is {settings.tone_hz:g}, and what follows the beam is {signal.what()}, so "
                f"that was read. {value}."
            )
        self._detector = Detector(signal, time.perf_counter() - 0.2)
        self._note("signal", signal.fields())
        self._note(
            "timing", {"window_s": signal.window_s, **vars(self.timekeeper.timing), "remembered": remembered}
        )

    def _sweep(self, beams: Beams, *, careful: bool) -> Iterator[Reading]:
        """Send each beam as soon as the last one's window has passed at the antenna."""
        # A beam that is held until its samples are in cannot be confused with the next.
        return self._widening(beams if self._can_overlap and not careful else beams[0])

    def _flow(self, beams: Iterator[Beams]) -> Iterator[tuple[Beams, Reading]]:
        if not self._can_overlap:
            yield from super()._flow(beams)
            return
        to_play, played = itertools.tee(beams)
        for reading in self._widening(to_play):
            # Over hours, every hiccup would otherwise add to each beam's time for good.
            self._hold_margin_s = max(_MARGIN_DECAY * self._hold_margin_s, _LEAST_HOLD_MARGIN_S)
            yield next(played), reading

    @property
    def _can_overlap(self) -> bool:
        return self._stream.status().is_indexed and self._bench.route != "flowgraph"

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
                self._hold(waiting[-1], ask=self._always_reads_back)
            faults = self._board.faults
            latch = self._beamformer.play(beam, verify=self._must_read_back)
            self._must_read_back, status = False, self._stream.status()
            if waiting and self._board.faults != faults:
                raise board_failed(self._board)
            least_lag_s = self._least_lag_s(status)
            if waiting:
                waiting[-1].end_by_s = latch.sent_s + least_lag_s
            start_s = self.timekeeper.timing.window_start_s(latch)
            # Samples are later than their dates by what was lost lately, and by what may be lost next.
            margin_s = (
                self._hold_margin_s + status.item_s + status.lateness_s + self.timekeeper.routine_slip_s / 2
            )
            waiting.append(_Shot(beam, start_s, start_s + self.signal.window_s + margin_s - least_lag_s))
            while len(waiting) > 1 and (reading := self._collect_if_due(waiting[0])):
                waiting.popleft()
                yield reading
        if not waiting:
            return
        waiting[-1].release_s += _MAX_WIRE_OVERLAP_S  # the question that follows must not come early
        self._hold(waiting[-1], ask=True)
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
            self._require_holding(shot.beam)

    def _collect_if_due(self, shot: _Shot) -> Reading | None:
        window_s = self.signal.window_s
        late_s = time.perf_counter() - shot.start_s - window_s
        if late_s > _OVERDUE_S:
            return self._collect(shot)
        span = self._stream.span_if_complete(shot.start_s, window_s, shot.end_by_s) if late_s > 0 else None
        return None if span is None else self._reading(shot, span)

    def _collect(self, shot: _Shot) -> Reading:
        return self._reading(shot, self._stream.span(shot.start_s, self.signal.window_s, shot.end_by_s))

    def _reading(self, shot: _Shot, span: Span) -> Reading:
        self.timekeeper.await_verdict(span.lateness_s)
        self._require_current(self._stream.status())
        digital = shot.beam.digital[0] if self._bench.route == "combine" else None
        samples = combined(span.samples, digital)
        power = self._power(samples, shot.start_s)
        if self._levels.is_whole_band:
            power += self._detector.power_left_out(samples)
        if self._detector.has_met_interferer:
            self.warn(
                "The tone wandered up to an interferer or the radio's DC offset, so some readings may be too "
                "low. Move the tone further from it."
            )
        delay_s = (self.timekeeper.found or self.timekeeper).timing.guard_s
        taken_s = since_1970(span.end_s - self.signal.window_s / 2 - delay_s)
        return Reading(power, clipped=span.clipped, taken_s=taken_s)

    def _power(self, samples: np.ndarray, moment_s: float) -> float:
        return self._detector.power(samples, moment_s)

    def _require_current(self, status: StreamStatus) -> None:
        if not self.timekeeper.is_current(status):
            raise InvalidReading("The radio restarted, or lost samples.")

    def _repeat(self, beam: Beams, count: int) -> list[Reading]:
        latch, timing = self._beamformer.keep_or_play(beam), self.timekeeper.timing
        first_s = max(timing.window_start_s(latch), time.perf_counter())  # a beam may have been on for long
        starts_s = first_s + np.arange(count) * max(self.signal.window_s, self._stream.status().item_s)
        return [self._collect(_Shot(beam, start_s)) for start_s in starts_s]

    def _confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        tones_hz = self.timekeeper.confirm(best, weak_beams).signal.band.tones_hz
        self._warn_of_rate()
        if (
            tones_hz is None
            or CLIPPING in self.warnings  # a harmonic may then follow the beam better than the tone
            or self.signal.tone_hz is None
            or not self.timekeeper.is_current(self._stream.status())
        ):
            return
        followed_hz = self._detector.tone_hz
        reach_hz = (2 * TONE_HALF_WIDTH + 1) * self.signal.blocking.bin_hz + np.ptp(tones_hz)
        if (
            followed_hz is not None
            and abs(tones_hz[0] - followed_hz) > reach_hz + self.signal.stated_width_hz
        ):
            self._is_ready = False
            self._levels.forget()
            raise StartAgain(
                f"The tone jumped from {kilohertz(followed_hz)} to {kilohertz(tones_hz[0])} during the run.",
                "Let the transmitter warm up, or lock it and the radio to one reference.",
            )

    def _warn_of_rate(self) -> None:
        if doubt := self._stream.rate_mismatch():
            self.warnings = [warning for warning in self.warnings if "sample_rate_hz" not in warning]
            self.warn(doubt)

    def require_fixed_gain(self, strong: Beams) -> None:
        weak = (
            self._bench.array.null_beam(strong)
            if self.pair is None or strong is not self.pair.strong
            else self.pair.weak
        )
        test = partial(
            self.timekeeper.finder.require_fixed_gain,
            Pair(strong, weak),
            self.timekeeper.timing.guard_s + 0.1,
        )
        retaking(test, self._note)


def _is_another(old: Pair | None, new: Pair | None) -> bool:
    """A pair is kept for as long as it serves, and a change of gain does not stop it from serving."""
    return old is not None and new is not None and not np.array_equal(old.strong.codes, new.strong.codes)
