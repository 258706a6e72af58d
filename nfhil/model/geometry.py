"""Where the elements are, and the spherical wave that reaches them.

A *point* is the triple (sin azimuth, sin elevation, 1 / range). A beam is about equally wide everywhere
in these coordinates, a region is a box, and the far field is simply 1 / range = 0.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nfhil.model.pattern import Pattern
from nfhil.model.types import Complexes, Reals

LIGHT_M_S = 299_792_458.0
FINGERPRINT_TOLERANCE = 0.01
_LEAST_DISTANCE = 0.05  # of the range; a search's grid may pass through the array itself
_CHUNK_WEIGHTS = 1 << 16  # keeps the temporaries in the processor's cache


@dataclass(frozen=True)
class Position:
    """A place in front of the array.

    The array lies in the x-y plane and faces +z. The place is at `range_m` times
    (cos(elevation) sin(angle), sin(elevation), cos(elevation) cos(angle)) from its centre.

    Attributes:
        angle_deg: Azimuth from boresight in degrees, -90 to 90, positive toward +x.
        range_m: Distance from the array's centre in metres; `math.inf` for the far field.
        elevation_deg: Elevation in degrees, -90 to 90, positive toward +y. Default 0.

    Example:
        >>> import nfhil
        >>> nfhil.Position(angle_deg=30, range_m=2).point.round(3).tolist()
        [0.5, 0.0, 0.5]
    """

    angle_deg: float
    range_m: float
    elevation_deg: float = 0.0

    @property
    def point(self) -> Reals:
        """The place as (sin azimuth, sin elevation, 1 / range in 1/m), shape (3,)."""
        azimuth, elevation = math.radians(self.angle_deg), math.radians(self.elevation_deg)
        return np.array([math.sin(azimuth), math.sin(elevation), 1 / self.range_m])

    @classmethod
    def at(cls, point: Reals) -> "Position":
        """Make the place that has the given `point`.

        Args:
            point: (sin azimuth, sin elevation, 1 / range in 1/m), shape (3,).

        Returns:
            The place. Its range is infinite where 1 / range is 0 or less.
        """
        azimuth, elevation = np.degrees(np.arcsin(np.clip(point[:2], -1, 1)))
        return cls(float(azimuth), 1 / float(point[2]) if point[2] > 0 else math.inf, float(elevation))


def as_option(place: Position) -> str:
    """As it is given on the command line, in round numbers."""
    angles = [place.angle_deg, place.elevation_deg] if round(place.elevation_deg, 1) else [place.angle_deg]
    return f"--at={','.join(f'{round(2 * angle) / 2:g}' for angle in angles)},{place.range_m:.3g}"


@dataclass(frozen=True)
class Geometry:
    """The array's model. `Manifold` puts measurements in its place.

    Elements lie on a grid in the x-y plane that faces +z, and count row by row from the top left; or they lie
    at `positions_m`.
    """

    rows: int
    columns: int
    wavelength_m: float
    spacing_m: tuple[float, float]  # between rows, between columns
    feed_m: tuple[float, ...] | None = None
    positions_m: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)  # x, y and z
    element_pattern: Pattern | None = field(default=None, repr=False)
    feed_pattern: Pattern | None = field(default=None, repr=False)
    has_range_taper: bool = False  # nearer elements are stronger, as 1 / r; a pattern implies it

    @property
    def elements(self) -> int:
        """Their count, N."""
        return self.rows * self.columns

    @property
    def wavenumber(self) -> float:
        """In radians a metre."""
        return 2 * math.pi / self.wavelength_m

    @property
    def direct_paths(self) -> int:
        """How many fields arrive whatever the beam: on a surface, the feed's own path to the receiver."""
        return int(self.feed_m is not None)

    def sensing(self, weights: Complexes) -> Complexes:
        """Weights (B, N) with a column of ones for each direct path, which is like an element always on."""
        return np.column_stack([weights, np.ones((len(weights), self.direct_paths))])

    @cached_property
    def taper_basis(self) -> Reals:
        """The shapes (T, N) of log amplitude by which a feed may light the elements unevenly; T may be 0."""
        if self.feed_m is None:
            return np.zeros((0, self.elements), np.float32)
        across = 2 * self.aperture_fractions
        return np.vstack([across / 2, across**2]).astype(np.float32)

    @property
    def is_ideal_grid(self) -> bool:
        """Whether its elements are isotropic and evenly spaced, and any feed is isotropic too."""
        return self.positions_m is None and self.element_pattern is None and self.feed_pattern is None

    @property
    def is_uniform_line(self) -> bool:
        """Whether it is one row of evenly spaced, isotropic elements with no feed."""
        return self.rows == 1 and self.feed_m is None and self.is_ideal_grid

    @property
    def steers_elevation(self) -> bool:
        """Whether the response depends on the sine of the elevation."""
        return bool(self.resolving_power[1] > 1e-6)

    @property
    def knows_range(self) -> bool:
        """False only for a manifold that was measured at one range."""
        return True

    @cached_property
    def fingerprint(self) -> list[float]:
        """A few gains, by which a file can tell this model from another. The ideal grid needs none."""
        if self.is_ideal_grid:
            return []
        if self.has_range_taper:  # that follows from the region, and not from the array
            return replace(self, has_range_taper=False).fingerprint
        points = np.array([[-0.5, 0.1, 0.2], [0.05, -0.2, 1.0], [0.6, 0.3, 0.5]])
        weights = np.exp(1j * np.outer(np.arange(self.elements) ** 2, [0.1, 0.7, 1.9, 2.3]))
        return (abs(self.response(points) @ weights) / self.elements**0.5).round(4).ravel().tolist()

    @cached_property
    def xyz_m(self) -> Reals:
        """Shape (3, N)."""
        if self.positions_m is not None:
            return np.array(self.positions_m)
        row, column = np.divmod(np.arange(self.elements), self.columns)
        x = (column - (self.columns - 1) / 2) * self.spacing_m[1]
        y = ((self.rows - 1) / 2 - row) * self.spacing_m[0]
        return np.stack([x, y, 0 * x])

    @cached_property
    def feed_path_m(self) -> Reals:
        """How much farther each element is from the feed than the nearest one, shape (N,)."""
        if self.feed_m is None:
            return np.zeros(self.elements)
        path = np.linalg.norm(self.xyz_m.T - self.feed_m, axis=1)
        return path - path.min()

    @cached_property
    def _illumination(self) -> Reals:
        """The feed's amplitude at each element, shape (N,). The feed points at the origin."""
        if self.feed_m is None or not (self.feed_pattern or self.element_pattern or self.has_range_taper):
            return np.ones(self.elements, np.float32)
        rays = np.array(self.feed_m) - self.xyz_m.T
        lengths = np.linalg.norm(rays, axis=1)
        amplitudes = 1 / lengths
        if self.feed_pattern:
            amplitudes *= self.feed_pattern.amplitude(rays @ self.feed_m / lengths / math.hypot(*self.feed_m))
        if self.element_pattern:
            amplitudes *= self.element_pattern.amplitude(rays[:, 2] / lengths)
        return (amplitudes / np.sqrt(np.mean(amplitudes**2))).astype(np.float32)

    @cached_property
    def phase_slopes(self) -> Reals:
        """Each element's phase per unit of each coordinate near boresight, less the mean; shape (3, N)."""
        x, y, _ = self.xyz_m
        slopes = self.wavenumber * np.stack([x, y, -(x**2 + y**2) / 2])
        return slopes - slopes.mean(axis=1, keepdims=True)

    @cached_property
    def resolving_power(self) -> Reals:
        """Beamwidths per unit of each coordinate, shape (3,); 0 where the array cannot tell.

        One beamwidth spreads the phases as much as going from a linear array's peak to its first null.
        """
        return self.phase_slopes.std(axis=1) * math.sqrt(3) / math.pi

    @cached_property
    def beamwidth(self) -> Reals:
        """One beamwidth in each coordinate, shape (3,); 0 where the array cannot tell."""
        return 1 / np.where(self.resolving_power > 0, self.resolving_power, np.inf)

    @cached_property
    def aperture_fractions(self) -> Reals:
        """Each element's x and y over the array's width and height, shape (2, N)."""
        if self.is_ideal_grid:
            return self.xyz_m[:2] / np.array(
                [[self.columns * self.spacing_m[1]], [self.rows * self.spacing_m[0]]]
            )
        slopes = self.phase_slopes[:2]
        return slopes / np.maximum(math.sqrt(12) * slopes.std(axis=1, keepdims=True), 1e-9)

    def extra_path_m(self, points: Reals) -> Reals:
        """Path through each element less the range: (..., 3) gives (..., N), as precise as `points`."""
        path = self._path_to_m(points)
        return path if self.feed_m is None else path + self.feed_path_m.astype(points.dtype)

    def _path_to_m(self, points: Reals) -> Reals:
        x, y, z = self.xyz_m.astype(points.dtype)
        sin_azimuth, sin_elevation, inverse_range = (points[..., axis, None] for axis in range(3))
        along = sin_azimuth * np.sqrt(np.maximum(1 - sin_elevation**2, 0)) * x
        if y.any():
            along += sin_elevation * y
        if z.any():
            along += _forward(points) * z
        # Rationalised, so that nothing cancels at long range and the far field needs no special case.
        excess = inverse_range * (x**2 + y**2 + z**2) - 2 * along
        return excess / (1 + np.sqrt(np.maximum(1 + inverse_range * excess, 0)))

    def response(self, points: Reals) -> Complexes:
        """The row b whose field is `b @ weights`: (..., 3) gives (..., N), complex64, of mean power 1."""
        rows = self.field(points)
        if self.has_range_taper or not self.is_ideal_grid:
            rms = np.sqrt(np.vecdot(rows, rows).real / self.elements)
            rows *= 1 / np.maximum(rms, 1e-20)[..., None]
        return rows

    def field(self, points: Reals) -> Complexes:
        """The response with the elements' gain in each direction, less the spreading with range; about 1."""
        flat = np.asarray(points, np.float32).reshape(-1, 3)
        rows = np.empty((len(flat), self.elements), np.complex64)
        step = max(1, _CHUNK_WEIGHTS // self.elements)
        for first in range(0, len(flat), step):
            part, chunk = flat[first : first + step], rows[first : first + step]
            path_m = self._path_to_m(part)
            phase = (path_m + self.feed_path_m.astype(np.float32)) * np.float32(-self.wavenumber)
            amplitude = self._illumination
            if self.element_pattern or self.has_range_taper:
                distances = np.maximum(1 + part[:, 2:] * path_m, _LEAST_DISTANCE)  # over the range
                amplitude = amplitude / distances
            if self.element_pattern:
                cosines = (_forward(part) - self.xyz_m[2] * part[:, 2:]) / distances
                amplitude = amplitude * self.element_pattern.amplitude(cosines)
            chunk.real, chunk.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
        return rows.reshape(*np.shape(points)[:-1], self.elements)


def _forward(points: Reals) -> Reals:
    """The z part of the direction to each point: (..., 3) gives (..., 1)."""
    return np.sqrt(np.maximum(1 - points[..., :2] ** 2, 0).prod(axis=-1, keepdims=True))
