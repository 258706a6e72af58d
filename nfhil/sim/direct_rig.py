"""Readings straight from the simulated channel, with no drivers or sockets between."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from nfhil.acquire.function_rig import RigWithoutDevices
from nfhil.acquire.rig import Level, Reading, no_better
from nfhil.codebook.beams import Beams
from nfhil.sim.channel import Channel
from nfhil.sim.lab import noise_source
from nfhil.sim.walk import Walk

_REPEATS = 16


READING_S = 0.025  # of the simulated clock, which runs as fast as it can


class DirectRig(RigWithoutDevices):
    """One noisy sample for each reading."""

    def __init__(self, channel: Channel, seed: int, walk: Walk | None = None, delay_s: float = 0.0) -> None:
        super().__init__()
        self._walk, self._delay_s, self._now_s = walk, delay_s, 0.0
        self.readings = 0
        self.channel, self._seed = channel, seed
        self._setup_noise = noise_source(seed, 1, 1)

    def read(self, beams: Beams, first: int) -> Iterator[Reading]:
        # Each reading has its own noise, so that a resumed run repeats an unbroken one.
        for number, weights in enumerate(beams.weights, first):
            self._take_one()
            yield Reading(float(self.channel.read(weights[None], noise_source(self._seed, 2, number))[0]))
        self._wait(self._delay_s)

    def clock(self) -> float:
        return self._now_s

    def stream(self, beams: Iterator[Beams]) -> Iterator[tuple[Beams, Reading]]:
        noise, in_flight = noise_source(self._seed, 3), deque[tuple[float, Beams, Reading]]()
        for beam in beams:
            self._take_one()
            reading = Reading(float(self.channel.read(beam.weights, noise)[0]), taken_s=self._now_s)
            in_flight.append((self._now_s + self._delay_s, beam, reading))
            while in_flight and in_flight[0][0] <= self._now_s:
                yield in_flight.popleft()[1:]

    def _take_one(self) -> None:
        self.readings += 1
        self._wait(READING_S)

    def _wait(self, seconds: float) -> None:
        self._now_s += seconds
        if self._walk is not None:
            self.channel = self._walk.channel(self._now_s)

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
