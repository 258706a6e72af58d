"""The one path that best explains a set of readings: Gauss-Newton steps from the posterior's peak.

Near its peak the likelihood is Gaussian in the amplitudes, so the steps are those of least squares.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.evidence import Readings
from nfhil.inference.outcome import Assumptions
from nfhil.inference.posterior import OUTSIDE_ODDS, Posterior, bounds_in_view
from nfhil.model.grid import Region, lattice, shape_of
from nfhil.model.types import Complexes, Reals

_EVENLY_KEPT, _STRONGEST_KEPT = 80, 24
_CLOSE_FIT = 0.04  # of the strongest amplitude: no wrong place fits so well
_CHALLENGERS, _DECISIVE_NATS = 6, 3.0
_POINTS_PER_BEAMWIDTH, _MOST_TRIED_WEIGHTS = np.array([3, 3, 2]), 1 << 20
_LEAST_RIVAL_MASS = 0.02
_SAME_PLACE_BEAMWIDTHS, _AT_THE_EDGE_BEAMWIDTHS = 0.6, 0.05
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
        return abs(weights.astype(np.complex64) @ self.rows.T + self.directs)

    def gains(self, weights: Complexes, array: FrontEnd) -> Reals:
        """For one beam (N,): its power over that of each guess's own best beam, shape (K,)."""
        own = array.approximate(self.rows.conj())
        best = abs((own * self.rows).sum(axis=1)) + abs(self.directs)
        return np.minimum(self.amplitudes(weights[None])[0] / np.maximum(best, 1e-15), 1) ** 2


@dataclass(frozen=True)
class PathBelief:
    """The fitted path, with the rivals to it that the posterior still holds."""

    posterior: Posterior
    best: Path
    unit: float  # the posterior's unit of amplitude, on the scale of `best`
    is_overruled: bool = False  # `best` fits far better than the posterior's cells, so those are no rivals

    @property
    def deviation(self) -> Reals:
        """Of the position, along each coordinate, rival places included."""
        cells, is_rival = self.posterior.cells, self._is_rival
        own = self.best.point_variance * self.posterior.task.array.geometry.beamwidth**2
        squares = (cells.points - self.best.point) ** 2 + cells.widths**2 / 12
        # What is left beside a firm answer is the heavy tails' doing, and would swamp its deviation.
        rival_mass = self.posterior.mass * is_rival
        return np.sqrt(own + (rival_mass.sum() > _LEAST_RIVAL_MASS) * rival_mass @ squares)

    @property
    def _is_rival(self) -> np.ndarray:
        offsets = abs(self.posterior.cells.points - self.best.point)
        beamwidths = (offsets * self.posterior.task.array.geometry.resolving_power).max(axis=1)
        return (beamwidths > _SAME_PLACE_BEAMWIDTHS) & (not self.is_overruled)

    def draw(self, count: int, rng: np.random.Generator) -> Channels:
        best, array = self.best, self.posterior.task.array
        drawn, amplitudes, directs = self.posterior.sample(count, rng)
        offsets, amplitude_errors, direct_errors = best.errors(count, rng)
        is_rival = self._is_rival[drawn]
        near = best.point + offsets * array.geometry.beamwidth
        points = np.where(is_rival[:, None], self.posterior.points_in(drawn, rng), near)
        amplitudes = np.where(is_rival, amplitudes * self.unit, abs(best.amplitude + amplitude_errors))
        directs = np.where(is_rival, directs * self.unit, best.direct + direct_errors)
        taper = abs(best.channel) / np.maximum(abs(array.response(best.point)), 1e-9)
        rows = unit_norm(array.response(points) * taper.astype(np.float32))
        return Channels(rows * amplitudes[:, None].astype(np.float32), directs)


def posterior_of(task: Assumptions, readings: Readings, near: Reals | None = None) -> Posterior:
    """From an even sample of many readings, with the strongest."""
    count, powers = len(readings.amplitudes), readings.amplitudes**2 * readings.scale
    kept = np.union1d(np.arange(0, count, count // _EVENLY_KEPT + 1), np.argsort(powers)[-_STRONGEST_KEPT:])
    return Posterior(task, readings.weights[kept], powers[kept], near)


def fit_path(
    posterior: Posterior, readings: Readings, near: Reals | None = None, *, challenged: bool = False
) -> PathBelief:
    """Refine the posterior's best cluster on all the readings. A path that starts in the region stays there.

    A posterior that has gone astray takes its misfit for noise, and with so much noise the truth no longer
    stands out. With `challenged`, `near` and the places that fit best at any noise and level are refined too.
    """
    task, unit = posterior.task, posterior.unit / math.sqrt(readings.scale)

    def refined(point: Reals, amplitude: float, direct: complex, floor: float) -> Path:
        is_free = is_outside(task.array, task.region, point, _AT_THE_EDGE_BEAMWIDTHS)
        bounds = bounds_in_view(task.array, task.region) if is_free else (task.region.low, task.region.high)
        start = np.array([*point, amplitude * unit, direct.real * unit, direct.imag * unit, floor * unit**2])
        return refined_path(task.array, task.array.response, readings, start, bounds)

    def score(path: Path) -> float:
        """With the noise unknown, this is the log-likelihood. Similar probes share their errors."""
        freedom = (
            max(independent_shares(readings.weights[-_EVENLY_KEPT:]).sum(), len(readings.amplitudes) / 2) - 4
        )
        log_prior = math.log(OUTSIDE_ODDS) * is_outside(
            task.array, task.region, path.point, _AT_THE_EDGE_BEAMWIDTHS
        )
        log_prior -= math.log(max(path.amplitude, 1))  # far stronger than any reading showed
        return log_prior - max(freedom, 0) / 2 * math.log(path.misfit + _LEAST_ERROR**2)

    point, floor = posterior.cluster()[0], posterior.scales.noise.floor
    best = refined(point, *posterior.path_at(point), floor)
    is_suspect = challenged and not posterior.scales.direct and best.misfit > _CLOSE_FIT**2
    challengers = _best_by_least_squares(task, readings, near) if is_suspect else []
    rival = max(
        (refined(place, amplitude / unit, 0j, floor / 10) for place, amplitude in challengers),
        key=score,
        default=best,
    )
    if rival is not best and score(rival) > score(best) + _DECISIVE_NATS:
        return PathBelief(posterior, rival, unit, is_overruled=True)
    return PathBelief(posterior, best, unit)


def _best_by_least_squares(
    task: Assumptions, readings: Readings, near: Reals | None
) -> Iterator[tuple[Reals, float]]:
    """Points with their path amplitudes: `near`, and a few others in view unless it has too many to try."""
    if near is not None:
        yield near, float(task.array.gain(readings.weights, near[None]).max() + 1e-9) ** -0.5
    geometry, (low, high) = task.array.geometry, bounds_in_view(task.array, task.region)
    shape = shape_of((high - low) * geometry.resolving_power * _POINTS_PER_BEAMWIDTH)
    if math.prod(shape) * geometry.elements > _MOST_TRIED_WEIGHTS:
        return
    points = low + lattice(shape) * (high - low)
    patterns = np.sqrt(task.array.gain(readings.weights, points))
    overlaps = patterns @ readings.amplitudes.astype(np.float32)
    amplitudes = overlaps / np.maximum(np.vecdot(patterns, patterns), 1e-20)
    explained = amplitudes * overlaps
    for _ in range(_CHALLENGERS):
        best = explained.argmax()
        yield points[best], float(amplitudes[best])
        offsets = abs(points - points[best]) * geometry.resolving_power
        explained[offsets.max(axis=1) < _SAME_PLACE_BEAMWIDTHS] = 0


def is_outside(array: FrontEnd, region: Region, point: Reals, beamwidths: float = 0.1) -> bool:
    """Of the region, by more than so much."""
    beyond = np.maximum(region.low - point, point - region.high)
    return bool((beyond * array.geometry.resolving_power).max() > beamwidths)


def fit_shape(array: FrontEnd, readings: Readings, beam: Complexes, direct: float) -> Path:
    """The same for the channel that `beam` (N,) matches, which has no place. `direct` is a first guess."""
    row = unit_norm(beam.conj()).astype(np.complex64)
    strongest = float(abs(readings.weights @ row).max())
    start = np.array([0, 0, 0, max(1 - direct, 0.1) / max(strongest, 1e-3), direct, 0, 0.01])
    nowhere = np.zeros(3)
    return refined_path(
        array, lambda points: np.tile(row, (len(points), 1)), readings, start, (nowhere, nowhere)
    )


def independent_shares(weights: Complexes) -> Reals:
    """How much each probe counts: 1 if it is unlike all others, and 1 / k for one of k repeats."""
    units = unit_norm(weights)
    overlaps = abs(units @ units.conj().T) ** 2
    return 1 / np.maximum((overlaps * (overlaps > 0.3)).sum(axis=1), 1)
