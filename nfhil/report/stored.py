"""Plots for a board that only recalls stored beams."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfhil.model.stored_patterns import MeasuredPatterns
from nfhil.model.types import Integers, Reals
from nfhil.report import style
from nfhil.store.journal import Event

_SPAN_DB = 45


def beams_figure(
    patterns: MeasuredPatterns, numbers: Integers, powers: Reals, chosen: int, point: Reals | None
) -> Figure:
    """Each reading by its beam's number; and what a table has for the estimated `point`, on their scale."""
    figure, (axis,) = style.panels()
    if patterns.is_measured and point is not None:
        table = abs(patterns.field(point))
        read = table[np.searchsorted(patterns.numbers, numbers)]
        table_db = 20 * np.log10(np.maximum(table * (read @ np.sqrt(powers)) / (read @ read), 1e-150))
        axis.plot(patterns.numbers, table_db, color=style.GREY, lw=1, label="the table, at the estimate")
    levels_db = 10 * np.log10(np.maximum(powers, 1e-300))
    floor_db = levels_db.max() - _SPAN_DB
    axis.plot(numbers, np.maximum(levels_db, floor_db), "o", ms=4, color=style.BLUE, label="read")
    axis.axvline(chosen, color=style.RED, lw=1, label=f"beam {chosen}")
    axis.set(xlabel="Stored beam", ylabel="Power (dB)", ylim=(floor_db - 1, levels_db.max() + 4))
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def table_figure(steps: list[Event], numbers: Integers) -> Figure:
    """Each beam's power against angle, in the cut that has most places."""
    cuts: dict[tuple[float, float], list[Event]] = {}
    for step in sorted(steps, key=lambda step: step["at"]):
        row = step["rows"][0]
        cuts.setdefault((row["range_m"], row.get("elevation_deg", 0)), []).append(step)
    (range_m, _), cut = max(cuts.items(), key=lambda item: len(item[1]))
    levels_db = np.array([step["levels_db"] for step in cut]).T
    figure, (axis,) = style.panels(height=4.0)
    axis.grid(False)
    look = {"shading": "nearest", "cmap": style.POWER_MAP, "vmin": -30, "vmax": 0}
    angles = [step["at"][0] for step in cut]
    mesh = axis.pcolormesh(angles, numbers, levels_db - levels_db.max(), **look)  # type: ignore[arg-type]
    axis.set(xlabel=style.AXIS_LABELS["angle_deg"], ylabel="Stored beam", title=f"At {range_m:g} m")
    figure.colorbar(mesh, ax=axis, label="Against the strongest (dB)")
    return figure
