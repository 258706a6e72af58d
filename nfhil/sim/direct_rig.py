"""Readings straight from the simulated channel, with no drivers or sockets between."""

import math
from collections.abc import Iterator

import numpy as np

from nfhil.acquire.function_rig import RigWithoutDevices
from nfhil.acquire.rig import Level, Reading, no_better
from nfhil.codebook.beams import Beams
from nfhil.sim.channel import Channel
from nfhil.sim.lab import noise_source

_REPEATS = 16


class DirectRig(RigWithoutDevices):
    """One noisy sample for each reading."""

    def __init__(self, channel: Channel, seed: int) -> None:
        super().__init__()
        self.channel, self._seed = channel, seed
        self._setup_noise = noise_source(seed, 1, 1)

    def read(self, beams: Beams, first: int) -> Iterator[Reading]:
        # Each reading has its own noise, so that a resumed run repeats an unbroken one.
        for number, weights in enumerate(beams.weights, first):
            yield Reading(float(self.channel.read(weights[None], noise_source(self._seed, 2, number))[0]))

    def level(self, beam: Beams) -> Level:
        self.setup_readings += _REPEATS
        return Level.of(self.channel.read(np.repeat(beam.weights, _REPEATS, axis=0), self._setup_noise))

    def verify(self, best: Beams, weak_beams: list[Beams], earlier_power: float | None) -> Level:
        high = self.level(best)
        for low in map(self.level, weak_beams):
            error = math.hypot(high.spread, low.spread) / math.sqrt(_REPEATS)
            if math.sqrt(high.power) - math.sqrt(low.power) > 5 * error:
                return high
        raise no_better()
