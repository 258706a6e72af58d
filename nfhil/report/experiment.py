"""An experiment's trainings: the paper's plots from measured data, with the simulator's beside them."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nfhil.report import style
from nfhil.store.tables import Row

_PANELS = {"power_db": "Power (dB)", "rate": "Rate (bit/s/Hz)"}


def distance_figure(rows: list[Row], predicted: list[Row]) -> Figure:
    """At each strategy's largest budget."""
    budget = max({row["budget"] for row in rows}, key=lambda budget: budget or np.inf)
    rows, predicted = ([row for row in some if row["budget"] == budget] for some in (rows, predicted))
    return _compared(rows, predicted, "range_m", "range_m")


def overhead_figure(rows: list[Row], predicted: list[Row]) -> Figure:
    return _compared(rows, predicted, "budget", "measurements")


def error_figure(rows: list[Row]) -> Figure:
    figure, axes = style.panels(1, 2)
    errors = (
        ("angle_deg", "angle_error_deg", "Azimuth error (degrees)"),
        ("range_m", "range_error_m", "Range error (m)"),
    )
    for axis, (place, error, label) in zip(axes, errors, strict=True):
        axis.axhline(0, color=style.GREY, lw=1)
        for number, (name, own) in enumerate(_grouped(rows, "strategy").items()):
            x, y = np.array([(row[place], row[error]) for row in own], float).T
            axis.plot(x, y, ls="", ms=5, mfc="none", label=style.literal(name), **style.series_style(number))
        axis.set(xlabel=style.AXIS_LABELS[place], ylabel=label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _compared(rows: list[Row], predicted: list[Row], by: str, x: str) -> Figure:
    figure, axes = style.panels(1, 2, height=4.0)
    simulated = _grouped(predicted, "strategy")
    for axis, (column, label) in zip(axes, _PANELS.items(), strict=True):
        for number, (name, own) in enumerate(_grouped(rows, "strategy").items()):
            look, title = style.series_style(number), style.literal(name)
            _curve(axis, own, by, x, column, label=title, **look)
            if name in simulated:
                _curve(
                    axis,
                    simulated[name],
                    by,
                    x,
                    column,
                    label=f"{title}, simulated",
                    ls="--",
                    lw=1,
                    mfc="none",
                    **look,
                )
        if column == "power_db" and by == "range_m":
            _curve(
                axis, rows, by, x, "focused_db", label="focused on the known place", color=style.GREY, ls=":"
            )
        axis.set(xlabel=style.AXIS_LABELS[x], ylabel=label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _curve(axis: Axes, rows: list[Row], by: str, x: str, y: str, **look: Any) -> None:
    means = [
        np.mean([(row[x], row[y]) for row in group], axis=0).tolist() for group in _grouped(rows, by).values()
    ]
    axis.plot(*zip(*sorted(means), strict=True), **look)


def _grouped(rows: list[Row], key: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return groups
