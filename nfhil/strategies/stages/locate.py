"""The adaptive strategy's first part: find the strongest path."""

import math
from collections.abc import Generator

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.tree import wide_beams
from nfhil.inference.evidence import powers_of
from nfhil.inference.next_probe import Prober
from nfhil.inference.posterior import Posterior, open_scales, review_scales
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task

_MOST_READINGS = 512  # beyond these, spare readings refine the weights
_SETTLED_GAIN, _NEARLY_FOUND_GAIN = 0.99, 0.95
_SCARCE_READINGS = 28  # with fewer left, each probe is worth more time to choose
_CLEAR_OF_NOISE = 20.0  # neither noise nor a channel that the model misses reads so far above the floor
_UNBUDGETED_SWEEPS = 6  # with no budget, give up after this many times the opening sweep
_RIVALS = 2
_FEWEST_STEPS = 8


def locate(
    task: Task, readings: int | None, reserve: int
) -> Generator[Probes, Reals, tuple[Posterior, float]]:
    """Use up to `readings`, and leave the rest if they are enough to refine the weights.

    The `reserve` is for reading the final beam. While the path is not yet pinned down, all but one of those
    go to the search, and that one too if a path is clearly there. Gives the belief, and the power that is 1
    on its scale.
    """
    # Before the first beam, so that a region too large is refused at once, and these two are cached.
    Posterior(task.array, task.region, capacity=0)
    Prober.of(task.array, task.region)
    weights, powers = yield from read_sweep(task)
    sweep = opening_sweep(task)
    most = min(readings or max(_UNBUDGETED_SWEEPS * len(sweep), 80), _MOST_READINGS)
    locator = _Locator(task, weights[: len(sweep)], powers[: len(sweep)], most, reserve)
    # In a room one path never explains everything, so the belief may be slow to settle.
    has_room = readings is not None and readings - 4 * len(sweep) >= task.array.elements
    patience = max(2 * len(sweep), most // 8) if has_room else most
    unexplained = locator.sweep_powers
    best = posterior = locator.open(unexplained)
    locator.learn(posterior, weights[len(sweep) :], powers[len(sweep) :])
    yield from locator.probe(posterior, patience)
    for _ in range(_RIVALS):
        # A one-path belief stays with the first path that it finds, even if that is a reflection.
        unexplained = locator.without_path(unexplained, posterior)
        if locator.left < _FEWEST_STEPS or not locator.may_hide_path(unexplained, best):
            break
        posterior = locator.open(unexplained)
        yield from locator.probe(posterior, 2 * _FEWEST_STEPS)
        best = max(best, posterior, key=lambda found: found.level * found.best_beam()[1])
    if readings is not None and readings - task.evidence.count < task.array.elements / 2:
        yield from locator.probe(best, locator.left, until_settled=False)
    if task.evidence.count == readings and best.best_beam()[1] < _NEARLY_FOUND_GAIN:
        locator.most += reserve
        yield from locator.probe(best, reserve - 1, until_settled=False)
        if locator.is_closing_in(best):
            yield from locator.probe(best, 1, until_settled=False)
    return best, locator.scale


def read_sweep(task: Task) -> Generator[Probes, Reals, tuple[Complexes, Reals]]:
    """Weights and powers: of the readings that the task came with, if they are as many as a sweep's."""
    sweep, given = opening_sweep(task), task.evidence.latest
    if given is not None and len(given[1]) >= len(sweep):
        return given[0], powers_of(given[1])
    return sweep.weights, (yield Probes(sweep, "sweep", planned=task.budget))


def opening_sweep(task: Task) -> Beams:
    """More wide beams find a weaker signal, and leave fewer readings to locate it."""
    beams_in_region = np.maximum(task.region.beamwidths(task.array.geometry)[:2], 1).prod()
    count = min(max(1.5 * math.sqrt(beams_in_region), 6), 64, max(2, (task.budget or math.inf) / 2 - 2))
    return wide_beams(task.array, task.region, count)


class _Locator:
    """It starts once the opening sweep has been read, and scales all powers by the strongest of those."""

    def __init__(self, task: Task, weights: Complexes, powers: Reals, most: int, reserve: int) -> None:
        self.task, self.most, self.scale = task, most, float(powers.max()) or 1.0
        self.sweep, self.sweep_powers, self.capacity = weights, powers / self.scale, most + reserve
        self.noise_power = None if task.noise_power is None else min(task.noise_power / self.scale, 1e6)
        self.prober = Prober.of(task.array, task.region)
        self.peak_gains, self._next_review = np.ones(len(powers)), 0

    @property
    def left(self) -> int:
        return self.most - self.task.evidence.count

    def open(self, sweep_powers: Reals) -> Posterior:
        posterior = Posterior(self.task.array, self.task.region, self.capacity)
        posterior.begin(self.sweep, sweep_powers)
        self.peak_gains = posterior.boxes.gains[:, : posterior.count].max(axis=0)
        open_scales(posterior, sweep_powers, self.noise_power)
        self._next_review = posterior.count + 4
        return posterior

    def learn(self, posterior: Posterior, weights: Complexes, powers: Reals) -> None:
        for beam, power in zip(weights[: self.capacity - posterior.count], powers, strict=False):
            # The cap keeps single precision finite if the opening sweep saw next to nothing.
            posterior.update(beam, min(power / self.scale, 1e12))
            if posterior.count >= self._next_review:
                self._review(posterior)

    def _review(self, posterior: Posterior) -> None:
        review_scales(posterior, self.noise_power)
        self._next_review = posterior.count + max(4, posterior.count // 3)

    def probe(
        self, posterior: Posterior, steps: int, *, until_settled: bool = True
    ) -> Generator[Probes, Reals, None]:
        task, last = self.task, self.task.evidence.count + min(steps, self.left)
        while task.evidence.count < last:
            may_stop = until_settled and posterior.count - len(self.sweep) >= _FEWEST_STEPS
            if may_stop and posterior.best_beam()[1] > _SETTLED_GAIN:
                return
            is_scarce = self.left < _SCARCE_READINGS and posterior.best_beam()[1] < _NEARLY_FOUND_GAIN
            beam = task.array.realise(self.prober.choose(posterior, task.rng, thorough=is_scarce))
            powers = yield Probes(beam, "locate", planned=task.budget)
            self.learn(posterior, beam.weights, powers)
            if task.evidence.count >= last:
                self._review(posterior)

    def is_closing_in(self, posterior: Posterior) -> bool:
        is_clear = self.task.evidence.scale / self.scale > _CLEAR_OF_NOISE * posterior.noise.floor
        return is_clear and posterior.best_beam()[1] < _NEARLY_FOUND_GAIN

    def without_path(self, powers: Reals, found: Posterior) -> Reals:
        """The sweep's powers with the path that was found taken out."""
        path = found.level * abs(self.sweep @ found.best_beam()[0].conj()) ** 2
        rest = np.maximum(np.sqrt(powers) - np.sqrt(path), 0) ** 2
        return np.maximum(rest, np.minimum(powers, found.noise.floor))

    def may_hide_path(self, powers: Reals, best: Posterior) -> bool:
        """Whether a path as strong as the best could lie, some way off a sweep beam's peak, in `powers`."""
        excess = np.maximum(np.sqrt(powers) - best.noise.spread, 0) ** 2 - best.noise.floor
        return bool((excess > 0.25 * best.level * self.peak_gains).any())
