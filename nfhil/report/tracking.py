"""A tracked path in the room, and the power along it."""

import math

import numpy as np
from matplotlib.figure import Figure

from nfhil.model.grid import Region
from nfhil.model.types import Reals
from nfhil.report import style
from nfhil.store.journal import Event
from nfhil.store.tables import Row

_MOST_POINTS = 5000
_OUTAGE_COLOURS = {"blocked": style.ORANGE, "lost": style.RED}


def path_figure(path: list[Row], region: Region, outages: list[Event]) -> Figure:
    path = path[:: math.ceil(len(path) / _MOST_POINTS)]
    figure, (room, power) = style.panels(1, 2, height=3.8)
    times_s = _column(path, "time_s")
    has_range = not np.isnan(_column(path, "range_m")).all()
    for prefix, look in (
        ("true_", {"color": style.GREY, "lw": 4, "alpha": 0.45}),
        ("", {"color": style.BLUE, "lw": 1.2}),
    ):
        if f"{prefix}angle_deg" in path[0]:
            angles, ranges = _column(path, f"{prefix}angle_deg"), _column(path, f"{prefix}range_m")
            spots = ranges * np.exp(1j * np.radians(angles))
            line = (spots.imag, spots.real) if has_range else (times_s, angles)
            room.plot(*line, label="simulated truth" if prefix else "tracked", **look)  # type: ignore[arg-type]
    if has_range:
        style.draw_region(room, region)
    else:
        room.set(xlabel="Time (s)", ylabel=style.AXIS_LABELS["angle_deg"])
    power.plot(times_s, _column(path, "power_db"), color=style.BLUE, lw=1)
    for kind, colour in _OUTAGE_COLOURS.items():
        for number, outage in enumerate(event for event in outages if event["kind"] == kind):
            ends_s = outage["time_s"], outage["time_s"] + outage["seconds"]
            power.axvspan(*ends_s, color=colour, alpha=0.3, lw=0, label=None if number else kind)
    low, high = power.get_ylim()
    power.set(xlabel="Time (s)", ylabel="Power (dB)", ylim=(max(min(low, high - 6), high - 60), high))
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def _column(path: list[Row], name: str) -> Reals:
    return np.array([row[name] for row in path], float)
