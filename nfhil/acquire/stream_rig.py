"""Readings from a real board and radio, each of which belongs to the beam that it is recorded for."""

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Parking
from nfhil.acquire.retakes import note_retake, retaking
from nfhil.acquire.rig import Level, Reading
from nfhil.acquire.timekeeper import Timekeeper
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import Note
from nfhil.devices.radio.faults import Spoilt, Uneven
from nfhil.devices.radio.history import Span
from nfhil.devices.radio.receiver import Receiver
from nfhil.devices.radio.samples import is_clipped, power_of

_LEVEL_WINDOWS = 6
_OVERDUE_S = 0.5
_MOST_LEAD_S = 0.003  # of a command's time on the wire, this much may overlap the window before
_CLIPPING = "The receiver clips, so strong beams read too low and look alike. Lower the radio's gain."


@dataclass
class _Shot:
    beam: Beams
    start_s: float  # of its window
    release_s: float = 0.0  # when the next beam may be sent
    end_by_s: float = math.inf  # when the next beam may show


class LiveRig:
    def __init__(self, bench: Bench, beamformer: Beamformer, receiver: Receiver, note: Note) -> None:
        self._bench, self._beamformer, self._receiver, self._note = bench, beamformer, receiver, note
        self._board, self._settings = beamformer.board, receiver.settings
        self._always_reads_back = bench.verify == "always"
        self._must_read_back = True
        self._overlaps = receiver.is_indexed and beamformer.send_digital is None
        self._slack_s = 0.0005
        self._level_readings = 0
        self.timekeeper = Timekeeper(bench, beamformer, receiver, note)
        self.warnings: list[str] = []

    @property
    def setup_readings(self) -> int:
        return self.timekeeper.meter.beams_played + self._level_readings

    def prepare(self) -> None:
        self.timekeeper.update()

    def read(self, beams: Beams, first: int = 0) -> Iterator[Reading]:
        done = retakes = 0
        while done < len(beams):
            # A beam that is held until its samples are in cannot be confused with the next.
            stop = len(beams) if self._overlaps and not retakes else done + 1
            try:
                for reading in self._sweep(beams[done:stop]):
                    yield replace(reading, retakes=retakes)
                    done, retakes = done + 1, 0
            except Spoilt as reason:
                retakes += 1
                note_retake(reason, retakes, self._note)
                self._must_read_back = True
                if isinstance(reason, Uneven):
                    self._slack_s = min(2 * self._slack_s, 0.1)

    def _sweep(self, beams: Beams) -> Iterator[Reading]:
        """Send each beam as soon as the last one's window has passed at the antenna."""
        self.prepare()
        window_s, timing = self._settings.reading_s, self.timekeeper.timing
        waiting: deque[_Shot] = deque()
        for beam in beams:
            if waiting:
                self._hold(waiting[-1], ask=self._always_reads_back)
            faults = self._board.faults
            latch = self._beamformer.play(beam, verify=self._must_read_back)
            self._must_read_back = False
            if waiting and self._board.faults != faults:
                raise Spoilt("The board failed, so it may have lost the beam before.")
            if waiting:
                waiting[-1].end_by_s = latch.sent_s + self._least_lag_s
            start_s = timing.window_start_s(latch)
            hold_s = window_s - self._least_lag_s + self._receiver.grain_s + self._slack_s
            waiting.append(_Shot(beam, start_s, start_s + hold_s))
            while len(waiting) > 1 and (reading := self._collect_if_due(waiting[0])):
                waiting.popleft()
                yield reading
        waiting[-1].release_s += _MOST_LEAD_S  # the question that follows is no beam, and must not be early
        self._hold(waiting[-1], ask=True)
        yield from map(self._collect, waiting)

    @property
    def _least_lag_s(self) -> float:
        """How long after a beam is sent the samples are sure not to show it yet."""
        if self._settings.guard_s is not None:
            return self.timekeeper.timing.earliest_s
        lead_s = min(self._board.quickest_s / 2, _MOST_LEAD_S)
        return self.timekeeper.timing.earliest_s + lead_s - self.timekeeper.anchor_fall_s

    def _hold(self, shot: _Shot, *, ask: bool) -> None:
        if (early_s := shot.release_s - time.perf_counter()) > 0:
            time.sleep(early_s)
        if ask:
            self._require_holding(shot.beam)

    def _require_holding(self, beam: Beams) -> None:
        if not self._board.still_holds(beam, verify=self._always_reads_back):
            raise Spoilt("The board failed, so it may have lost the beam.")

    def _collect_if_due(self, shot: _Shot) -> Reading | None:
        window_s = self._settings.reading_s
        late_s = time.perf_counter() - shot.start_s - window_s
        if late_s > _OVERDUE_S:
            return self._collect(shot)
        span = self._receiver.span_if_complete(shot.start_s, window_s, shot.end_by_s) if late_s > 0 else None
        return None if span is None else self._reading(shot, span)

    def _collect(self, shot: _Shot) -> Reading:
        return self._reading(shot, self._receiver.span(shot.start_s, self._settings.reading_s, shot.end_by_s))

    def _reading(self, shot: _Shot, span: Span) -> Reading:
        if not self.timekeeper.is_current:
            raise Spoilt("The radio restarted, or its stream slipped.")
        combine = shot.beam.digital[0] if self._bench.route == "combine" else None
        power, clipped = power_of(span.items, self._settings, combine), is_clipped(span.items, self._settings)
        if clipped and _CLIPPING not in self.warnings:
            self.warnings.append(_CLIPPING)
        return Reading(power, clipped=clipped)

    def level(self, beam: Beams) -> Level:
        self._level_readings += _LEVEL_WINDOWS
        return retaking(partial(self._level, beam), self._note)

    def _level(self, beam: Beams) -> Level:
        self.prepare()
        first_s = self.timekeeper.timing.window_start_s(self._beamformer.play(beam))
        starts_s = first_s + np.arange(_LEVEL_WINDOWS) * max(self._settings.reading_s, self._receiver.grain_s)
        powers = np.array([self._collect(_Shot(beam, start_s)).power for start_s in starts_s])
        self._require_holding(beam)
        return Level.of(powers)

    def verify(self, best: Beams, weak_beams: list[Beams]) -> Level:
        if self._bench.route == "combine":  # a trace is combined with one set of digital weights
            weak_beams = [weak for weak in weak_beams if np.array_equal(weak.digital, best.digital)]
        self.timekeeper.confirm(best, weak_beams)
        self._compare_with_start()
        return self.level(best)

    def _compare_with_start(self) -> None:
        pair = self.timekeeper.pair
        if pair is None or self._settings.tone_hz is not None:  # a tone's floor depends on the window
            return
        if change_db := self.level(pair[0]).change_db(self.timekeeper.timing.high_power):
            self.warnings.append(
                f"The level drifted by {change_db:+.1f} dB during the run, so early and late readings do "
                "not compare well. Let the equipment warm up, turn off AGC, and keep the room still."
            )

    def leave(self, beam: Beams) -> None:
        def play() -> None:
            self._beamformer.play(beam, verify=True)
            self._require_holding(beam)

        retaking(play, self._note)

    def park(self) -> Parking:
        return self._beamformer.park()
