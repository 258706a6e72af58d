"""A measured array: every element's response at a table of places, interpolated between them."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfhil.model.geometry import Geometry, Position
from nfhil.model.interpolation import Interpolator, neighbour_pairs
from nfhil.model.types import Complexes, Reals

_QUARTER_BEAM_LOSS = 0.19  # of the power, a quarter of a beamwidth from a linear array's peak
_TRIAL_PLACES = 200


class Table(NamedTuple):
    points: Reals  # (P, 3). A table with no ranges has 1 / range = 0
    responses: Complexes  # (P, N), on any scale, and each row at any common phase


@dataclass(frozen=True, eq=False, kw_only=True)
class Manifold(Geometry):
    """What it has of `Geometry` is only the nominal array, which may be far from the truth."""

    table: Table = field(repr=False)

    @property
    def is_ideal_grid(self) -> bool:
        return False

    @property
    def knows_range(self) -> bool:
        return bool(self.axes[2])

    @cached_property
    def key(self) -> str:
        digest = hashlib.sha256(self._nominal.key.encode())
        digest.update(b"".join(np.ascontiguousarray(column).tobytes() for column in self.table))
        return digest.hexdigest()

    @cached_property
    def span(self) -> tuple[Reals, Reals]:
        """The table's lowest and highest point."""
        return self.table.points.min(axis=0), self.table.points.max(axis=0)

    @cached_property
    def axes(self) -> np.ndarray:
        """Along which of the three coordinates the table runs. A positioner's jitter does not count."""
        low, high = self.span
        return high - low > [1e-6, 0.005, 0.03 * high[2]]

    def covers(self, position: Position) -> bool:
        low, high = self.span
        beyond = np.maximum(low - position.point, position.point - high)
        return bool((beyond * self.resolving_power < 0.25).all())

    def field(self, points: Reals) -> Complexes:
        flat = np.asarray(points, float).reshape(-1, 3)
        rows = self._interpolator(self._coordinates(np.clip(flat, *self.span))).astype(np.complex64)
        if self._follows_nominal:
            rows *= self._nominal.response(np.where(self.axes, flat, self.table.points.mean(axis=0)))
        return rows.reshape(*np.shape(points)[:-1], self.elements)

    @cached_property
    def agreement(self) -> float:
        """The usual share of a row's power that its neighbour explains. Interpolation needs it near 1."""
        return max(self._agreements)

    @cached_property
    def resolving_power(self) -> Reals:
        """From how soon the response stops resembling itself. Over a long step, noise matters little."""
        resolving = np.zeros(3)
        for axis, (step, here, there) in self._steps.items():
            resolving[axis] = math.sqrt(3 * max(1 - _likeness(here, there).mean(), 0)) / (math.pi * step)
        return resolving

    @cached_property
    def phase_slopes(self) -> Reals:
        slopes = np.zeros((3, self.elements))
        for axis, (step, here, there) in self._steps.items():
            turns = there * here.conj()
            turns *= np.exp(-1j * np.angle(turns.sum(axis=1, keepdims=True)))
            slopes[axis] = np.angle(turns.sum(axis=0)) / step
        return slopes

    @cached_property
    def _steps(self) -> dict[int, tuple[float, Complexes, Complexes]]:
        """For each axis, a step of about a quarter of a beamwidth, and the responses at its two ends."""
        low, high = self.span
        fractions, steps = np.random.default_rng(0).uniform(0.05, 0.95, (_TRIAL_PLACES, 3)), {}
        for axis in np.flatnonzero(self.axes).tolist():
            for share in np.geomspace(1e-4, 0.5, 32):
                shift = share * (high - low) * (np.arange(3) == axis)
                starts = low + fractions * (high - low - shift)
                steps[axis] = shift[axis], self.response(starts), self.response(starts + shift)
                if _likeness(*steps[axis][1:]).mean() < 1 - _QUARTER_BEAM_LOSS:
                    break
        return steps

    @cached_property
    def _nominal(self) -> Geometry:
        return Geometry(
            self.rows, self.columns, self.wavelength_m, self.spacing_m, self.feed_m, self.positions_m
        )

    @cached_property
    def _residuals(self) -> Complexes:
        """The table less the nominal array's phases. If that is near the truth, rows may lie far apart."""
        return self.table.responses * self._nominal.response(self.table.points).conj()

    @cached_property
    def _agreements(self) -> tuple[float, float]:
        first, second = neighbour_pairs(self._coordinates(self.table.points))
        plain, residual = (
            float(np.median(_likeness(rows[first], rows[second])))
            for rows in (self.table.responses, self._residuals)
        )
        return plain, residual

    @property
    def _follows_nominal(self) -> bool:
        return self._agreements[1] > self._agreements[0]

    @cached_property
    def _interpolator(self) -> Interpolator:
        rows = self._residuals if self._follows_nominal else self.table.responses
        usual = np.median(np.sqrt(np.mean(abs(rows) ** 2, axis=1)))
        return Interpolator(self._coordinates(self.table.points), rows / usual)

    def _coordinates(self, points: Reals) -> Reals:
        """The angles and 1 / range, scaled so that the table's rows are about equally far apart in each."""
        return _unfolded(points)[:, self.axes] * self._rows_per_unit[self.axes]

    @cached_property
    def _rows_per_unit(self) -> Reals:
        columns = _unfolded(self.table.points).T
        counts = np.array([len(np.unique(column.round(3))) for column in columns])
        return counts / np.maximum(np.ptp(columns, axis=1), 1e-9)


def _unfolded(points: Reals) -> Reals:
    return np.column_stack([np.arcsin(points[:, :2]), points[:, 2]])


def _likeness(first: Complexes, second: Complexes) -> Reals:
    powers = np.vecdot(first, first).real * np.vecdot(second, second).real
    return abs(np.vecdot(first, second)) ** 2 / np.maximum(powers, np.finfo(powers.dtype).tiny)
