"""The patterns of a board's stored beams. Each beam stands where an array has an element."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from nfhil.model.grid import lattice, shape_of
from nfhil.model.manifold import Manifold
from nfhil.model.types import Complexes, Integers, Reals

_POINTS_PER_BEAMWIDTH = 24
_MOST_POINTS, _MOST_AMPLITUDES = 8192, 1 << 23
_STEPS_TO_NULL = 2  # of a listed beam's nominal pattern: neighbours then cross 1 dB below their peaks


class Aims:
    """The places at which beams point, and which of them lie near which. Several beams may share one.

    Distances are in steps of the list, which presumably follow the beamwidth along each axis.
    """

    def __init__(self, points: Reals, preference: Reals) -> None:
        """`points` (B, 3) is each beam's aim. The beam with most `preference` (B,) stands for its place."""
        rounded, first, of_beam = np.unique(
            _unfolded(points).round(4), return_index=True, return_inverse=True, axis=0
        )
        self.points = points[first]
        self.of_beam: Integers = of_beam.ravel()
        self.beam = np.empty(len(self.points), int)
        ascending = np.argsort(preference, kind="stable")
        self.beam[self.of_beam[ascending]] = ascending
        gaps = np.array([len(np.unique(column)) - 1 for column in rounded.T])
        self.axes = np.flatnonzero(gaps)
        self._steps_per_unit = gaps / np.maximum(np.ptp(_unfolded(self.points), axis=0), 1e-9)
        self.steps = self.in_steps(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def in_steps(self, points: Reals) -> Reals:
        return (_unfolded(points) * self._steps_per_unit)[..., self.axes]

    def distances(self, aim: int) -> Reals:
        return np.linalg.norm(self.steps - self.steps[aim], axis=1)

    def neighbours(self, aim: int) -> Integers:
        """The aim itself, and on a grid those that touch it. Nearest first."""
        distances = self.distances(aim)
        order = np.argsort(distances, kind="stable")
        farthest = distances[order[min(3 ** len(self.axes), len(self)) - 1]]
        return order[distances[order] <= 1.3 * farthest]

    def around(self, aim: int, radius: float) -> Integers:
        """The other aims that are nearest to a move of `radius` each way along each axis."""
        moves = radius * np.vstack([np.eye(len(self.axes)), -np.eye(len(self.axes))])
        nearest = np.linalg.norm(self.steps - (self.steps[aim] + moves)[:, None], axis=2).argmin(axis=1)
        return np.setdiff1d(nearest, aim)

    @cached_property
    def spread(self) -> tuple[Integers, Reals]:
        """Every aim, from the middle one on, each the farthest from all before it (Gonzalez, 1985).

        Also gives those distances, and a last 0. So no aim is farther than entry k from one of the first k.
        """
        order = [int(np.linalg.norm(self.steps - self.steps.mean(axis=0), axis=1).argmin())]
        gaps, radii = self.distances(order[0]), [math.inf]
        while len(order) < len(self):
            gaps[order[-1]] = -1
            order.append(int(gaps.argmax()))
            radii.append(gaps.max())
            gaps = np.minimum(gaps, self.distances(order[-1]))
        return np.array(order), np.array([*radii, 0.0])


def _unfolded(points: Reals) -> Reals:
    return np.concatenate([np.arcsin(np.clip(points[..., :2], -1, 1)), points[..., 2:]], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredPatterns(Manifold):
    """Its table holds each beam's amplitude at each place. No phase is known, and none is needed."""

    is_measured: ClassVar[bool] = True
    setting: ClassVar[str] = "array.beams"

    numbers: Integers = field(repr=False)  # (B,), ascending: what the board calls each beam

    @cached_property
    def aims(self) -> Aims:
        """In angle alone, since the range of a far-field beam's peak is a matter of chance."""
        amplitudes = abs(self.field(self.table.points))
        points = self.table.points[amplitudes.argmax(axis=0)]
        points[:, 2] = np.median(self.table.points[:, 2])
        return Aims(points, amplitudes.max(axis=0))

    @cached_property
    def sampled(self) -> tuple[Reals, Reals]:
        """A fine grid (P, 3) over the table, and each beam's amplitude there (B, P), the strongest 1."""
        low, high = self.span
        counts = np.maximum((high - low) * self.resolving_power * _POINTS_PER_BEAMWIDTH, 1)
        most = min(_MOST_POINTS, _MOST_AMPLITUDES / self.elements)
        counts /= max(counts.prod() / most, 1) ** (1 / self.axes.sum())
        points = low + lattice(shape_of(counts)) * (high - low)
        parts = np.array_split(points, len(points) // 256 + 1)
        amplitudes = np.vstack([abs(self.field(part)) for part in parts])
        return points, np.ascontiguousarray(amplitudes.T / np.maximum(amplitudes.max(axis=1), 1e-20))

    @property
    def _follows_nominal(self) -> bool:
        return False


@dataclass(frozen=True, eq=False, kw_only=True)
class ListedPatterns(MeasuredPatterns):
    """Its table holds only where each beam points. The patterns are nominal, so no search relies on them."""

    is_measured: ClassVar[bool] = False

    @cached_property
    def aims(self) -> Aims:
        # Makers put a wide beam first, and list it at 0 degrees beside the narrow one.
        return Aims(self.table.points, self.numbers.astype(float))

    @cached_property
    def resolving_power(self) -> Reals:
        low, high = self.span
        resolving, axes = np.zeros(3), self.aims.axes
        resolving[axes] = np.ptp(self.aims.steps, axis=0) / self._steps_to_null / (high - low)[axes]
        return resolving

    def field(self, points: Reals) -> Complexes:
        """A uniform aperture's sinc along each axis, of mean power about 1."""
        aims = self.aims
        steps = aims.in_steps(np.asarray(points, float)).astype(np.float32)
        rows = np.ones((*steps.shape[:-1], self.elements), np.complex64)
        for axis, of_beams in enumerate(aims.steps[aims.of_beam].T.astype(np.float32)):
            rows *= np.sinc((steps[..., axis, None] - of_beams) / np.float32(self._steps_to_null))
        return rows * np.float32(math.sqrt(len(aims) / _STEPS_TO_NULL ** len(aims.axes)))

    @cached_property
    def _steps_to_null(self) -> float:
        """Aims that lie on no grid are more than a step apart."""
        cells = np.prod(np.ptp(self.aims.steps, axis=0) + 1)
        return float(_STEPS_TO_NULL * (cells / len(self.aims)) ** (1 / len(self.aims.axes)))
