"""Whether another of the common wirings explains a few dozen readings better than the bench's own.

Each wiring is given one path, from the best of some points. The power |a f + d|^2 + floor of a beam whose
modelled field is f is linear in |f|^2, f and 1, so each point costs one small regression.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.evidence import Readings
from nfhil.inference.path_fit import independent_shares, is_outside
from nfhil.inference.posterior import bounds_in_view
from nfhil.model.geometry import Position
from nfhil.model.grid import Region, lattice, shape_of
from nfhil.model.types import Complexes, Reals
from nfhil.model.wiring import CLEARLY, Wiring

NEARER = 1.5  # how much nearer than the region the bench's own wiring may put the receiver
_POINTS_PER_BEAMWIDTH = 2.5
_ZOOMS, _ZOOMED = 4, 8
_LEAST_ERROR = 0.02  # of the readings' amplitude: no model is better
_ROOM_FOR_DOUBT = 0.04  # likewise
_EXPLAINED = 0.65  # of the readings' variation
_SUGGESTIVE = 0.87  # of the misfit of the bench's own wiring
_REFLECTION_ODDS = 8.0  # what a second path's six unknowns gain from noise alone, 99 times in 100
_PLACE_ODDS = math.log(4)  # for the choice of a place, which helps any wiring to fit
_MOST_READINGS, _FEWEST_READINGS = 96, 16
_MOST_PRODUCTS = 1 << 30  # wirings x points x readings x elements: about a second

Bounds = tuple[Reals, Reals]  # the lowest point and the highest


@dataclass(frozen=True)
class AssumedArray:
    """The array as the bench has it, and where a calibration at one spot was made."""

    array: FrontEnd
    wiring: Wiring
    spot: Position | None = None

    @property
    def rivals(self) -> list[Wiring]:
        return self.wiring.rivals(has_sign=self.array.shifter.has_sign)

    def response(self, wiring: Wiring, points: Reals) -> Complexes:
        """What the array's response (P, N) would seem to be, if it really had that wiring."""
        return self.seen(wiring, self.array.geometry.response(points))

    def seen(self, wiring: Wiring, waves: Complexes) -> Complexes:
        rows, gains = wiring.as_seen_by(self.wiring, waves), self.array.element_gains
        if gains is not None and self.spot is not None:  # the gains then undo the wiring, at that spot alone
            there = self.array.geometry.response(self.spot.point)
            gains = gains * np.exp(1j * np.angle(there * wiring.as_seen_by(self.wiring, there).conj()))
        return rows if gains is None else rows * gains.astype(np.complex64)


class Trial(NamedTuple):
    wiring: Wiring
    point: Reals
    misfit: float  # the mean square of what is left of the amplitudes
    cost: float  # minus the log posterior

    def is_clearly_better(self, other: "Trial") -> bool:
        return self.cost < other.cost - CLEARLY and self.misfit < other.misfit / 2


class WiringComparison:
    def __init__(self, assumed: AssumedArray, weights: Complexes, amplitudes: Reals) -> None:
        self.assumed, self._weights = assumed, weights.T.astype(np.complex64)
        self._amplitudes = (amplitudes / (np.sqrt(np.mean(amplitudes**2)) or 1)).astype(np.float32)
        # Similar probes share their errors, so they count as fewer.
        self._freedom = max(float(independent_shares(weights).sum()) - 4, len(amplitudes) / 3)

    def costs(self, wirings: list[Wiring], points: Reals) -> Reals:
        """Shape (wirings, points)."""
        return np.array(list(map(self._cost, wirings, self._misfits_at(wirings, points))))

    def _misfits_at(self, wirings: list[Wiring], points: Reals) -> Iterator[Reals]:
        waves = self.assumed.array.geometry.response(points)
        return (self._misfits(self.assumed.seen(wiring, waves)) for wiring in wirings)

    def trials(self, wirings: list[Wiring], bounds: Bounds) -> list[Trial]:
        """The most probable first."""
        points = points_within(self.assumed.array, bounds)
        found = [
            self._trial(wiring, points[misfits.argmin()], misfits.min())
            for wiring, misfits in zip(wirings, self._misfits_at(wirings, points), strict=True)
        ]
        for row in {*np.argsort([trial.cost for trial in found])[:_ZOOMED].tolist(), 0}:
            found[row] = self._zoomed(wirings[row], found[row].point, bounds, self._misfits)
        return sorted(found, key=lambda trial: trial.cost)

    def explains(self, trial: Trial) -> bool:
        return trial.misfit < (1 - _EXPLAINED) * float(self._amplitudes.var())

    def may_beat(self, rival: Trial, stated: Trial, in_view: Bounds) -> bool:
        """It fits better; and the bench's own wiring with a reflection from anywhere is not far better."""
        if not (self.explains(rival) and rival.misfit < _SUGGESTIVE * stated.misfit):
            return False
        direct = self.assumed.response(stated.wiring, stated.point[None]) @ self._weights
        misfits = partial(self._misfits, beside=direct)
        points = points_within(self.assumed.array, in_view)
        start = points[misfits(self.assumed.response(stated.wiring, points)).argmin()]
        reflected = self._zoomed(stated.wiring, start, in_view, misfits)
        return self._freedom / 2 * math.log(rival.misfit / reflected.misfit) < _REFLECTION_ODDS

    def is_beyond_chance(self, rival: Trial) -> bool:
        """Unknown phases on a short array may happen to resemble one of the many wirings."""
        row = unit_norm(self.assumed.response(rival.wiring, rival.point[None]))
        gains = abs(row @ self._weights)[0] ** 2
        path_power = max(float(np.polyfit(gains, self._amplitudes**2, 1)[0]), 1e-9)
        # The misfit shows only what lies across the path, and half of that.
        across = (np.linalg.norm(self._weights, axis=0) ** 2 - gains).mean() / row.size
        likeness = 1 / (1 + 2 * rival.misfit / (path_power * max(across, 1e-9)))
        # Minus the log of the chance that random phases are so alike, by their large-deviation rate.
        surprise = (row.size - 1) * (likeness - math.log1p(-likeness)) / 2
        return bool(surprise - rival.wiring.odds_against(self.assumed.wiring) > CLEARLY + _PLACE_ODDS)

    def _cost(self, wiring: Wiring, misfits: Reals) -> Reals:
        return self._freedom / 2 * np.log(misfits) + wiring.odds_against(self.assumed.wiring)

    def _trial(self, wiring: Wiring, point: Reals, misfit: Reals) -> Trial:
        return Trial(wiring, point, float(misfit), float(self._cost(wiring, misfit)))

    def _zoomed(
        self, wiring: Wiring, point: Reals, bounds: Bounds, misfits_of: Callable[[Complexes], Reals]
    ) -> Trial:
        pitch = self.assumed.array.geometry.beamwidth / _POINTS_PER_BEAMWIDTH
        steps = np.unique((3 * lattice((3, 3, 3)) - 1.5).round() * pitch, axis=0)
        for zoom in range(1, _ZOOMS + 1):
            points = np.clip(point + steps / 2**zoom, *bounds)
            misfits = misfits_of(self.assumed.response(wiring, points))
            point = points[misfits.argmin()]
        return self._trial(wiring, point, misfits.min())

    def _misfits(self, rows: Complexes, beside: Complexes | None = None) -> Reals:
        """For each of the responses (P, N); with `beside`, a second path has those fields (1, M)."""
        fields = rows @ self._weights
        others: list[np.ndarray] = [np.ones((1, 1), np.float32)] * self.assumed.array.geometry.direct_paths
        others += [] if beside is None else [beside]
        crossed = [fields * other.conj() for other in others]
        terms: list[np.ndarray] = [
            abs(fields) ** 2,
            np.ones((1, 1), np.float32),
            *(part for each in crossed for part in (each.real, each.imag)),
        ]
        terms += [] if beside is None else [abs(beside) ** 2]
        design, powers = np.stack(np.broadcast_arrays(*terms), axis=1), self._amplitudes**2
        weighted = design / (powers + 0.3)  # a power's variance grows with it
        normal = (weighted @ design.swapaxes(1, 2)).astype(float) + 1e-6 * np.eye(len(terms))
        parts = np.linalg.solve(normal, (weighted @ powers)[..., None]).astype(np.float32)
        parts[:, 0] = np.maximum(parts[:, 0], 0)
        predicted = np.sqrt(np.maximum((parts.swapaxes(1, 2) @ design)[:, 0], 0))
        return np.mean((predicted - self._amplitudes) ** 2, axis=1) + _LEAST_ERROR**2


def points_within(array: FrontEnd, bounds: Bounds) -> Reals:
    return bounds[0] + lattice(_shape(array, bounds)) * (bounds[1] - bounds[0])


def _shape(array: FrontEnd, bounds: Bounds) -> tuple[int, int, int]:
    return shape_of((bounds[1] - bounds[0]) * array.geometry.resolving_power * _POINTS_PER_BEAMWIDTH)


def leaves_doubt(assumed: AssumedArray, readings: Readings, point: Reals) -> bool:
    """Whether one path near that point leaves enough unexplained to hide another wiring."""
    amplitudes, reach = readings.amplitudes, assumed.array.geometry.beamwidth / 2
    (trial,) = WiringComparison(assumed, readings.weights, amplitudes).trials(
        [assumed.wiring], (np.maximum(point - reach, -1), point + reach)
    )
    return trial.misfit > _ROOM_FOR_DOUBT**2


def better_wirings(
    assumed: AssumedArray,
    region: Region,
    readings: Readings,
    reads_higher: Callable[[Beams, Beams], bool] | None,
) -> tuple[list[Wiring], bool]:
    """From a training's readings. A wiring that only seems to move the receiver cannot show.

    Gives the best, then any that would do as well, and whether they clearly beat the bench's own. Where the
    readings only suggest so, `reads_higher` says whether the rival's beam is clearly the stronger. If that
    does not settle it, they are still given when the bench's own puts the receiver outside its region.
    """
    array, count = assumed.array, len(readings.amplitudes)
    kept = np.unique(np.linspace(0, count - 1, _MOST_READINGS).astype(int))
    bounds, in_view = (region.low, region.high), bounds_in_view(array, region, NEARER)
    affordable = _MOST_PRODUCTS // (math.prod(_shape(array, in_view)) * len(kept) * array.elements)
    if count < _FEWEST_READINGS or affordable < 2:
        return [], False
    comparison = WiringComparison(assumed, readings.weights[kept], readings.amplitudes[kept])
    (stated,) = comparison.trials([assumed.wiring], in_view)
    best, *others = comparison.trials(assumed.rivals[1:][:affordable], bounds)
    if not (comparison.is_beyond_chance(best) and comparison.may_beat(best, stated, in_view)):
        return [], False
    beams = (array.match(assumed.response(trial.wiring, trial.point)) for trial in (best, stated))
    if not (best.is_clearly_better(stated) or (reads_higher and reads_higher(*beams))):
        return [best.wiring] if is_outside(array, region, stated.point) else [], False
    changes = len(best.wiring.differences_from(assumed.wiring))
    close = [each.wiring for each in others if each.cost < best.cost + CLEARLY / 2]
    as_simple = [each for each in close if len(each.differences_from(assumed.wiring)) <= changes]
    return [best.wiring, *as_simple], True
