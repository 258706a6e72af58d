"""A user's `measure=` function, in place of both devices."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from nfhil.acquire.rig import Level, Reading
from nfhil.codebook.beams import Beams
from nfhil.errors import DeviceError, InputError
from nfhil.model.types import Complexes

Measure = Callable[[Complexes], float]


class RigWithoutDevices:
    def __init__(self) -> None:
        self.setup_readings = 0
        self.warnings: list[str] = []

    def prepare(self) -> None:
        """There is no delay to measure."""

    def leave(self, beam: Beams) -> None:
        """There is no board to leave it on."""

    def park(self) -> None:
        """There is no board to park."""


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

    def verify(self, best: Beams, weak_beams: list[Beams]) -> None:
        return None

    def _power(self, weights: Complexes) -> float:
        answer = self._measure(weights.astype(complex))  # a copy, so that it cannot change our codebook
        remedy = "Return one linear power, such as abs(sample) ** 2; from decibels, 10 ** (level / 10)."
        value = np.asarray(answer.item() if hasattr(answer, "item") and np.size(answer) == 1 else answer)
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise InputError(f"measure() returned {answer!r:.60}, which is not one real number.", remedy)
        power = float(value.item())
        if not math.isfinite(power):
            raise DeviceError(
                f"measure() returned {power}.", "Check the instrument, and retry inside measure()."
            )
        if power < 0:
            raise InputError(f"measure() returned {power:g}, and a power cannot be negative.", remedy)
        return power
