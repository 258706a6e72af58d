"""Measured patterns beside designed ones."""

import numpy as np
from matplotlib.figure import Figure

from nfhil.report import style
from nfhil.store.journal import Event
from nfhil.store.records import from_pairs
from nfhil.store.tables import Row

_SPAN_DB = 35
_MOST_CUTS = 4
_GAIN = "Gain against a focused beam (dB)"


def cuts_figure(points: list[Row]) -> Figure:
    """A cut in angle at some of the ranges; or in elevation or range, if there is only one angle."""
    along, across = ("angle_deg", "range_m") if _values(points, "angle_deg")[1:] else ("range_m", "angle_deg")
    if len({row.get("elevation_deg") for row in points}) > 1:
        along, across = "elevation_deg", "range_m"
    fixed = _values(points, across)
    fixed = [fixed[round(at)] for at in np.linspace(0, len(fixed) - 1, min(len(fixed), _MOST_CUTS))]
    figure, axes = style.panels(len(fixed), height=3.4 if len(fixed) == 1 else 2.6)
    top = max(max(row["gain_db"], row["designed_db"]) for row in points)
    bottom = np.clip(
        min(row["gain_db"] for row in points) - 3, top - 2 * _SPAN_DB, top - _SPAN_DB
    )  # for a null
    for axis, value in zip(axes, fixed, strict=True):
        for beam in _values(points, "beam"):
            rows = [row for row in points if (row["beam"], row[across]) == (beam, value)]
            places, look = [row[along] for row in rows], style.series_style(int(beam))
            axis.plot(
                places, [row["designed_db"] for row in rows], color=look["color"], lw=1, label="designed"
            )
            axis.plot(places, [row["gain_db"] for row in rows], ls="", ms=4, label="measured", **look)
        axis.set(ylim=(bottom, top + 2), ylabel="Gain (dB)", xlabel=style.AXIS_LABELS[along])
        axis.set_title(f"At {value:g} {'m' if across == 'range_m' else 'degrees'}")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles[:2], labels[:2], loc="outside lower center", ncols=2, frameon=False)
    return figure


def map_figure(points: list[Row], upward: str) -> Figure | None:
    """Against angle and the `upward` column. With several beams, the strongest at each place."""
    angles, heights = _values(points, "angle_deg"), _values(points, upward)
    if min(len(angles), len(heights)) < 2:
        return None
    figure, axes = style.panels(1, 2, height=3.8)
    top = max(row["designed_db"] for row in points)
    for axis, (column, title) in zip(
        axes, {"gain_db": "Measured", "designed_db": "Designed"}.items(), strict=True
    ):
        levels = np.full((len(heights), len(angles)), np.nan)
        cells = tuple(
            np.searchsorted(known, [row[key] for row in points])
            for key, known in ((upward, heights), ("angle_deg", angles))
        )
        np.fmax.at(levels, cells, [row[column] for row in points])
        axis.grid(False)
        mesh = axis.pcolormesh(
            angles, heights, levels, shading="nearest", cmap=style.POWER_MAP, vmin=top - 25, vmax=top
        )
        axis.set(title=title, xlabel=style.AXIS_LABELS["angle_deg"], ylabel=style.AXIS_LABELS[upward])
    figure.colorbar(mesh, ax=axes[1], label=_GAIN)
    return figure


def manifold_figure(steps: list[Event]) -> Figure:
    """Each element's strength against angle, at the nearest range and the elevation nearest to 0."""
    level = min((step["rows"][0].get("elevation_deg", 0) for step in steps), key=abs)
    steps = [step for step in steps if step["rows"][0].get("elevation_deg", 0) == level]
    nearest = min(step["rows"][0]["range_m"] for step in steps)
    ring = sorted(
        (step for step in steps if step["rows"][0]["range_m"] == nearest), key=lambda step: step["at"][0]
    )
    sizes = abs(np.array([from_pairs(step["response"]) for step in ring])).T
    figure, (axis,) = style.panels(height=4.0)
    axis.grid(False)
    levels = 20 * np.log10(np.maximum(sizes / sizes.max(), 1e-3))
    angles = [step["at"][0] for step in ring]
    mesh = axis.pcolormesh(
        angles, range(len(sizes)), levels, shading="nearest", cmap=style.POWER_MAP, vmin=-25, vmax=0
    )
    axis.set(xlabel=style.AXIS_LABELS["angle_deg"], ylabel="Element", title=f"At {nearest:g} m")
    figure.colorbar(mesh, ax=axis, label="Against the strongest (dB)")
    return figure


def drift_figure(references: list[Event]) -> Figure:
    figure, (axis,) = style.panels(height=2.4)
    times_s, powers = np.array([(event["time"], event["power"]) for event in references]).T
    changes_db = 10 * np.log10(powers / powers[0])
    axis.plot((times_s - times_s[0]) / 60, changes_db, "o-", color=style.BLUE)
    reach_db = max(1.2 * abs(changes_db).max(), 1)
    axis.set(xlabel="Time (min)", ylabel="Change (dB)", ylim=(-reach_db, reach_db))
    return figure


def _values(points: list[Row], key: str) -> list[float]:
    return sorted({row[key] for row in points})
