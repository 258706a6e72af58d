"""Plots of how a search went."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfhil.inference.outcome import Estimate
from nfhil.report import style

_MOST_POINTS = 5000
_MOST_PANELS = 11
_POWER = "Power (dB)"


class Shown(NamedTuple):
    """A measurement, without its beam."""

    stage: str
    power_db: float
    aim: Estimate | None


def _by_stage(readings: Sequence[Shown]) -> dict[str, list[int]]:
    stages: dict[str, list[int]] = {}
    for number, reading in enumerate(readings):
        stages.setdefault(reading.stage, []).append(number)
    return stages


def progress_figure(readings: Sequence[Shown]) -> Figure:
    figure, (axis,) = style.panels()
    powers = np.array([reading.power_db for reading in readings])
    powers = np.maximum(powers, powers.max() - 80)
    for place, (stage, numbers) in enumerate(list(_by_stage(readings).items())[:_MOST_PANELS]):
        shown = np.array(numbers[:: math.ceil(len(readings) / _MOST_POINTS)])
        axis.plot(
            shown + 1, powers[shown], ls="", ms=4, label=style.literal(stage), **style.series_style(place)
        )
    best = np.maximum.accumulate(powers)
    rises = np.unique([0, *np.flatnonzero(np.diff(best)) + 1, len(best) - 1])
    axis.step(rises + 1, best[rises], where="post", color=style.BLACK, label="best so far")
    axis.set(xlabel="Measurements", ylabel=_POWER)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def layers_figure(readings: Sequence[Shown]) -> Figure | None:
    """Each stage's powers by where its beams aimed, and the path of its winners. None if none aimed."""
    stages = [
        (stage, [(aim, readings[number].power_db) for number in numbers if (aim := readings[number].aim)])
        for stage, numbers in _by_stage(readings).items()
    ]
    stages = [(stage, aimed) for stage, aimed in stages if aimed][:_MOST_PANELS]
    if not stages:
        return None
    columns = 2 if len(stages) in (1, 3) else 3
    figure, axes = style.panels(math.ceil((len(stages) + 1) / columns), columns, height=2.8)
    path = axes[len(stages)]
    winners = [max(aimed, key=lambda reading: reading[1]) for _, aimed in stages]
    has_range = all(aim.range_m for aim, _ in winners)
    steps = [
        (aim.angle_deg, (has_range and aim.range_m) or place + 1) for place, (aim, _) in enumerate(winners)
    ]
    path.plot(*zip(*steps, strict=True), color=style.GREY, lw=1)
    for place, ((stage, aimed), (winner, top), axis) in enumerate(zip(stages, winners, axes, strict=False)):
        shown, look = aimed[:: math.ceil(len(aimed) / _MOST_POINTS)], style.series_style(place)
        axis.plot(
            [aim.angle_deg for aim, _ in shown],
            [max(power, top - 80) for _, power in shown],
            ls="",
            ms=4,
            **look,
        )
        axis.plot(winner.angle_deg, top, "o", ms=11, mfc="none", mec=style.BLACK)
        axis.set(title=f"{style.literal(stage)}: {len(aimed)} beams", ylabel=_POWER)
        axis.margins(0.08)
        path.plot(*steps[place], ms=8, **look)
    path.set(title="Path of the winners", ylabel="Range (m)" if has_range else "Stage")
    path.margins(0.15)
    for axis in axes[: len(stages) + 1]:
        axis.set(xlabel="Azimuth (degrees)")
        axis.locator_params(axis="x", nbins=4)
        axis.ticklabel_format(useOffset=False)
    for axis in axes[len(stages) + 1 :]:
        axis.remove()
    return figure


def time_figure(seconds: dict[str, float]) -> Figure:
    figure, (axis,) = style.panels(height=1.0 + 0.3 * len(seconds))
    bars = axis.barh([style.literal(name) for name in seconds], list(seconds.values()), color=style.BLUE)
    axis.bar_label(bars, fmt="%.2f s", padding=3)
    axis.invert_yaxis()
    axis.margins(x=0.1)
    axis.set(xlabel="Time (s)")
    return figure
