"""A tracker's first readings: a sweep of wide beams, and the level and the noise that they show.

Also its search of the whole region, which is `adaptive`'s, but never waits for a reading.
"""

import itertools
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.evidence import Evidence
from nfhil.inference.next_probe import Shortlist
from nfhil.inference.noise import Noise
from nfhil.inference.path_fit import PathBelief, fit_path
from nfhil.inference.posterior import Posterior
from nfhil.inference.residual_power import residual_power
from nfhil.strategies.protocol import Aim, Moment, Task, TimedReading
from nfhil.strategies.stages.locate import FEWEST_PROBES, NEARLY_FOUND_GAIN, opening_sweep, region_bits
from nfhil.strategies.stages.measured_channel import random_patterns

_REPEATS = 4
_MISFIT_SHARE = 0.3  # residual power over the path's
_PROBES_PER_BIT = 3  # a search that takes longer is of a receiver that has moved on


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


class RegionSearch:
    """A sweep, unless its readings are given, and then the probes that say most."""

    def __init__(self, task: Task, sweep: list[TimedReading]) -> None:
        self._task, self._beams = task, opening_sweep(task)
        self._sweep, self._unread = itertools.cycle(self._beams), sweep.copy()
        self._posterior: Posterior | None = None
        self._evidence = Evidence()
        self._most = len(self._beams) + FEWEST_PROBES + _PROBES_PER_BIT * region_bits(task)

    def add(self, reading: TimedReading) -> None:
        self._unread.append(reading)
        self._evidence.add(reading.beam, np.array([reading.power]))
        if self._posterior is None and len(self._unread) <= len(
            self._beams
        ):  # the first may be an older beam's
            return
        weights = np.concatenate([each.beam.weights for each in self._unread])
        powers, self._unread = np.array([each.power for each in self._unread]), []
        if self._posterior is None:
            self._posterior = Posterior(self._task, weights, powers)
        else:
            self._posterior.add(weights, powers)

    def next_beam(self) -> Beams:
        return (
            next(self._sweep)
            if self._posterior is None
            else Shortlist.of(self._posterior, self._task.rng).best()
        )

    def result(self) -> PathBelief | None:
        """What it found, once the search has found the receiver or has given up."""
        posterior = self._posterior
        if posterior is None or posterior.count < len(self._beams) + 2 * FEWEST_PROBES:
            return None
        if posterior.count < self._most and posterior.cluster()[1] < NEARLY_FOUND_GAIN:
            return None
        return fit_path(posterior, self._evidence.readings(), challenged=True)

    def fits_poorly(self, found: PathBelief, spread: float) -> bool:
        """`spread` is that of a beam's amplitude when it is read again, on the rig's scale."""
        residual = residual_power(found.best, self._evidence.readings(), None, spread)
        return residual.probability_above(_MISFIT_SHARE) > 0.9
