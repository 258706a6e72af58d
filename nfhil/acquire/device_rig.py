"""What a rig does whether a stream or a meter reads the power: retakes, level checks and the final check."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Parking
from nfhil.acquire.levels import Levels
from nfhil.acquire.retakes import board_failed, note_retake, retaking
from nfhil.acquire.rig import Level, Reading, Reference, StartAgain, Unconfirmed
from nfhil.acquire.trial_beams import Pair
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import InvalidReading, Note
from nfhil.errors import SignalError

CLIPPING = "The receiver clips, so strong beams read too low and look alike. Lower its gain, or the signal."
_SUSPECT_DB = 0.5  # slow AGC may leave no more of a trace than this


class DeviceRig(ABC):
    """The methods that a subclass adds give raw readings, and raise `InvalidReading` for a retake."""

    level_readings: int  # how many make a `Level`
    is_coherent = False

    def __init__(self, bench: Bench, beamformer: Beamformer, note: Note) -> None:
        self._bench, self._beamformer, self._board, self._note = bench, beamformer, beamformer.board, note
        self._always_reads_back = bench.verify == "always"
        self._must_read_back = True
        self._levels = Levels(note, self.warn)
        self._setup_readings = 0
        self.warnings: list[str] = []

    @property
    def setup_readings(self) -> int:
        return self._setup_readings

    @property
    @abstractmethod
    def pair(self) -> Pair | None:
        """A strong beam and a weak one, once the set-up has found them."""

    @abstractmethod
    def prepare(self) -> None:
        """Find out whatever readings depend on, unless that is known and still holds."""

    @abstractmethod
    def _sweep(self, beams: Beams, *, careful: bool) -> Iterator[Reading]:
        """Readings of the first beams, in order. With `careful`, the last try at the first one failed."""

    @abstractmethod
    def _repeat(self, beam: Beams, count: int) -> list[Reading]:
        """Set one beam, and read it several times."""

    @abstractmethod
    def _confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        """Raise unless the power follows a switch between `best` and one of the weak beams, in time."""

    @abstractmethod
    def require_fixed_gain(self, strong: Beams) -> None:
        """Raise if automatic gain control is on. It takes a while, so a run asks only when in doubt."""

    @property
    def restarts(self) -> int:
        return self._levels.restarts

    def new_scene(self) -> None:
        self._levels.new_scene()

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def read(self, beams: Beams, first: int = 0) -> Iterator[Reading]:
        for beam, reading in zip(beams, self._retaking_sweep(beams, self.prepare), strict=False):
            self._levels.see(beam, reading.power)
            yield reading

    def _retaking_sweep(self, beams: Beams, prepare: Callable[[], None] = lambda: None) -> Iterator[Reading]:
        done = retakes = 0
        while done < len(beams):
            prepare()
            try:
                for reading in map(self._scaled, self._sweep(beams[done:], careful=retakes > 0)):
                    yield replace(reading, retakes=retakes)
                    done, retakes = done + 1, 0
            except InvalidReading as reason:
                retakes += 1
                note_retake(reason, retakes, self._note)
                self._must_read_back = True

    def clock(self) -> float:
        return time.time()

    def stream(self, beams: Iterator[Beams]) -> Iterator[tuple[Beams, Reading]]:
        failures = 0
        while True:
            self.new_scene()
            self.prepare()
            try:
                for beam, reading in self._flow(beams):
                    failures = 0
                    yield beam, self._scaled(reading)
                return
            except InvalidReading as reason:
                failures += 1
                note_retake(reason, failures, self._note)
                self._must_read_back = True

    def _flow(self, beams: Iterator[Beams]) -> Iterator[tuple[Beams, Reading]]:
        """One at a time, unless a subclass can overlap them."""
        return ((beam, reading) for beam in beams for reading in self._sweep(beam, careful=True))

    def _scaled(self, reading: Reading) -> Reading:
        if reading.clipped:
            self.warn(CLIPPING)
        return reading.scaled(self._levels.scale)

    def level(self, beam: Beams) -> Level:
        def attempt() -> Level:
            self.prepare()
            return self._level(beam)

        return retaking(attempt, self._note)

    def _level(self, beam: Beams) -> Level:
        self._setup_readings += self.level_readings
        readings = self._repeat(beam, self.level_readings)
        self._require_holding(beam)
        return Level.of(np.array([self._scaled(reading).power for reading in readings]))

    def _note_starting_level(self) -> None:
        if self._levels.start is None and self.pair is not None:
            self._levels.start = Reference(self.pair.strong, self._level(self.pair.strong).power)

    def rejoin(self, references: list[Reference], *, whole_band: bool = False) -> None:
        start, self._levels.is_whole_band = self._levels.start, whole_band
        try:
            self._levels.match(references, self.level, "since the run stopped")
        except StartAgain:
            self._levels.start = start
            raise
        if start is not None:  # it was read on another scale
            self._levels.start = Reference(start.beam, self.level(start.beam).power)
        for reference in references:
            self._levels.see(*reference)

    def verify(self, best: Beams, weak_beams: list[Beams], earlier_power: float | None) -> Level:
        self.prepare()
        start = self._levels.start
        again = start and self.level(start.beam)
        if self._bench.route != "board":
            # Other digital weights would make even a frozen board seem to follow.
            weak_beams = [weak for weak in weak_beams if np.array_equal(weak.digital, best.digital)]
        try:
            self._confirm(best, weak_beams)
        except Unconfirmed:  # a set-up follows, and looks for AGC itself
            raise
        except SignalError:
            self.require_fixed_gain(best)
            raise
        level = self.level(best)
        compared = [(level, earlier_power), (again, start and start.power)]
        if any(now.change_db(before, _SUSPECT_DB) for now, before in compared if now and before):
            self.require_fixed_gain(best)
        if start and again and (drift_db := again.change_db(start.power)):
            self.warn(
                f"The level drifted by {drift_db:+.1f} dB during the run, so early and late readings do "
                "not compare well. Let the equipment warm up, and keep the room still."
            )
        return level

    def leave(self, beam: Beams) -> None:
        retaking(partial(self._leave, beam), self._note)

    def _leave(self, beam: Beams) -> None:
        self._beamformer.keep_or_play(beam, verify=True)
        self._require_holding(beam)

    def park(self) -> Parking:
        return self._beamformer.park()

    def _require_holding(self, beam: Beams) -> None:
        if not self._board.still_holds(beam, verify=self._always_reads_back):
            raise board_failed(self._board)
