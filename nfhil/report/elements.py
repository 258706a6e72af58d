"""Plots with one value for each element."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfhil.model.geometry import Geometry
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.report import style

_MOST_LABELS = 100


def phases_figure(geometry: Geometry, weights: Complexes) -> Figure:
    sizes = abs(weights) / abs(weights).max()
    is_tapered = bool(np.ptp(sizes) > 0.01)
    figure, axes = style.panels(1, 1 + is_tapered, height=3.2)
    _draw_phases(axes[0], geometry, np.angle(weights, deg=True), "Phase (degrees)")
    if is_tapered:
        _draw(axes[1], geometry, 20 * np.log10(np.maximum(sizes, 0.01)), "Amplitude (dB)")
    return figure


def calibration_figure(geometry: Geometry, gain_db: Reals, phase_deg: Reals, dead: list[int]) -> Figure:
    figure, (phases, gains) = style.panels(1, 2, height=3.2)
    _draw_phases(phases, geometry, phase_deg, "Phase error (degrees)")
    _draw(gains, geometry, gain_db, "Gain error (dB)")
    if dead:
        rows, columns = np.divmod(dead, geometry.columns)
        gains.plot(
            columns,
            gain_db[dead] if geometry.rows == 1 else rows,
            "X",
            ms=9,
            color=style.RED,
            label="not heard",
        )
        figure.legend(loc="outside right upper", frameon=False)
    return figure


def wiring_figure(geometry: Geometry, channels: Integers, stated: Integers) -> Figure:
    """Each element's channel (N,), beside the one that the bench gave it."""
    figure, axes = style.panels(1, 1 + (geometry.rows > 1), height=3.2)
    if geometry.rows == 1:
        axes[0].plot(stated, color=style.GREY, label="as the bench says")
        axes[0].plot(channels, "o", ms=4 if len(channels) < 200 else 2, color=style.BLUE, label="as measured")
        axes[0].set(xlabel="Element", ylabel="Channel")
        figure.legend(loc="outside right upper", frameon=False)
        return figure
    for axis, numbers, title in zip(
        axes, (channels, stated), ("As measured", "As the bench says"), strict=True
    ):
        _draw(axis, geometry, numbers.astype(float), "Channel")
        axis.set_title(title)
        for element, channel in enumerate(numbers if len(numbers) <= _MOST_LABELS else ()):
            row, column = divmod(element, geometry.columns)
            colour = "white" if channel < len(numbers) / 2 else "black"
            axis.text(column, row, str(channel), ha="center", va="center", size=7, color=colour)
    return figure


def states_figure(states: Complexes, stated: Complexes) -> Figure:
    """Each state's multiplier (S,), beside the one that the bench gave it."""
    figure, (phases, levels) = style.panels(1, 2, height=3.2)
    for values, look, colour, label in (
        (stated, "-", style.GREY, "as the bench says"),
        (states, "o", style.BLUE, "as measured"),
    ):
        phases.plot(
            np.degrees(np.unwrap(np.angle(values / values[0]))), look, ms=3, color=colour, label=label
        )
        levels.plot(20 * np.log10(abs(values) / abs(values).max()).round(4), look, ms=3, color=colour)
    phases.set(xlabel="Code", ylabel="Phase (degrees)")
    levels.set(xlabel="Code", ylabel="Gain (dB)")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _draw_phases(axis: Axes, geometry: Geometry, phase_deg: Reals, label: str) -> None:
    _draw(axis, geometry, phase_deg, label, cyclic=True)
    if geometry.rows == 1:
        axis.set(ylim=(-195, 195), yticks=[-180, -90, 0, 90, 180])


def _draw(axis: Axes, geometry: Geometry, values: Reals, label: str, *, cyclic: bool = False) -> None:
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    if geometry.rows == 1:
        axis.plot(values, "o", ms=4 if len(values) < 200 else 2, color=style.BLUE)
        axis.set(xlabel="Element", ylabel=label)
        return
    axis.grid(False)
    image = axis.imshow(values.reshape(geometry.rows, -1), cmap="twilight" if cyclic else style.POWER_MAP)
    if cyclic:
        image.set_clim(-180, 180)
    axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set(xlabel="Column, seen from the front", ylabel="Row")
    axis.figure.colorbar(image, cax=axis.inset_axes((1.04, 0, 0.05, 1)), label=label)
