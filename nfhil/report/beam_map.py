"""One map of a beam's gain over one element, around the places that matter to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.stored import StoredBeams
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.manifold import Manifold
from nfhil.model.types import Complexes, Reals
from nfhil.report import style
from nfhil.shaping.assessment import decibels
from nfhil.shaping.targets import Area, Sector, gains, middle_of, points_in

Mark = tuple[str, Position | Area]  # a name in `_LOOKS`, and its place

_SPAN_DB = 40
_MOST_WEIGHTS, _FEWEST_PIXELS, _MOST_PIXELS = 1 << 25, 160, 400  # the pixels are along one side
_MOST_MARKS = 24  # more would hide the pattern
_LOOKS: dict[str, dict[str, Any]] = {
    "cover": {"marker": "o", "color": "white"},
    "avoid": {"marker": "s", "color": style.RED},
    "estimate": {"marker": "o", "color": "white"},
    "simulated truth": {"marker": "D", "color": style.RED},
}


class _FromAbove:
    """The room, at the elevation of the point `middle`."""

    second_span = 2  # of an area's three, the one that shows besides the first
    labels = style.ROOM_LABELS

    def __init__(self, middle: Reals, farthest_m: float) -> None:
        self._middle, self._farthest_m = middle, farthest_m

    def project(self, points: Reals) -> Reals:
        """Points (M, 3) give the plot's coordinates (2, M)."""
        directions = np.array([points[:, 0], np.sqrt(1 - points[:, 0] ** 2)])
        return directions / np.maximum(points[:, 2], 1 / self._farthest_m)

    def points(self, x: Reals, z: Reals) -> Reals:
        return np.stack([x / np.hypot(x, z), np.full(x.shape, self._middle[1]), 1 / np.hypot(x, z)], axis=-1)

    def limits(self, array: FrontEnd, shown: Reals) -> Reals:
        """The ends (2, 2) of both axes, which hold the array and the points `shown` with room to spare."""
        x, z = self.project(shown)
        x, depth = np.append(x, array.geometry.xyz_m[0]), 1.3 * z.max()
        centre, half_width = (x.min() + x.max()) / 2, max(0.6 * np.ptp(x), 0.45 * depth)
        return np.array([[centre - half_width, centre + half_width], [0, max(depth, half_width)]])


class _FromTheArray:
    """Azimuth and elevation, at the range of the point `middle`."""

    second_span = 1

    def __init__(self, middle: Reals) -> None:
        self._middle = middle
        self.labels = style.AXIS_LABELS["angle_deg"], f"Elevation (degrees), at {1 / middle[2]:.3g} m"

    def project(self, points: Reals) -> Reals:
        return np.degrees(np.arcsin(points[:, :2].clip(-1, 1))).T

    def points(self, azimuth: Reals, elevation: Reals) -> Reals:
        sines = np.sin(np.radians([azimuth, elevation]))
        return np.stack([*sines, np.full(azimuth.shape, self._middle[2])], axis=-1)

    def limits(self, array: FrontEnd, shown: Reals) -> Reals:
        reach = 3 * array.geometry.beamwidth
        return self.project(np.array([shown.min(axis=0) - reach, shown.max(axis=0) + reach]))


def draw_beam(axis: Axes, array: FrontEnd, region: Region, weights: Complexes, marks: Sequence[Mark]) -> None:
    """Over the room; or over both angles, if the marks lie at several elevations."""
    geometry, farthest_m = array.geometry, 3 * region.range_m[1]  # the far field is drawn there
    places = [place for _, place in marks] or [Sector(**vars(region))]
    shown = np.concatenate([_outline(place, span) for place in places for span in (1, 2)])
    middle = np.maximum(middle_of(places[0]).point, [-1, -1, 1 / farthest_m])
    is_level = np.ptp(shown[:, 1]) * geometry.resolving_power[1] < 0.5
    view = _FromAbove(middle, farthest_m) if is_level else _FromTheArray(middle)

    limits = view.limits(array, shown)
    pixels = int(np.clip((_MOST_WEIGHTS / array.elements) ** 0.5, _FEWEST_PIXELS, _MOST_PIXELS))
    centres = (np.arange(pixels) + 0.5) / pixels
    points = view.points(*np.meshgrid(*(low + centres * (high - low) for low, high in limits)))
    levels_db = decibels(gains(array, weights, points))
    if isinstance(geometry, Manifold):  # which says nothing of places beyond its table
        beyond = np.maximum(geometry.span[0] - points, points - geometry.span[1]) * geometry.resolving_power
        levels_db[beyond.max(axis=-1) > 0.25] = np.nan
    top_db = np.ceil(np.nanmax(levels_db, initial=0))
    image = axis.imshow(
        levels_db,
        style.POWER_MAP,
        vmin=top_db - _SPAN_DB,
        vmax=top_db,
        origin="lower",
        extent=limits.ravel().tolist(),  # type: ignore[arg-type]
    )
    label = "Gain (dB)" if isinstance(array, StoredBeams) else "Gain over one element (dB)"
    axis.figure.colorbar(image, ax=axis, label=label)
    axis.grid(False)
    axis.set(xlabel=view.labels[0], ylabel=view.labels[1])
    if is_level:
        ends = geometry.xyz_m[0].min(), geometry.xyz_m[0].max()
        axis.plot(ends, (0, 0), color=style.BLACK, lw=4, clip_on=False, label="array")
    for number, (name, place) in enumerate(marks if len(marks) <= _MOST_MARKS else ()):
        look = (
            {"ls": "", "mfc": "none", "ms": 13} if isinstance(place, Position) else {"ls": "--", "marker": ""}
        )
        is_first = all(name != earlier for earlier, _ in marks[:number])
        outline = view.project(_outline(place, view.second_span))
        axis.plot(*outline, label=name if is_first else None, **_LOOKS[name] | look)
    if axis.get_legend_handles_labels()[0]:
        axis.legend(
            loc="upper left" if middle[0] >= 0 else "upper right",
            fontsize="small",
            facecolor="0.75",
            markerscale=0.6,
        )


def _outline(place: Position | Area, second_span: int) -> Reals:
    """The points (M, 3) round an area, in the plane of its first span and another."""
    if isinstance(place, Position):
        return place.point[None]
    side = np.linspace(0, 1, 40)
    fractions = np.full((4 * len(side), 3), 0.5)
    fractions[:, 0] = np.concatenate([side, np.ones_like(side), 1 - side, np.zeros_like(side)])
    fractions[:, second_span] = np.roll(fractions[:, 0], len(side))
    return points_in(place, fractions)
