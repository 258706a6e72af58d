"""Where the elements are, and the spherical wave that reaches them.

A *point* is the triple (sin azimuth, sin elevation, 1 / range). A beam is about equally wide everywhere
in these coordinates, a region is a box, and the far field is simply 1 / range = 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil.model.types import Complexes, Reals

LIGHT_M_S = 299_792_458.0
_CHUNK_WEIGHTS = 1 << 16  # keeps the temporaries in the processor's cache


@dataclass(frozen=True)
class Position:
    """A place in front of the array. Azimuth is positive toward +x, elevation toward +y."""

    angle_deg: float
    range_m: float
    elevation_deg: float = 0.0

    @property
    def point(self) -> Reals:
        azimuth, elevation = math.radians(self.angle_deg), math.radians(self.elevation_deg)
        return np.array([math.sin(azimuth), math.sin(elevation), 1 / self.range_m])

    @classmethod
    def at(cls, point: Reals) -> "Position":
        azimuth, elevation = np.degrees(np.arcsin(np.clip(point[:2], -1, 1)))
        return cls(float(azimuth), 1 / float(point[2]) if point[2] > 0 else math.inf, float(elevation))


@dataclass(frozen=True)
class Geometry:
    """A rectangular array in the x-y plane that faces +z; elements count row by row from the top left."""

    rows: int
    columns: int
    wavelength_m: float
    spacing_m: tuple[float, float]  # between rows, between columns
    feed_m: tuple[float, ...] | None = None

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi / self.wavelength_m

    @cached_property
    def xy_m(self) -> Reals:
        """Shape (2, N)."""
        row, column = np.divmod(np.arange(self.elements), self.columns)
        x = (column - (self.columns - 1) / 2) * self.spacing_m[1]
        y = ((self.rows - 1) / 2 - row) * self.spacing_m[0]
        return np.stack([x, y])

    @cached_property
    def feed_path_m(self) -> Reals:
        """How much farther each element is from the feed than the nearest one, shape (N,)."""
        if self.feed_m is None:
            return np.zeros(self.elements)
        x, y = self.xy_m
        path = np.sqrt((x - self.feed_m[0]) ** 2 + (y - self.feed_m[1]) ** 2 + self.feed_m[2] ** 2)
        return path - path.min()

    @cached_property
    def phase_slopes(self) -> Reals:
        """Each element's phase per unit of each coordinate near boresight, less the mean; shape (3, N)."""
        x, y = self.xy_m
        slopes = self.wavenumber * np.stack([x, y, -(x**2 + y**2) / 2])
        return slopes - slopes.mean(axis=1, keepdims=True)

    @cached_property
    def resolving_power(self) -> Reals:
        """Beamwidths per unit of each coordinate, shape (3,); 0 where the array cannot tell.

        One beamwidth spreads the phases as much as going from a linear array's peak to its first null.
        """
        return self.phase_slopes.std(axis=1) * math.sqrt(3) / math.pi

    def extra_path_m(self, points: Reals) -> Reals:
        """Path through each element less the range: (..., 3) gives (..., N), as precise as `points`."""
        x, y = self.xy_m.astype(points.dtype)
        sin_azimuth, sin_elevation, inverse_range = (points[..., axis, None] for axis in range(3))
        along = sin_azimuth * np.sqrt(np.maximum(1 - sin_elevation**2, 0)) * x
        if self.rows > 1:
            along += sin_elevation * y
        # Rationalised, so that nothing cancels at long range and the far field needs no special case.
        excess = inverse_range * (x**2 + y**2) - 2 * along
        path = excess / (1 + np.sqrt(np.maximum(1 + inverse_range * excess, 0)))
        return path if self.feed_m is None else path + self.feed_path_m.astype(points.dtype)

    def response(self, points: Reals) -> Complexes:
        """The row b whose field is `b @ weights`: (..., 3) gives (..., N), complex64, of modulus 1."""
        flat = np.asarray(points, np.float32).reshape(-1, 3)
        rows = np.empty((len(flat), self.elements), np.complex64)
        step = max(1, _CHUNK_WEIGHTS // self.elements)
        for first in range(0, len(flat), step):
            phase = self.extra_path_m(flat[first : first + step]) * np.float32(-self.wavenumber)
            rows[first : first + step].real = np.cos(phase)
            rows[first : first + step].imag = np.sin(phase)
        return rows.reshape(*np.shape(points)[:-1], self.elements)
