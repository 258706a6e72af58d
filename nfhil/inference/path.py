"""One path, and on a surface a constant beside it, fitted to readings by Gauss-Newton steps.

A beam w reads the amplitude sqrt(|size * row(point) @ w + constant|^2 + floor).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.evidence import Readings
from nfhil.model.types import Complexes, Reals

_LEAST_ERROR = 0.004  # of the strongest amplitude: no model is better
_STEPS, _NUDGE_BEAMWIDTHS = 8, 0.02
_TAPER_NEPERS = 0.7  # from the centre to an edge
# Where each parameter lies among the others. The point is in beamwidths, except in their values.
_POINT, _SIZE, _CONSTANT, _FLOOR, _TAPER, _PARAMETERS = slice(3), 3, slice(4, 6), 6, slice(7, 11), 11

Response = Callable[[Reals], Complexes]


@dataclass(frozen=True)
class Path:
    point: Reals
    size: float
    constant: complex
    channel: Complexes  # (N,), of norm `size`
    misfit: float  # the mean square of what is left of the amplitudes
    jacobian: Reals  # (M, parameters)
    covariance: Reals  # (parameters, parameters)

    @property
    def constant_doubt(self) -> float:
        return math.sqrt(np.diag(self.covariance)[_CONSTANT].sum())

    @property
    def point_variance(self) -> Reals:
        """In squared beamwidths, shape (3,)."""
        return np.diag(self.covariance)[_POINT]

    def errors(self, count: int, rng: np.random.Generator) -> tuple[Reals, Reals, Complexes]:
        """Likely errors of the point in beamwidths (count, 3), of the size and of the constant."""
        spans = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.outer(spans, spans) + 1e-9 * np.eye(_PARAMETERS)
        steps = rng.standard_normal((count, _PARAMETERS)) @ np.linalg.cholesky(correlation).T * spans
        return steps[:, _POINT], steps[:, _SIZE], steps[:, _CONSTANT] @ np.array([1, 1j])

    @property
    def leeway(self) -> Reals:
        """How far each amplitude moves with one deviation of each parameter of the field."""
        return np.delete(self.jacobian * np.sqrt(np.diag(self.covariance)), _FLOOR, axis=1)


def refined_path(
    array: FrontEnd, response: Response, readings: Readings, start: Reals, bounds: tuple[Reals, Reals]
) -> Path:
    """`start` holds the point, the size, the constant's two parts and the floor."""
    geometry, model = array.geometry, _Model(array, response, readings)
    values = np.append(start, np.zeros(_PARAMETERS - len(start)))
    low, high = np.full((2, _PARAMETERS), [[-np.inf], [np.inf]])
    low[_POINT], high[_POINT], low[_SIZE], low[_FLOOR] = *bounds, 0, 1e-8
    spans = np.full(_PARAMETERS, 1.0 if geometry.is_surface else 1e-9)  # the deviations of each prior
    spans[_POINT] = np.clip((bounds[1] - bounds[0]) * geometry.resolving_power / math.sqrt(12), 1e-6, 0.5)
    spans[_SIZE], spans[_FLOOR], spans[_TAPER] = 1 + values[_SIZE], 0.1, spans[_TAPER] * _TAPER_NEPERS
    freedom = max(len(readings.amplitudes) - (8 if geometry.is_surface else 4), 1)

    def covariance_of(residual: Reals, jacobian: Reals) -> tuple[Reals, float]:
        variance, scaled = float(residual @ residual) / freedom + _LEAST_ERROR**2, jacobian * spans
        return np.linalg.inv(np.eye(_PARAMETERS) + scaled.T @ scaled / variance) * np.outer(
            spans, spans
        ), variance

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
    constant = complex(*values[_CONSTANT]) if geometry.is_surface else 0j
    misfit, covariance = float(np.mean(residual**2)), covariance_of(residual, jacobian)[0]
    return Path(values[_POINT], values[_SIZE], constant, channel, misfit, jacobian, covariance)


class _Model:
    """A surface's feed lights it unevenly, so there a smooth taper is fitted too."""

    def __init__(self, array: FrontEnd, response: Response, readings: Readings) -> None:
        self._response, self._readings, resolving = response, readings, array.geometry.resolving_power
        self.units = np.ones(_PARAMETERS)
        self.units[_POINT] = 1 / np.where(resolving > 0, resolving, np.inf)
        across = 2 * array.geometry.aperture_fractions * array.geometry.is_surface
        self._tapers = np.vstack([across / 2, across**2]).astype(np.float32)

    def linearised(self, values: Reals) -> tuple[Complexes, Reals, Reals]:
        """The channel, what it leaves of the amplitudes, and their derivatives."""
        nudges = np.diag(_NUDGE_BEAMWIDTHS * self.units[_POINT])
        points = np.clip(
            values[_POINT] + np.vstack([np.zeros(3), nudges, -nudges]), [-1, -1, -np.inf], [1, 1, np.inf]
        )
        rows = unit_norm(self._response(points) * np.exp(values[_TAPER].astype(np.float32) @ self._tapers))
        tapers = self._tapers - (self._tapers @ abs(rows[0]) ** 2)[:, None]  # so that the size stays
        changes = np.vstack([(rows[1:4] - rows[4:]) / (2 * _NUDGE_BEAMWIDTHS), rows[0] * tapers])
        shape, *slopes = (np.vstack([rows[:1], values[_SIZE] * changes]) @ self._readings.weights.T).astype(
            complex
        )
        field, ones = values[_SIZE] * shape + complex(*values[_CONSTANT]), np.ones(len(shape))
        amplitudes = np.sqrt(abs(field) ** 2 + values[_FLOOR])
        jacobian = (np.array([*slopes[:3], shape, ones, 1j * ones, ones, *slopes[3:]]) * field.conj()).real
        jacobian[_FLOOR] = 0.5
        return values[_SIZE] * rows[0], self._readings.amplitudes - amplitudes, (jacobian / amplitudes).T
