"""Regions, and the polar grids that cut them into cells."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nfhil.model.geometry import Geometry, Position
from nfhil.model.types import Integers, Reals

Shape = tuple[int, int, int]  # angles, elevations, ranges
RangeSpacing = Literal["inverse", "metres"]


@dataclass(frozen=True)
class Region:
    """Where the receiver may be."""

    angle_deg: tuple[float, float]
    range_m: tuple[float, float]
    elevation_deg: tuple[float, float] = (0.0, 0.0)

    @property
    def low(self) -> Reals:
        return Position(self.angle_deg[0], self.range_m[1], self.elevation_deg[0]).point

    @property
    def high(self) -> Reals:
        return Position(self.angle_deg[1], self.range_m[0], self.elevation_deg[1]).point

    def far_field(self) -> "Region":
        return replace(self, range_m=(math.inf, math.inf))

    def beamwidths(self, geometry: Geometry) -> Reals:
        """The region's extent along each axis, shape (3,)."""
        return (self.high - self.low) * geometry.resolving_power

    def at(self, fractions: Reals, range_spacing: RangeSpacing) -> Reals:
        """The points that lie `fractions` (..., 3) of the way from `low` to `high`."""
        points = self.low + fractions * (self.high - self.low)
        near, far = self.range_m
        if range_spacing == "metres" and near < far:
            points[..., 2] = 1 / (far - fractions[..., 2] * (far - near))
        return points


@dataclass(frozen=True)
class Grid:
    """A region cut evenly in the sines of the angles, and in range or 1 / range."""

    region: Region
    shape: Shape
    range_spacing: RangeSpacing = "inverse"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cells(self, first: int = 0, stop: int | None = None) -> Integers:
        """The indices of a run of cells, shape (M, 3)."""
        flat = np.arange(first, self.size if stop is None else min(stop, self.size))
        return np.stack(np.unravel_index(flat, self.shape), axis=-1)

    def centres(self, cells: Integers) -> Reals:
        return self.region.at((cells + 0.5) / self.shape, self.range_spacing)

    def bounds(self, cells: Integers) -> tuple[Reals, Reals]:
        low, high = (self.region.at((cells + side) / self.shape, self.range_spacing) for side in (0, 1))
        return low, high


def shape_of(counts: Reals) -> Shape:
    """Counts along the three axes, rounded up to at least one."""
    angles, elevations, ranges = (max(1, math.ceil(count - 1e-3)) for count in counts)
    return angles, elevations, ranges


def lattice(shape: Shape) -> Reals:
    """The centres of the unit cube's cells, shape (M, 3)."""
    return (np.indices(shape).reshape(3, -1).T + 0.5) / shape
