"""Which path explains a set of readings: a grid finds the likely places, and the best is then refined."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.evidence import Readings
from nfhil.inference.samples import stratified_sample
from nfhil.model.grid import lattice, shape_of
from nfhil.model.types import Complexes, Reals

_NEARBY_BEAMWIDTHS = np.array([4, 4, 2.5])
_POINTS_PER_BEAMWIDTH = np.array([3, 3, 4])
_DIRECT_LEVELS_DB = (-22, -16, -12, -8, -4, 0, 5, 11)  # against a perfectly matched beam
_FLOORS = (0.05, 0.6, 3.0)  # against the mean sidelobe
_GRID_ERROR = 0.025  # of the strongest amplitude: what the grid's steps leave unexplained
_CHUNK = 1 << 19
_SAME_PLACE_BEAMWIDTHS = 0.6
_LEAST_ERROR = 0.004  # of the strongest amplitude: no model is better
_STEPS, _NUDGE_BEAMWIDTHS = 8, 0.02
_TAPER_NEPERS = 0.7  # from the centre to an edge
# Where each parameter lies among the others. The point is in beamwidths, except in their values.
_POINT, _AMPLITUDE, _DIRECT, _FLOOR, _TAPER, _PARAMETERS = slice(3), 3, slice(4, 6), 6, slice(7, 11), 11

Response = Callable[[Reals], Complexes]


@dataclass(frozen=True)
class Path:
    point: Reals
    amplitude: float
    direct: complex
    channel: Complexes  # (N,), of norm `amplitude`
    misfit: float  # the mean square of what is left of the amplitudes
    jacobian: Reals  # (M, parameters)
    covariance: Reals  # (parameters, parameters)

    @property
    def direct_deviation(self) -> float:
        return math.sqrt(np.diag(self.covariance)[_DIRECT].sum())

    @property
    def point_variance(self) -> Reals:
        """In squared beamwidths, shape (3,)."""
        return np.diag(self.covariance)[_POINT]

    def errors(self, count: int, rng: np.random.Generator) -> tuple[Reals, Reals, Complexes]:
        """Likely errors of the point in beamwidths (count, 3), of the amplitude and of the direct."""
        spans = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.outer(spans, spans) + 1e-9 * np.eye(_PARAMETERS)
        steps = rng.standard_normal((count, _PARAMETERS)) @ np.linalg.cholesky(correlation).T * spans
        return steps[:, _POINT], steps[:, _AMPLITUDE], steps[:, _DIRECT] @ np.array([1, 1j])

    @property
    def leeway(self) -> Reals:
        """How far each amplitude moves with one deviation of each parameter of the field."""
        return np.delete(self.jacobian * np.sqrt(np.diag(self.covariance)), _FLOOR, axis=1)


def refined_path(
    array: FrontEnd, response: Response, readings: Readings, start: Reals, bounds: tuple[Reals, Reals]
) -> Path:
    """`start` holds the point, the amplitude, the direct's two parts and the floor."""
    geometry, model = array.geometry, _Model(array, response, readings)
    values = np.append(start, np.zeros(_PARAMETERS - len(start)))
    low, high = np.full((2, _PARAMETERS), [[-np.inf], [np.inf]])
    low[_POINT], high[_POINT], low[_AMPLITUDE], low[_FLOOR] = *bounds, 0, 1e-8
    spans = np.full(_PARAMETERS, 1.0 if geometry.direct_paths else 1e-9)  # the deviations of each prior
    spans[_POINT] = np.clip((bounds[1] - bounds[0]) * geometry.resolving_power / math.sqrt(12), 1e-6, 0.5)
    spans[_AMPLITUDE], spans[_FLOOR] = 1 + values[_AMPLITUDE], 0.1
    spans[_TAPER] *= _TAPER_NEPERS
    span_products = np.outer(spans, spans)
    freedom = max(len(readings.amplitudes) - 4 - len(geometry.taper_basis), 1)

    def covariance_of(residual: Reals, jacobian: Reals) -> tuple[Reals, float]:
        variance, scaled = float(residual @ residual) / freedom + _LEAST_ERROR**2, jacobian * spans
        return np.linalg.inv(np.eye(_PARAMETERS) + scaled.T @ scaled / variance) * span_products, variance

    values, stride = np.clip(values, low, high), 1.0
    channel, residual, jacobian = model.linearised(values)
    for _ in range(_STEPS):
        covariance, variance = covariance_of(residual, jacobian)
        pull = jacobian.T @ residual / variance
        pull[_TAPER] -= values[_TAPER] / spans[_TAPER] ** 2
        trial = np.clip(values + stride * (covariance @ pull) * model.units, low, high)
        found = model.linearised(trial)
        if (gain := 1 - float(found[1] @ found[1]) / max(float(residual @ residual), 1e-30)) <= 0:
            stride /= 3
            continue
        values, (channel, residual, jacobian) = trial, found
        if gain < 0.005:
            break
    direct = complex(*values[_DIRECT]) * geometry.direct_paths
    misfit, covariance = float(np.mean(residual**2)), covariance_of(residual, jacobian)[0]
    return Path(values[_POINT], values[_AMPLITUDE], direct, channel, misfit, jacobian, covariance)


class _Model:
    """A surface's feed lights it unevenly, so there a smooth taper is fitted too."""

    def __init__(self, array: FrontEnd, response: Response, readings: Readings) -> None:
        self._response, self._readings = response, readings
        self.units = np.ones(_PARAMETERS)
        self.units[_POINT] = array.geometry.beamwidth
        self._tapers = np.resize(array.geometry.taper_basis, (4, array.elements))

    def linearised(self, values: Reals) -> tuple[Complexes, Reals, Reals]:
        """The channel, what it leaves of the amplitudes, and their derivatives."""
        nudges = np.diag(_NUDGE_BEAMWIDTHS * self.units[_POINT])
        points = np.clip(
            values[_POINT] + np.vstack([np.zeros(3), nudges, -nudges]), [-1, -1, -np.inf], [1, 1, np.inf]
        )
        rows = unit_norm(self._response(points) * np.exp(values[_TAPER].astype(np.float32) @ self._tapers))
        tapers = self._tapers - (self._tapers @ abs(rows[0]) ** 2)[:, None]  # so that the amplitude stays
        changes = np.vstack([(rows[1:4] - rows[4:]) / (2 * _NUDGE_BEAMWIDTHS), rows[0] * tapers])
        shape, *slopes = (
            np.vstack([rows[:1], values[_AMPLITUDE] * changes]) @ self._readings.weights.T
        ).astype(complex)
        field, ones = values[_AMPLITUDE] * shape + complex(*values[_DIRECT]), np.ones(len(shape))
        amplitudes = np.sqrt(abs(field) ** 2 + values[_FLOOR])
        jacobian = (np.array([*slopes[:3], shape, ones, 1j * ones, ones, *slopes[3:]]) * field.conj()).real
        jacobian[_FLOOR] = 0.5
        return values[_AMPLITUDE] * rows[0], self._readings.amplitudes - amplitudes, (jacobian / amplitudes).T


class Channels(NamedTuple):
    """K guesses. Guess k has the field `rows[k] @ weights + directs[k]`."""

    rows: Complexes
    directs: Complexes

    def amplitudes(self, weights: Complexes) -> Reals:
        """Shape (B, K), for weights (B, N)."""
        return abs(weights @ self.rows.T + self.directs)

    def gains(self, weights: Complexes, array: FrontEnd) -> Reals:
        """For one beam (N,): its power over that of each guess's own best beam, shape (K,)."""
        own = array.approximate(self.rows.conj())
        best = abs((own * self.rows).sum(axis=1)) + abs(self.directs)
        return np.minimum(self.amplitudes(weights[None])[0] / np.maximum(best, 1e-15), 1) ** 2


@dataclass(frozen=True)
class PathBelief:
    array: FrontEnd
    best: Path
    points: Reals  # (G, 3), with the best amplitude and direct path at each, and its probability
    path_amplitudes: Reals
    directs: Complexes
    probabilities: Reals

    @property
    def deviation(self) -> Reals:
        """Of the position, along each coordinate, rival places included."""
        own = self.best.point_variance * self.array.geometry.beamwidth**2
        return np.sqrt(own + (self.probabilities * self._is_rival) @ (self.points - self.best.point) ** 2)

    @property
    def _is_rival(self) -> np.ndarray:
        offsets = abs(self.points - self.best.point) * self.array.geometry.resolving_power
        return offsets.max(axis=1) > _SAME_PLACE_BEAMWIDTHS

    def draw(self, count: int, rng: np.random.Generator) -> Channels:
        best = self.best
        drawn = stratified_sample(self.probabilities, count, rng)
        offsets, amplitude_errors, direct_errors = best.errors(count, rng)
        is_rival = self._is_rival[drawn]
        near = best.point + offsets * self.array.geometry.beamwidth
        points = np.where(is_rival[:, None], self.points[drawn], near)
        path_amplitudes = np.where(
            is_rival, self.path_amplitudes[drawn], abs(best.amplitude + amplitude_errors)
        )
        directs = np.where(is_rival, self.directs[drawn], best.direct + direct_errors)
        taper = abs(best.channel) / np.maximum(abs(self.array.response(best.point)), 1e-9)
        rows = self.array.response(points) * taper
        return Channels(unit_norm(rows) * path_amplitudes[:, None], directs)


def grid_between(array: FrontEnd, low: Reals, high: Reals, most_points: float = math.inf) -> Reals:
    counts = (high - low) * array.geometry.resolving_power * _POINTS_PER_BEAMWIDTH
    while math.prod(shape_of(counts)) > most_points:
        counts = counts / 1.15
    return low + lattice(shape_of(counts)) * (high - low)


def grid_around(array: FrontEnd, point: Reals, low: Reals, high: Reals, most_points: float) -> Reals:
    """The point itself, and a few beamwidths to each side."""
    reach = _NEARBY_BEAMWIDTHS * array.geometry.beamwidth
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
    path_amplitudes, directs, floors, misfits = _fit_grid(array, array.response, readings, points)
    # With the noise unknown, this is the likelihood. Similar probes share their errors, so count as fewer.
    freedom = max(independent_shares(readings.weights).sum(), len(readings.amplitudes) / 2) - 1
    score = log_prior - freedom / 2 * np.log(misfits + _GRID_ERROR**2)
    # A far stronger path than any reading showed is unlikely.
    score -= np.log(np.maximum(path_amplitudes**2, 1))
    probabilities = np.exp(score - score.max())
    top = int(score.argmax())
    start = np.array([*points[top], path_amplitudes[top], directs[top].real, directs[top].imag, floors[top]])
    best = refined_path(array, array.response, readings, start, bounds)
    return PathBelief(array, best, points, path_amplitudes, directs, probabilities / probabilities.sum())


def fit_shape(array: FrontEnd, readings: Readings, row: Complexes) -> Path:
    """The same for a channel whose shape (N,) is given, and has no place."""

    def response(points: Reals) -> Complexes:
        return np.tile(row.astype(np.complex64), (len(points), 1))

    nowhere = np.zeros(3)
    (amplitude,), (direct,), (floor,), _ = _fit_grid(array, response, readings, nowhere[None])
    start = np.array([*nowhere, amplitude, direct.real, direct.imag, floor])
    return refined_path(array, response, readings, start, (nowhere, nowhere))


def independent_shares(weights: Complexes) -> Reals:
    """How much each probe counts: 1 if it is unlike all others, and 1 / k for one of k repeats."""
    units = unit_norm(weights)
    overlaps = abs(units @ units.conj().T) ** 2
    return 1 / np.maximum((overlaps * (overlaps > 0.3)).sum(axis=1), 1)


@cache
def _hypotheses(elements: int, direct_paths: int) -> tuple[Complexes, Reals]:
    """Constants and floors, for a amplitude of 1."""
    floors, directs = [floor / elements for floor in _FLOORS], [0j] * len(_FLOORS)
    for level_db in _DIRECT_LEVELS_DB * direct_paths:
        phases = 6 if level_db < -14 else 12
        directs += (10 ** (level_db / 20) * np.exp(2j * np.pi * np.arange(phases) / phases)).tolist()
        floors += [0.3 / elements] * phases
    return np.array(directs), np.array(floors)


def _fit_grid(
    array: FrontEnd, response: Response, readings: Readings, points: Reals
) -> tuple[Reals, Complexes, Reals, Reals]:
    """Each point's best amplitude, direct and floor, and its misfit."""
    directs, floors = _hypotheses(array.elements, array.geometry.direct_paths)
    terms = np.column_stack(
        [np.ones(len(floors)), 2 * directs.real, 2 * directs.imag, abs(directs) ** 2 + floors]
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
    best, path_amplitudes, explained = map(np.concatenate, zip(*parts, strict=True))
    misfits = np.maximum(float(amplitudes @ amplitudes) - explained, 0) / len(amplitudes)
    return path_amplitudes, directs[best] * path_amplitudes, floors[best] * path_amplitudes**2, misfits
