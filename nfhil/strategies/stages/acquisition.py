"""A tracker's first readings: a sweep of wide beams, and the level and the noise that they show."""

import itertools
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.noise import Noise
from nfhil.strategies.protocol import Aim, Moment, Task, TimedReading
from nfhil.strategies.stages.locate import opening_sweep
from nfhil.strategies.stages.measured_channel import random_patterns

_REPEATS = 4


class Acquisition(NamedTuple):
    """What the first readings say. Amplitudes are counted in `unit`s."""

    unit: float
    noise: Noise
    least_spread: float
    amplitude: float  # of a matched beam
    direct: float
    sweep: list[TimedReading]
    ended_s: float

    @classmethod
    def of(
        cls, task: Task, sweep: list[TimedReading], repeats: list[TimedReading], scattered: list[TimedReading]
    ) -> "Acquisition":
        unit = math.sqrt(max(reading.power for reading in sweep)) or 1.0
        swept, repeated, aside = (
            np.sqrt([each.power for each in some]) / unit for some in (sweep, repeats, scattered)
        )
        spreads = np.maximum(np.diff(repeated.reshape(2, -1)).std(axis=1), 2e-3)
        spread = math.hypot(*spreads) / 2
        noise = Noise(min(float(np.mean(repeated[:_REPEATS] ** 2)), 1.5 * spread**2), spread)
        direct = float(aside.mean()) if scattered and aside.mean() > 3 * aside.std() else 0.0
        points = task.region.at(task.rng.random((256, 3)), "inverse")
        coverage = task.array.gain(Beams.join([reading.beam for reading in sweep]).weights, points)
        power = 2 * ((swept - direct) ** 2).sum() if direct else max((swept**2 - noise.floor).sum(), 0.3)
        amplitude = math.sqrt(max(power, 1e-6) / np.median(coverage.sum(axis=1)))
        return cls(
            unit, noise, math.sqrt(spreads.prod()) / 1.5, amplitude, direct, sweep, repeats[-1].taken_s
        )


def acquire(task: Task) -> Generator[Aim, Moment, Acquisition]:
    readings = yield from _until_read(opening_sweep(task))
    # What scattered beams have in common is a surface's direct path.
    scattered = (yield from _until_read(random_patterns(task, 8))) if task.array.geometry.direct_paths else []
    weakest, *_, strongest = sorted(readings, key=lambda reading: reading.power)
    repeats = yield from _until_read(Beams.join([weakest.beam, strongest.beam])[np.repeat([0, 1], _REPEATS)])
    return Acquisition.of(task, readings, repeats, scattered)


def _until_read(beams: Beams) -> Generator[Aim, Moment, list[TimedReading]]:
    """Play them in turn, and round again while readings are on their way."""
    played, readings = list(beams), dict[int, TimedReading]()
    for beam in itertools.cycle(played):
        for reading in (yield Aim(beam, "finding")).readings:
            readings |= {number: reading for number, own in enumerate(played) if own is reading.beam}
        if len(readings) == len(played):
            break
    return [readings[number] for number in range(len(played))]
