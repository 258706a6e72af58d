"""A measured array: every element's response at a table of places, interpolated between them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from nfhil.model.geometry import Geometry, Position
from nfhil.model.types import Complexes, Integers, Reals

_QUARTER_BEAM_LOSS = 0.19  # of the power, a quarter of a beamwidth from a linear array's peak
_TRIAL_PLACES = 200
_NEIGHBOURS = 8
_SMOOTHING_SWEEPS = 20


class Table(NamedTuple):
    points: Reals  # (P, 3). A table with no ranges has 1 / range = 0
    responses: Complexes  # (P, N), on any scale, and each row at any common phase


@dataclass(frozen=True, eq=False, kw_only=True)
class Manifold(Geometry):
    """What it has of `Geometry` is only the nominal array, which may be far from the truth."""

    setting: ClassVar[str] = "array.manifold"  # the bench's key that names its file

    table: Table = field(repr=False)

    @property
    def is_ideal_grid(self) -> bool:
        return False

    @property
    def knows_range(self) -> bool:
        return bool(self.axes[2])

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
        inside = np.clip(flat, *self.span)
        rows = (self._interpolator(self._coordinates(inside)) / self._spreading(inside)).astype(np.complex64)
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
            ratios = there * here.conj()
            ratios *= np.exp(-1j * np.angle(ratios.sum(axis=1, keepdims=True)))
            slopes[axis] = np.angle(ratios.sum(axis=0)) / step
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
        first, second = _neighbour_pairs(self._coordinates(self.table.points))
        plain, residual = (
            float(np.median(_likeness(rows[first], rows[second])))
            for rows in (self.table.responses, self._residuals)
        )
        return plain, residual

    @property
    def _follows_nominal(self) -> bool:
        return self._agreements[1] > self._agreements[0]

    @cached_property
    def _interpolator(self) -> "_Interpolator":
        rows = self._residuals if self._follows_nominal else self.table.responses
        usual = np.median(_rms(rows) / self._spreading(self.table.points)[:, 0])
        return _Interpolator(self._coordinates(self.table.points), rows / usual)

    def _spreading(self, points: Reals) -> Reals:
        """The part of the table's amplitude that is due to range: (P, 3) gives (P, 1)."""
        return points[:, 2:] ** self._spreading_exponent

    @cached_property
    def _spreading_exponent(self) -> float:
        """The p of amplitude = pattern(direction) / range^p: 1 in a scan's table, and 0 in a solver's."""
        sin_azimuth, sin_elevation, inverse_range = self.table.points.T
        if not self.knows_range or not inverse_range.all():
            return 0.0
        pattern = np.polynomial.polynomial.polyvander2d(sin_azimuth, sin_elevation, [2, 2])
        terms = np.column_stack([np.log(inverse_range), pattern])
        return float(np.clip(np.linalg.lstsq(terms, np.log(_rms(self.table.responses)))[0][0], 0, 1))

    def _coordinates(self, points: Reals) -> Reals:
        """The angles and 1 / range, scaled so that the table's rows are about equally far apart in each."""
        return _unfolded(points)[:, self.axes] * self._rows_per_unit[self.axes]

    @cached_property
    def _rows_per_unit(self) -> Reals:
        columns = _unfolded(self.table.points).T
        counts = np.array([len(np.unique(column.round(3))) for column in columns])
        return counts / np.maximum(np.ptp(columns, axis=1), 1e-9)


def _rms(rows: Complexes) -> Reals:
    return np.sqrt(np.mean(abs(rows) ** 2, axis=1))


def _unfolded(points: Reals) -> Reals:
    return np.column_stack([np.arcsin(points[:, :2]), points[:, 2]])


def _likeness(first: Complexes, second: Complexes) -> Reals:
    powers = np.vecdot(first, first).real * np.vecdot(second, second).real
    return abs(np.vecdot(first, second)) ** 2 / np.maximum(powers, np.finfo(powers.dtype).tiny)


class _Interpolator:
    """Of rows known only up to a common phase: linear between `places` (P, D), and nearest outside."""

    def __init__(self, places: Reals, rows: Complexes) -> None:
        rows = _aligned(places, rows)
        places, of_row, repeats = np.unique(places.round(6), axis=0, return_inverse=True, return_counts=True)
        self._places, self._rows = places, np.zeros((len(places), rows.shape[1]), complex)
        np.add.at(self._rows, of_row.ravel(), rows / repeats[of_row.ravel(), None])
        if places.shape[1] > 1:
            from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
            from scipy.spatial import Delaunay

            # Joggled, since the places of a grid, or along one line, have no one triangulation.
            enough = np.arange(max(len(places), places.shape[1] + 2)) % len(places)  # for Qhull to start
            self._linear = LinearNDInterpolator(
                Delaunay(places[enough], qhull_options="QJ"), self._rows[enough]
            )
            self._nearest = NearestNDInterpolator(places, self._rows)

    def __call__(self, places: Reals) -> Complexes:
        if self._places.shape[1] == 1:
            index = np.interp(places[:, 0], self._places[:, 0], np.arange(len(self._places)))
            below = np.minimum(index.astype(int), len(self._places) - 2)
            share = (index - below)[:, None]
            return self._rows[below] * (1 - share) + self._rows[below + 1] * share
        centre = self._places.mean(axis=0)
        rows = self._linear(centre + (places - centre) * (1 - 1e-6))  # so that the edge counts as inside
        outside = np.isnan(rows[:, 0])
        rows[outside] = self._nearest(places[outside])
        return rows


def _neighbour_pairs(places: Reals) -> tuple[Integers, Integers]:
    """The edges of the shortest tree through all places. Each first end has been reached already."""
    if places.shape[1] == 1:
        ascending = np.argsort(places[:, 0], kind="stable")
        return ascending[:-1], ascending[1:]
    distance, parent = np.full(len(places), np.inf), np.zeros(len(places), int)
    reached, order = np.zeros(len(places), bool), [0]
    for _ in range(len(places) - 1):
        reached[order[-1]] = True
        from_latest = ((places - places[order[-1]]) ** 2).sum(axis=1)
        is_nearer = (from_latest < distance) & ~reached
        distance[is_nearer], parent[is_nearer] = from_latest[is_nearer], order[-1]
        order.append(int(np.where(reached, np.inf, distance).argmin()))
    return parent[order[1:]], np.array(order[1:])


def _aligned(places: Reals, rows: Complexes) -> Complexes:
    """Each row rotated to the common phase of its neighbours."""
    rows = rows.astype(complex)
    for known, new in zip(*_neighbour_pairs(places), strict=True):
        rows[new] *= np.exp(-1j * np.angle(np.vdot(rows[known], rows[new])))
    if places.shape[1] > 1:  # places that are far apart along the tree may still be neighbours
        from scipy.spatial import KDTree

        _, nearby = KDTree(places).query(places, min(_NEIGHBOURS, len(places)))
        for _ in range(_SMOOTHING_SWEEPS):
            around = sum(rows[column] for column in np.transpose(nearby))
            rows *= np.exp(-1j * np.angle(np.vecdot(around, rows)))[:, None]
    return rows
