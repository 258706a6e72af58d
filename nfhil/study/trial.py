"""One strategy on a run of users. Each user's numbers depend on the seed and that user alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil.bench.load import Bench
from nfhil.model.types import Complexes, Reals
from nfhil.sim.channel import Channel, draw_channel
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import TIME_DELAY, find_strategy
from nfhil.strategies.runner import drive, one_thread
from nfhil.study.moving import TRACK, walk_with
from nfhil.study.settings import Condition, Study
from nfhil.study.wideband import rainbow_for, read_pilots

PERFECT = "perfect"  # the bound that knows the channel; it is no strategy


@dataclass(frozen=True)
class Trial:
    bench: Bench  # already changed to the condition
    study: Study
    condition: Condition
    strategy: str | Strategy
    bandwidth_hz: float | None = None

    def run(self, users: range) -> Reals:
        """Each user's measurements, rate and gain, shape (users, 3)."""
        with one_thread():
            return np.array([self._one(user) for user in users])

    @cached_property
    def _found(self) -> Strategy:
        return find_strategy(self.strategy)

    def _one(self, user: int) -> tuple[float, float, float]:
        placing, noise, choices = (
            np.random.default_rng([self.study.seed, user, stream]) for stream in (1, 2, 3)
        )
        fading = self.bench.settings.simulation.fading
        channel = draw_channel(self.bench, placing, range_m=self.condition.distance_m, fading=fading)
        if self.condition.speed_m_s is not None:
            strategy = None if self.strategy == TRACK else self._found
            return tuple(
                walk_with(
                    self.bench, channel, int(choices.integers(1 << 31)), strategy, self.condition.budget
                )
            )
        weights, measurements = self._search(channel, noise, choices)
        power = float(channel.power(weights))
        return measurements, float(np.log2(1 + power / channel.noise_power)), power / channel.matched_power

    def _search(
        self, channel: Channel, noise: np.random.Generator, choices: np.random.Generator
    ) -> tuple[Complexes, int]:
        if self.strategy == PERFECT:
            return channel.matched_weights, 0
        if self.strategy == TIME_DELAY:
            assert self.bandwidth_hz is not None
            rainbow = rainbow_for(self.bench, self.study, self.bandwidth_hz, self.condition.budget)
            point = rainbow.locate(read_pilots(rainbow, channel, self.study.shared_energy, noise))
            return self.bench.array.focus(point).weights[0], rainbow.pilots
        task = self.bench.task(
            choices, self.condition.budget, channel.noise_power if self.study.known_noise else None
        )
        outcome, used = drive(self._found, task, lambda probes: channel.read(probes.beams.weights, noise))
        return outcome.beam.weights[0], used
