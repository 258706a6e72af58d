"""A user's `measure=` function, in place of both devices."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from nfhil.acquire.rig import Level, Reading, Reference
from nfhil.codebook.beams import Beams
from nfhil.devices.meters.driver import checked_power
from nfhil.errors import InputError
from nfhil.model.types import Complexes

Measure = Callable[[Complexes], float]


class RigWithoutDevices(ABC):
    is_coherent, restarts = False, 0

    def __init__(self) -> None:
        self.setup_readings = 0
        self.warnings: list[str] = []

    def prepare(self) -> None:
        return  # there is no delay to measure

    def new_scene(self) -> None:
        return  # it keeps no levels

    @abstractmethod
    def level(self, beam: Beams) -> Level: ...

    def rejoin(self, references: list[Reference], *, whole_band: bool = False) -> None:
        changes_db = (self.level(reference.beam).change_db(reference.power) for reference in references)
        if change_db := next(filter(None, changes_db), None):
            self.warnings.append(
                f"The set-up has changed since the run stopped: a beam now reads {change_db:+.1f} dB. Old "
                "and new readings do not compare, so a new run is safer."
            )

    def leave(self, beam: Beams) -> None:
        return  # there is no board to leave it on

    def park(self) -> None:
        return  # there is no board to park


class FunctionRig(RigWithoutDevices):
    """Calls `measure` once for each measurement, and otherwise only to check a resumed run."""

    def __init__(self, measure: Measure) -> None:
        super().__init__()
        if not callable(measure):
            raise InputError(
                "measure= is not a function.", "Give one that takes weights and returns a power."
            )
        self._measure = measure

    def read(self, beams: Beams, first: int) -> Iterator[Reading]:
        for weights in beams.weights:
            called_s, power = time.time(), self._power(weights)
            yield Reading(power, taken_s=(called_s + time.time()) / 2)

    def level(self, beam: Beams) -> Level:
        self.setup_readings += 4
        return Level.of(np.array([self._power(beam.weights[0]) for _ in range(4)]))

    def verify(self, best: Beams, weak_beams: list[Beams], earlier_power: float | None) -> None:
        return None

    def _power(self, weights: Complexes) -> float:
        own_copy = weights.astype(complex)  # the user's function may change it
        return checked_power(self._measure(own_copy), "measure")
