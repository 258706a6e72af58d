"""Which path explains a set of readings: a grid finds the likely places, and the best is then refined."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.evidence import Readings
from nfhil.inference.path import Path, Response, refined_path
from nfhil.model.grid import lattice, shape_of
from nfhil.model.types import Complexes, Reals

_NEARBY_BEAMWIDTHS = np.array([4, 4, 2.5])
_POINTS_PER_BEAMWIDTH = np.array([3, 3, 4])
_CONSTANTS_DB = (-22, -16, -12, -8, -4, 0, 5, 11)  # against a perfectly matched beam
_FLOORS = (0.05, 0.6, 3.0)  # against the mean sidelobe
_GRID_ERROR = 0.025  # of the strongest amplitude: what the grid's steps leave unexplained
_CHUNK = 1 << 19
_SAME_PLACE_BEAMWIDTHS = 0.6


class Channels(NamedTuple):
    """K guesses. Guess k has the field `rows[k] @ weights + constants[k]`."""

    rows: Complexes
    constants: Complexes

    def amplitudes(self, weights: Complexes) -> Reals:
        """Shape (B, K), for weights (B, N)."""
        return abs(weights @ self.rows.T + self.constants)

    def gains(self, weights: Complexes, array: FrontEnd) -> Reals:
        """For one beam (N,): its power over that of each guess's own best beam, shape (K,)."""
        own = array.approximate(self.rows.conj())
        best = abs((own * self.rows).sum(axis=1)) + abs(self.constants)
        return np.minimum(self.amplitudes(weights[None])[0] / np.maximum(best, 1e-15), 1) ** 2


@dataclass(frozen=True)
class PathBelief:
    array: FrontEnd
    best: Path
    points: Reals  # (G, 3), with the best size and constant at each, and its chance
    sizes: Reals
    constants: Complexes
    chances: Reals

    @property
    def deviation(self) -> Reals:
        """Of the position, along each coordinate, rival places included."""
        resolving = np.maximum(self.array.geometry.resolving_power, 1e-9)
        own = self.best.point_variance / resolving**2 * (resolving > 1e-9)
        return np.sqrt(own + (self.chances * self._is_rival) @ (self.points - self.best.point) ** 2)

    @property
    def _is_rival(self) -> np.ndarray:
        offsets = abs(self.points - self.best.point) * self.array.geometry.resolving_power
        return offsets.max(axis=1) > _SAME_PLACE_BEAMWIDTHS

    def draw(self, count: int, rng: np.random.Generator) -> Channels:
        best, resolving = self.best, self.array.geometry.resolving_power
        drawn = np.searchsorted(np.cumsum(self.chances), (np.arange(count) + rng.random()) / count * 0.999999)
        offsets, size_errors, constant_errors = best.errors(count, rng)
        is_rival = self._is_rival[drawn]
        near = best.point + offsets / np.where(resolving > 0, resolving, np.inf)
        points = np.where(is_rival[:, None], self.points[drawn], near)
        sizes = np.where(is_rival, self.sizes[drawn], abs(best.size + size_errors))
        constants = np.where(is_rival, self.constants[drawn], best.constant + constant_errors)
        taper = abs(best.channel) / np.maximum(abs(self.array.response(best.point)), 1e-9)
        rows = self.array.response(points) * (taper if self.array.geometry.is_surface else 1)
        return Channels(unit_norm(rows) * sizes[:, None], constants)


def grid_between(array: FrontEnd, low: Reals, high: Reals, most_points: float = math.inf) -> Reals:
    counts = (high - low) * array.geometry.resolving_power * _POINTS_PER_BEAMWIDTH
    while math.prod(shape_of(counts)) > most_points:
        counts = counts / 1.15
    return low + lattice(shape_of(counts)) * (high - low)


def grid_around(array: FrontEnd, point: Reals, low: Reals, high: Reals, most_points: float) -> Reals:
    """The point itself, and a few beamwidths to each side."""
    resolving = array.geometry.resolving_power
    reach = _NEARBY_BEAMWIDTHS / np.where(resolving > 0, resolving, np.inf)
    centre, first, last = np.clip([point, point - reach, point + reach], low, high)
    return np.vstack([centre, grid_between(array, first, last, most_points)])


def fit_path(
    array: FrontEnd,
    readings: Readings,
    points: Reals,
    bounds: tuple[Reals, Reals],
    log_prior: Reals | float = 0.0,
) -> PathBelief:
    """The path starts from one of `points`, and stays within `bounds`."""
    sizes, constants, floors, misfits = _fit_grid(array, array.response, readings, points)
    # With the noise unknown, this is the likelihood. Similar probes share their errors, so count as fewer.
    freedom = max(independent_shares(readings.weights).sum(), len(readings.amplitudes) / 2) - 1
    score = log_prior - freedom / 2 * np.log(misfits + _GRID_ERROR**2)
    score -= np.log(np.maximum(sizes**2, 1))  # a far stronger path than any reading showed is unlikely
    chances = np.exp(score - score.max())
    top = int(score.argmax())
    start = np.array([*points[top], sizes[top], constants[top].real, constants[top].imag, floors[top]])
    return PathBelief(
        array,
        refined_path(array, array.response, readings, start, bounds),
        points,
        sizes,
        constants,
        chances / chances.sum(),
    )


def fit_shape(array: FrontEnd, readings: Readings, row: Complexes) -> Path:
    """The same for a channel whose shape (N,) is given, and has no place."""

    def response(points: Reals) -> Complexes:
        return np.tile(row.astype(np.complex64), (len(points), 1))

    nowhere = np.zeros(3)
    (size,), (constant,), (floor,), _ = _fit_grid(array, response, readings, nowhere[None])
    start = np.array([*nowhere, size, constant.real, constant.imag, floor])
    return refined_path(array, response, readings, start, (nowhere, nowhere))


def independent_shares(weights: Complexes) -> Reals:
    """How much each probe counts: 1 if it is unlike all others, and 1 / k for one of k repeats."""
    units = unit_norm(weights)
    overlaps = abs(units @ units.conj().T) ** 2
    return 1 / np.maximum((overlaps * (overlaps > 0.3)).sum(axis=1), 1)


@cache
def _hypotheses(elements: int, is_surface: bool) -> tuple[Complexes, Reals]:
    """Constants and floors, for a size of 1."""
    floors, constants = [floor / elements for floor in _FLOORS], [0j] * len(_FLOORS)
    for level_db in _CONSTANTS_DB if is_surface else ():
        turns = 6 if level_db < -14 else 12
        constants += (10 ** (level_db / 20) * np.exp(2j * np.pi * np.arange(turns) / turns)).tolist()
        floors += [0.3 / elements] * turns
    return np.array(constants), np.array(floors)


def _fit_grid(
    array: FrontEnd, response: Response, readings: Readings, points: Reals
) -> tuple[Reals, Complexes, Reals, Reals]:
    """Each point's best size, constant and floor, and its misfit."""
    constants, floors = _hypotheses(array.elements, array.geometry.is_surface)
    terms = np.column_stack(
        [np.ones(len(floors)), 2 * constants.real, 2 * constants.imag, abs(constants) ** 2 + floors]
    )
    terms, amplitudes = terms.astype(np.float32), readings.amplitudes.astype(np.float32)
    step = max(1, _CHUNK // max(len(floors) * len(amplitudes), array.elements))
    parts = []
    for first in range(0, len(points), step):
        fields = unit_norm(response(points[first : first + step])) @ readings.weights.T
        features = np.stack([abs(fields) ** 2, fields.real, fields.imag, np.ones_like(fields.real)], axis=1)
        overlap = np.sqrt(abs(terms @ features)) @ amplitudes
        energy = features.sum(axis=2) @ terms.T
        best = (overlap**2 / energy).argmax(axis=1)
        overlap, energy = (values[np.arange(len(best)), best].astype(float) for values in (overlap, energy))
        parts.append((best, overlap / energy, overlap**2 / energy))
    best, sizes, explained = map(np.concatenate, zip(*parts, strict=True))
    misfits = np.maximum(float(amplitudes @ amplitudes) - explained, 0) / len(amplitudes)
    return sizes, constants[best] * sizes, floors[best] * sizes**2, misfits
