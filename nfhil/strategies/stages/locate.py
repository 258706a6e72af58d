"""The adaptive strategy's first part: find the strongest path."""

import math
from collections.abc import Generator

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.tree import wide_beams
from nfhil.inference.next_probe import Prober
from nfhil.inference.noise_and_level import open_scales, review_scales
from nfhil.inference.posterior import Posterior
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Probes, Task

_MOST_READINGS = 512  # beyond these, spare readings refine the weights
_SETTLED_GAIN = 0.99
_UNBUDGETED_SWEEPS = 6  # with no budget, give up after this many times the opening sweep
_RIVALS = 2
_FEWEST_STEPS = 8


def locate(task: Task, readings: int | None) -> Generator[Probes, Reals, tuple[Posterior, float]]:
    """Use up to `readings`, and leave the rest if they are enough to refine the weights.

    Gives the belief, and the power that is 1 on its scale.
    """
    sweep = opening_sweep(task)
    most = min(readings or max(_UNBUDGETED_SWEEPS * len(sweep), 80), _MOST_READINGS)
    posterior = Posterior(task.array, task.region, most)
    unexplained = yield Probes(sweep, "sweep", planned=task.budget, takes_any=True)
    hunt = _Hunt(task, sweep, most)
    unexplained = unexplained / hunt.scale
    # In a room one path never explains everything, so the belief may be slow to settle.
    has_room = readings is not None and readings - 4 * len(sweep) >= task.array.elements
    patience = max(2 * len(sweep), most // 8) if has_room else most
    hunt.open(posterior, unexplained)
    yield from hunt.pursue(posterior, patience)
    best = posterior
    for _ in range(_RIVALS):
        # A one-path belief stays with the first path that it finds, even if that is a reflection.
        unexplained = hunt.without_path(unexplained, posterior)
        if hunt.left < _FEWEST_STEPS or not hunt.may_hide_path(unexplained, best):
            break
        posterior = Posterior(task.array, task.region, most)
        hunt.open(posterior, unexplained)
        yield from hunt.pursue(posterior, 2 * _FEWEST_STEPS)
        best = max(best, posterior, key=lambda found: found.level * found.best_beam()[1])
    if readings is not None and readings - (most - hunt.left) < task.array.elements / 2:
        yield from hunt.pursue(best, hunt.left, until_settled=False)
    return best, hunt.scale


def opening_sweep(task: Task) -> Beams:
    """More wide beams find a weaker signal, and leave fewer readings to locate it."""
    beams_in_region = np.maximum(task.region.beamwidths(task.array.geometry)[:2], 1).prod()
    count = min(max(1.5 * math.sqrt(beams_in_region), 6), 64, max(2, (task.budget or math.inf) / 2 - 2))
    return wide_beams(task.array, task.region, count)


class _Hunt:
    def __init__(self, task: Task, sweep: Beams, readings: int) -> None:
        self.task, self.sweep, self.scale = task, sweep, task.evidence.scale
        self.noise_power = None if task.noise_power is None else min(task.noise_power / self.scale, 1e6)
        self.left = readings - len(sweep)
        self.prober = Prober.of(task.array, task.region)
        self.peak_gains = np.ones(len(sweep))

    def open(self, posterior: Posterior, powers: Reals) -> None:
        posterior.begin(self.sweep.weights, powers)
        self.peak_gains = posterior.boxes.gains[:, : len(powers)].max(axis=0)
        open_scales(posterior, powers, self.noise_power)

    def pursue(
        self, posterior: Posterior, steps: int, *, until_settled: bool = True
    ) -> Generator[Probes, Reals, None]:
        steps = min(steps, self.left)
        next_review = posterior.count + 4
        for step in range(1, steps + 1):
            beam = self.task.array.realise(self.prober.choose(posterior, self.task.rng))
            (power,) = yield Probes(beam, "locate", planned=self.task.budget, takes_any=True)
            self.left -= 1
            # The cap keeps single precision finite if the opening sweep saw next to nothing.
            posterior.update(beam.weights[0], min(power / self.scale, 1e12))
            if posterior.count >= next_review or step == steps:
                review_scales(posterior, self.noise_power)
                next_review = posterior.count + max(4, posterior.count // 3)
            if until_settled and step >= _FEWEST_STEPS and posterior.best_beam()[1] > _SETTLED_GAIN:
                return

    def without_path(self, powers: Reals, found: Posterior) -> Reals:
        """The sweep's powers with the path that was found taken out."""
        path = found.level * abs(self.sweep.weights @ found.best_beam()[0].conj()) ** 2
        rest = np.maximum(np.sqrt(powers) - np.sqrt(path), 0) ** 2
        return np.maximum(rest, np.minimum(powers, found.noise.floor))

    def may_hide_path(self, powers: Reals, best: Posterior) -> bool:
        """Whether a path as strong as the best could lie, some way off a sweep beam's peak, in `powers`."""
        excess = np.maximum(np.sqrt(powers) - best.noise.spread, 0) ** 2 - best.noise.floor
        return bool((excess > 0.25 * best.level * self.peak_gains).any())
