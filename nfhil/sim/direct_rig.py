"""Readings straight from the simulated channel, with no drivers or sockets between."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from nfhil.acquire.rig import Level, Reading, Rig, no_better
from nfhil.codebook.beams import Beams
from nfhil.sim.channel import Channel
from nfhil.sim.lab import noise_source
from nfhil.sim.walk import Walk

_REPEATS = 16


READING_S = 0.025  # of the simulated clock, which runs as fast as it can


class DirectRig(Rig):
    """One noisy sample for each reading."""

    def __init__(self, channel: Channel, seed: int, walk: Walk | None = None, delay_s: float = 0.0) -> None:
        self._walk, self._delay_s, self._now_s = walk, delay_s, 0.0
        self.readings = 0
        self.channel, self._seed = channel, seed
        self._setup_noise = noise_source(seed, 1, 1)

    def read(self, beams: Beams, first: int = 0, *, careful: bool = False) -> Iterator[Reading]:
        # Each reading has its own noise, so that a resumed run repeats an unbroken one.
        for number, weights in enumerate(self.channel.formed(beams), first):
            self._take_one()
            yield Reading(float(self.channel.read(weights[None], noise_source(self._seed, 2, number))[0]))
        self._wait(self._delay_s)

    def clock(self) -> float:
        return self._now_s

    def stream(self, beams: Iterator[Beams], *, careful: bool = False) -> Iterator[tuple[Beams, Reading]]:
        noise, in_flight = noise_source(self._seed, 3), deque[tuple[float, Beams, Reading]]()
        for beam in beams:
            self._take_one()
            reading = Reading(
                float(self.channel.read(self.channel.formed(beam), noise)[0]), taken_s=self._now_s
            )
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

    def repeat(self, beam: Beams) -> list[Reading]:
        self._setup_readings += _REPEATS
        powers = self.channel.read(np.repeat(self.channel.formed(beam), _REPEATS, axis=0), self._setup_noise)
        return list(map(Reading, powers.tolist()))

    def confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        high = Level.of(self.repeat(best))
        for low in (Level.of(self.repeat(weak)) for weak in weak_beams):
            error = math.hypot(high.spread, low.spread) / math.sqrt(_REPEATS)
            if math.sqrt(high.power) - math.sqrt(low.power) > 5 * error:
                return
        raise no_better()
