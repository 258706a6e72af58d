"""What the powers of stored beams show by themselves, with no model of the patterns."""

import numpy as np

from nfhil.inference.evidence import Readings
from nfhil.model.stored_patterns import Aims
from nfhil.model.types import Integers, Reals

LOBE = 0.25  # of a peak's power: well below where a lobe ends to the eye, and well above a sidelobe
_CONTRAST = 8.0


class StoredPowers:
    """Each beam's readings so far. One that is far below another of the same beam was a dropout."""

    def __init__(self, aims: Aims) -> None:
        self.aims = aims
        self.of_beam = np.full(len(aims.of_beam), -np.inf)  # the mean, where there is one
        self._readings: dict[int, list[float]] = {}

    @classmethod
    def of(cls, aims: Aims, readings: Readings) -> "StoredPowers":
        powers = cls(aims)
        powers.add(rows_of(readings), readings.amplitudes**2 * readings.scale)
        return powers

    def add(self, rows: Integers, powers: Reals) -> None:
        for row, power in zip(rows.tolist(), powers.tolist(), strict=True):
            readings = self._readings[row] = [*self._readings.get(row, ()), power]
            self.of_beam[row] = np.mean([each for each in readings if each >= LOBE**2 * max(readings)])

    def count(self, row: int) -> int:
        return len(self._readings.get(row, ()))

    def noise(self) -> float:
        """An upper estimate of one amplitude's deviation, from beams that were read again; 0 if none was."""
        repeated = [np.sqrt(each) for each in self._readings.values() if min(each) >= LOBE**2 * max(each)]
        freedom = sum(len(each) - 1 for each in repeated)
        squares = sum(len(each) * each.var() for each in repeated)
        return float(np.sqrt(squares / freedom) * (1 + 1 / np.sqrt(freedom))) if freedom else 0.0

    @property
    def of_aim(self) -> Reals:
        """The strongest of each aim's beams; minus infinity if none has been read."""
        powers = np.full(len(self.aims), -np.inf)
        np.maximum.at(powers, self.aims.of_beam, self.of_beam)
        return powers

    @property
    def best_aim(self) -> int:
        return int(self.aims.of_beam[self.of_beam.argmax()])

    def stands_out(self, others: Integers) -> bool:
        """Whether the strongest beam is well above the usual one of those aims."""
        return bool(self.of_beam.max() > _CONTRAST * np.median(self.of_aim[others]))

    def lobe_radius(self, aim: int) -> float:
        """How far from this aim the readings are known to stay in its lobe, in steps."""
        powers, distances = self.of_aim, self.aims.distances(aim)
        is_read = np.isfinite(powers)
        edge = distances[is_read & (powers < LOBE * powers[aim])].min(initial=np.inf)
        return float(distances[is_read & (distances < edge)].max())

    def second_lobe(self, aim: int, share: float = LOBE) -> int | None:
        """The strongest other aim that has this share of its power, with a null on the way to it."""
        powers, here = self.of_aim, self.aims.distances(aim)
        for rival in np.argsort(-powers)[: np.count_nonzero(powers >= share * powers[aim])]:
            is_between = np.isfinite(powers) & (here + self.aims.distances(rival) <= 1.1 * here[rival])
            if powers[is_between].min() < LOBE * powers[rival]:
                return int(rival)
        return None

    def centre(self, aim: int) -> Reals:
        """The point (3,) at the centroid of the power in this aim's lobe, which lies between the beams."""
        powers, distances = self.of_aim, self.aims.distances(aim)
        near = self.aims.neighbours(aim)
        near = near[np.isfinite(powers[near]) & (distances[near] < 2 * distances[near[1]])]
        return np.average(self.aims.points[near], axis=0, weights=powers[near] + 1e-300)


def rows_of(readings: Readings) -> Integers:
    return abs(readings.weights).argmax(axis=1)
