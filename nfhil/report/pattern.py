"""A beam's pattern over the room."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from nfhil.codebook.frontend import FrontEnd
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Reals
from nfhil.report import style

FLOOR_DB = -30.0
_MOST_WEIGHTS = 1 << 26


def gain_db(
    array: FrontEnd, weights: Complexes, angle_deg: Reals, elevation_deg: Reals, range_m: Reals
) -> Reals:
    """Against a beam focused on each place. The three coordinates are broadcast together."""
    coordinates = np.sin(np.radians(angle_deg)), np.sin(np.radians(elevation_deg)), 1 / range_m
    points = np.stack(np.broadcast_arrays(*coordinates), axis=-1)
    gains = array.gain(weights[None], points.reshape(-1, 3)).reshape(points.shape[:-1])
    if array.element_gains is not None:
        gains /= np.mean(abs(array.element_gains) ** 2)
    return 10 * np.log10(np.maximum(gains, 1e-6))


def draw(axis: Axes, x: Reals, y: Reals, levels_db: Reals) -> QuadMesh:
    axis.grid(False)
    shading = {"cmap": style.POWER_MAP, "vmin": FLOOR_DB, "vmax": 0, "rasterized": True}
    return axis.pcolormesh(x, y, levels_db, shading="gouraud", **shading)  # type: ignore[arg-type]


def pattern_figure(
    array: FrontEnd, region: Region, weights: Complexes, estimate: Position | None, truth: Position | None
) -> Figure:
    figure, (room, detail) = style.panels(1, 2, height=4.0)
    focus = estimate or truth or Position.at((region.low + region.high) / 2)
    near, far = 0.5 * region.range_m[0], 1.1 * region.range_m[1]
    left, right = max(region.angle_deg[0] - 10, -90), min(region.angle_deg[1] + 10, 90)
    count = int(
        np.clip(8 * array.geometry.resolving_power[0], 400, _MOST_WEIGHTS / 50 / array.elements + 400)
    )
    angle, distance = np.meshgrid(np.linspace(left, right, count), np.geomspace(near, far, 50))
    levels = gain_db(array, weights, angle, np.array(focus.elevation_deg), distance)
    mesh = draw(room, distance * np.sin(np.radians(angle)), distance * np.cos(np.radians(angle)), levels)
    style.draw_region(room, region)
    room.set(title="Over the room")
    is_planar = array.geometry.steers_elevation
    if is_planar:
        low, high = max(region.elevation_deg[0] - 10, -90), min(region.elevation_deg[1] + 10, 90)
        angle, other = np.meshgrid(np.linspace(left, right, 140), np.linspace(low, high, 100))
        draw(detail, angle, other, gain_db(array, weights, angle, other, np.array(focus.range_m)))
        detail.set(ylabel="Elevation (degrees)", title="At the estimated range")
    else:
        sines = np.clip(focus.point[0] + np.array([-8, 8]) / array.geometry.resolving_power[0], -1, 1)
        left, right = np.degrees(np.arcsin(sines))
        angle, other = np.meshgrid(np.linspace(left, right, 140), np.geomspace(near, far, 80))
        draw(detail, angle, other, gain_db(array, weights, angle, np.zeros(1), other))
        detail.set(ylabel="Range (m)", title="Around the beam")
    detail.set(xlabel="Azimuth (degrees)")
    for place, marker, face, name in (
        (truth, "o", "white", "simulated truth"),
        (estimate, "X", style.RED, "estimate"),
    ):
        if place is not None:
            range_m = min(place.range_m, far)
            spot = range_m * np.exp(1j * np.radians(place.angle_deg))
            look = {"marker": marker, "mfc": face, "mec": "black", "ms": 11 if marker == "o" else 8, "ls": ""}
            room.plot(spot.imag, spot.real, label=name, **look)  # type: ignore[arg-type]
            detail.plot(place.angle_deg, place.elevation_deg if is_planar else range_m, **look)  # type: ignore[arg-type]
    figure.colorbar(mesh, ax=detail, label="Gain against a focused beam (dB)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
