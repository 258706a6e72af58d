"""A tracker's first readings: a sweep of wide beams, and the level and the noise that they show."""

import itertools
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.noise import Noise
from nfhil.strategies.protocol import Task
from nfhil.strategies.stages.locate import opening_sweep
from nfhil.strategies.stages.measured_channel import random_patterns
from nfhil.strategies.tracker.protocol import Aim, Heard, Moment

_REPEATS = 4


class Opening(NamedTuple):
    """What the first readings say. Amplitudes are counted in `unit`s."""

    unit: float
    noise: Noise
    least_spread: float
    size: float  # of a matched beam
    constant: float
    sweep: list[Heard]
    ended_s: float

    @classmethod
    def of(cls, task: Task, sweep: list[Heard], repeats: list[Heard], scattered: list[Heard]) -> "Opening":
        unit = math.sqrt(max(reading.power for reading in sweep)) or 1.0
        swept, repeated, aside = (
            np.sqrt([each.power for each in some]) / unit for some in (sweep, repeats, scattered)
        )
        spreads = np.maximum(np.diff(repeated.reshape(2, -1)).std(axis=1), 2e-3)
        spread = math.hypot(*spreads) / 2
        noise = Noise(min(float(np.mean(repeated[:_REPEATS] ** 2)), 1.5 * spread**2), spread)
        constant = float(aside.mean()) if scattered and aside.mean() > 3 * aside.std() else 0.0
        points = task.region.at(task.rng.random((256, 3)), "inverse")
        coverage = task.array.gain(np.concatenate([reading.beam.weights for reading in sweep]), points).sum(
            axis=1
        )
        power = 2 * ((swept - constant) ** 2).sum() if constant else max((swept**2 - noise.floor).sum(), 0.3)
        return cls(
            unit,
            noise,
            math.sqrt(spreads.prod()) / 1.5,
            math.sqrt(max(power, 1e-6) / np.median(coverage)),
            constant,
            sweep,
            repeats[-1].taken_s,
        )


def open_up(task: Task) -> Generator[Aim, Moment, Opening]:
    heard = yield from _until_heard(opening_sweep(task))
    # What scattered beams have in common is a surface's constant path.
    scattered = (yield from _until_heard(random_patterns(task, 8))) if task.array.geometry.is_surface else []
    weakest, *_, strongest = sorted(heard, key=lambda reading: reading.power)
    repeats = yield from _until_heard(Beams.join([weakest.beam, strongest.beam])[np.repeat([0, 1], _REPEATS)])
    return Opening.of(task, heard, repeats, scattered)


def _until_heard(beams: Beams) -> Generator[Aim, Moment, list[Heard]]:
    """Play them in turn, and round again while readings are on their way."""
    played, heard = list(beams), dict[int, Heard]()
    for beam in itertools.cycle(played):
        for reading in (yield Aim(beam, "finding")).heard:
            heard |= {number: reading for number, own in enumerate(played) if own is reading.beam}
        if len(heard) == len(played):
            break
    return [heard[number] for number in range(len(played))]
