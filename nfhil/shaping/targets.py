"""What a beam is to cover or to avoid, and the points that stand for it."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nfhil.codebook.frontend import FrontEnd
from nfhil.errors import InputError
from nfhil.inference.channel_estimate import ChannelEstimate
from nfhil.model.geometry import Geometry, Position
from nfhil.model.grid import Region
from nfhil.model.manifold import Manifold
from nfhil.model.types import Complexes, Reals
from nfhil.warning import RunWarning

Span = tuple[float, float]

# A defocus of one beamwidth in range spreads a beam by so many beamwidths to each side.
DEFOCUS_SPREAD = math.sqrt(15)
_POINTS_PER_BEAMWIDTH = np.array([4, 4, 6])
_SIDELOBE_POINTS_PER_BEAMWIDTH = 6  # the top of a lobe then lies at most 0.3 dB above them
_FEWEST_STEPS = 3  # across an area, however narrow
_DRAWS_PER_POINT, _MOST_DRAWS = 40, 200_000
_CHUNK_WEIGHTS = 1 << 20


@dataclass(frozen=True)
class Sector:
    """All places between two azimuths, two ranges and two elevations.

    Each span is (low, high), or one number.

    Attributes:
        angle_deg: Azimuths, in degrees, positive toward +x.
        range_m: Distances from the array's centre, in metres. The far end may be `math.inf`.
        elevation_deg: Elevations, in degrees. The default is the horizon.

    Raises:
        InputError: If a span is reversed, or is not in front of the array.

    Example:
        >>> import nfhil
        >>> nfhil.Sector(angle_deg=(-10, 20), range_m=3)
        Sector(angle_deg=(-10.0, 20.0), range_m=(3.0, 3.0), elevation_deg=(0.0, 0.0))
    """

    angle_deg: Span
    range_m: Span
    elevation_deg: Span = (0.0, 0.0)

    def __post_init__(self) -> None:
        _make_spans(self)
        if max(map(abs, self.angle_deg + self.elevation_deg)) > 90 or not 1e-3 <= self.range_m[0] < math.inf:
            raise InputError(
                f"{self} is not in front of the array.", "Give angles from -90 to 90, and ranges above 0."
            )


@dataclass(frozen=True)
class Box:
    """All places inside a box. The array's centre is the origin, and it faces +z.

    Each span is (low, high), or one number.

    Attributes:
        x_m: Along the array, in metres.
        z_m: In front of it, in metres.
        y_m: Height, in metres. The default is the array's own.

    Raises:
        InputError: If a span is reversed, or is not in front of the array.

    Example:
        >>> import nfhil
        >>> nfhil.Box(x_m=(-5, 15), z_m=(55, 75))
        Box(x_m=(-5.0, 15.0), z_m=(55.0, 75.0), y_m=(0.0, 0.0))
    """

    x_m: Span
    z_m: Span
    y_m: Span = (0.0, 0.0)

    def __post_init__(self) -> None:
        _make_spans(self)
        if self.z_m[0] < 1e-3 or max(map(abs, self.x_m + self.z_m + self.y_m)) > 1e7:
            raise InputError(f"{self} is not in front of the array.", "Give finite spans, with z_m above 0.")


Area = Sector | Box
Where = Position | Area | Reals | ChannelEstimate  # an array holds points (M, 3)


def _make_spans(area: Area) -> None:
    for key in fields(area):
        given = getattr(area, key.name)
        try:
            low, high = np.broadcast_to(np.asarray(given, float), 2).tolist()
        except (TypeError, ValueError):
            low = high = math.nan
        if not low <= high:
            raise InputError(f"{key.name} is {given!r:.60}.", "Give two numbers, with the lower end first.")
        object.__setattr__(area, key.name, (low, high))


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    where: Where
    level_db: float = 0.0  # against the strongest target; only for one to cover
    seen_at: Position | None = None  # where a measured receiver seemed to be
    warnings: tuple[RunWarning, ...] = ()  # about its readings

    @property
    def place(self) -> Position | Area | None:
        return self.where if isinstance(self.where, Position | Area) else self.seen_at


@dataclass(frozen=True, eq=False)
class Targets:
    """The two limits are in dB against the strongest covered target."""

    cover: list[Target]
    avoid: list[Target]
    dark: Reals  # the points (M, 3) of a pattern whose levels lie below `null_db`; only their mean counts
    null_db: float
    sidelobe_db: float | None

    @property
    def shares(self) -> Reals:
        """How much each covered target counts, in proportion to its amplitude."""
        amplitudes = 10 ** (np.array([target.level_db for target in self.cover]) / 20)
        return amplitudes / amplitudes.sum()


def responses(array: FrontEnd, points: Reals) -> Complexes:
    """Each element's field over that of one at the centre, on its axis: (..., 3) gives (..., N)."""
    rows = array.geometry.field(points)
    return rows if array.element_gains is None else rows * array.element_gains.astype(rows.dtype)


def gains(array: FrontEnd, weights: Complexes, points: Reals) -> Reals:
    """The power of weights (N,) over that of one element, at points (..., 3); shape (...)."""
    flat, column = points.reshape(-1, 3), weights.astype(np.complex64)
    parts = np.array_split(flat, 1 + len(flat) * array.elements // _CHUNK_WEIGHTS)
    fields = np.concatenate([responses(array, part) @ column for part in parts])
    return abs(fields.astype(complex)).reshape(points.shape[:-1]) ** 2


def points_in(area: Area, fractions: Reals) -> Reals:
    """The points (M, 3) that lie `fractions` (M, 3) of the way along the area's three spans."""
    if isinstance(area, Sector):
        return Region(area.angle_deg, area.range_m, area.elevation_deg).at(fractions, "inverse")
    low, high = np.transpose([area.x_m, area.y_m, area.z_m])
    x, y, z = (low + fractions * (high - low)).T
    distance = np.sqrt(x**2 + y**2 + z**2)
    return np.column_stack([x / np.hypot(x, z), y / distance, 1 / distance])


def middle_of(place: Position | Area) -> Position:
    return place if isinstance(place, Position) else Position.at(points_in(place, np.full((1, 3), 0.5))[0])


def place_to_json(place: Position | Area) -> dict[str, Any]:
    """JSON has no infinity, so the far field is 10,000 km away."""
    return {name: np.minimum(span, 1e7).tolist() for name, span in vars(place).items()}


def place_from_json(spans: dict[str, Any]) -> Position | Area:
    if "x_m" in spans:
        return Box(**spans)
    return Sector(**spans) if isinstance(spans["range_m"], list) else Position(**spans)


def random_points(area: Area, count: int, seed: int) -> Reals:
    """Spread evenly, but with some on the edges and in the corners."""
    return points_in(area, np.random.default_rng(seed).uniform(-0.02, 1.02, (count, 3)).clip(0, 1))


def design_points(where: Position | Area | Reals, geometry: Geometry) -> Reals:
    """A few points (M, 3) for each beamwidth that the target spans, its edges included."""
    if not isinstance(where, Area):
        return where.point[None] if isinstance(where, Position) else where
    outline = random_points(where, 4000, seed=0)
    low, extent = outline.min(axis=0), np.ptp(outline, axis=0)
    beamwidths = extent * geometry.resolving_power
    steps = np.maximum(np.ceil(beamwidths * _POINTS_PER_BEAMWIDTH), _FEWEST_STEPS) * (beamwidths > 1e-3)
    # An area is no box in these coordinates, so each node of a lattice takes the nearest of many draws.
    draws = random_points(where, int(min(_DRAWS_PER_POINT * np.prod(steps + 1), _MOST_DRAWS)), seed=1)
    scaled = (draws - low) / np.maximum(extent, 1e-300) * steps
    nodes = scaled.round().clip(0, steps).astype(int)
    order = np.argsort(np.linalg.norm(scaled - nodes, axis=1))
    numbers = np.ravel_multi_index(tuple(nodes[order].T), tuple(steps.astype(int) + 1))
    return draws[order[np.unique(numbers, return_index=True)[1]]]


def main_lobes(geometry: Geometry, targets: Targets) -> Reals:
    """The points (M, 3) of all covered targets. A sidelobe is what lies away from those."""
    points = []
    for target in targets.cover:
        if (place := target.place) is None:
            raise InputError(
                f"Sidelobes are what lies away from the covered places, and {target.name} has no place.",
                "Leave out sidelobe_db, or give sectors to avoid.",
            )
        points.append(design_points(place, geometry))
    return np.concatenate(points)


def visible_span(geometry: Geometry) -> tuple[Reals, Reals]:
    """The lowest and the highest point of all directions that the array's model knows and can tell apart."""
    reach = np.array([1.0, geometry.steers_elevation, 0])
    return geometry.span if isinstance(geometry, Manifold) else (-reach, reach)


def sidelobe_points(geometry: Geometry, covered: Reals, ceiling_db: float, *, judging: bool = False) -> Reals:
    """Every direction outside the main lobes of the `covered` points (M, 3), at the ranges of those.

    A main lobe reaches to the first null of a Dolph-Chebyshev beam with that ceiling, at sqrt(A^2 + 1/4)
    beamwidths, where cosh(pi A) is its amplitude over the ceiling's. Out of focus it is wider. The points
    for `judging` are others than the design's, and start where those are sure to have started.

    The points are in order of the envelope of an untapered aperture's sidelobes, the highest first.
    """
    from scipy.spatial import KDTree

    resolving = geometry.resolving_power
    low, high = visible_span(geometry)
    counts = np.ceil((high - low) * resolving * _SIDELOBE_POINTS_PER_BEAMWIDTH * (1.3 if judging else 1))
    sines = [np.linspace(low[axis], high[axis], int(counts[axis]) + 1) for axis in range(2)]
    directions = np.stack(np.meshgrid(*sines), axis=-1).reshape(-1, 2)
    main_lobe = math.hypot(math.acosh(10 ** (-ceiling_db / 20)) / math.pi, 0.5)
    main_lobe += judging / _SIDELOBE_POINTS_PER_BEAMWIDTH
    ring_of_point = np.round((covered[:, 2] - covered[:, 2].min()) * resolving[2] * _POINTS_PER_BEAMWIDTH[2])
    rings = [covered[ring_of_point == ring] for ring in np.unique(ring_of_point)]
    trees = [KDTree(_cosines(ring) * resolving[:2]) for ring in rings]
    gaps = np.array([tree.query(_cosines(directions) * resolving[:2])[0] for tree in trees])
    inverse_ranges = np.array([ring[:, 2].mean() for ring in rings])
    points = []
    for inverse_range in inverse_ranges:
        widths = main_lobe + DEFOCUS_SPREAD * resolving[2] * abs(inverse_ranges - inverse_range)
        outside = directions[(gaps > widths[:, None]).all(axis=0)]
        points.append(np.column_stack([outside, np.full(len(outside), inverse_range)]))
    everywhere, lobes = np.concatenate(points), _cosines(covered) * resolving[:2]
    offsets = _cosines(everywhere) * resolving[:2]
    offsets -= lobes[KDTree(lobes).query(offsets)[1]]
    return everywhere[np.argsort(np.prod(1 + abs(offsets), axis=1), kind="stable")]


def _cosines(points: Reals) -> Reals:
    """The direction cosines (M, 2) along x and y, in which a beam is as wide wherever it points."""
    return np.column_stack([points[:, 0] * np.sqrt(1 - points[:, 1] ** 2), points[:, 1]])
