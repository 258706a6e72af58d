"""Finding a path: a sweep of wide beams, and then the beams that say most about where it is."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.chirp import is_long_line
from nfhil.codebook.tree import wide_beams
from nfhil.inference.next_probe import Shortlist
from nfhil.inference.path_fit import posterior_of
from nfhil.inference.posterior import Posterior
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task

SETTLED_GAIN, NEARLY_FOUND_GAIN = 0.99, 0.9
FEWEST_PROBES = 5  # after the sweep: fewer leave too little to check the fit
_WORK_PER_PROBE, _LARGEST_BATCH = 1 << 22, 3
_CLOSING_IN_GAIN = 0.5  # from here on every reading changes the posterior
_SCARCE_READINGS = 28  # with fewer left, each probe is worth more time to choose
_MOST_DEFOCUS_BEAMWIDTHS = 2.0  # of range; a beam that served more would be too wide to be heard


def region_bits(task: Task) -> float:
    """The log2 of the number of beams that the region holds."""
    return float(np.log2(np.maximum(task.region.beamwidths(task.array.geometry), 1)).sum())


def opening_sweep(task: Task, fineness: int = 1) -> Beams:
    """More wide beams find a weaker signal, and leave fewer readings to locate it."""
    array, region = task.array, task.region
    *angles, ranges = region.beamwidths(array.geometry)
    most = 8 if is_long_line(array) else 16
    count = min(
        max(1.5 * math.sqrt(np.maximum(angles, 1).prod()), 6), most, max(2, (task.budget or math.inf) / 2 - 2)
    )
    if ranges > _MOST_DEFOCUS_BEAMWIDTHS and not is_long_line(array):
        nearest = region.low[2] + _MOST_DEFOCUS_BEAMWIDTHS * array.geometry.beamwidth[2]
        region = replace(region, range_m=(1 / float(nearest), region.range_m[1]))
    return wide_beams(array, region, fineness * count)


def open_posterior(task: Task) -> Generator[Probes, Reals, Posterior]:
    """From the readings that the task came with; and from a sweep, if those are fewer than one."""
    sweep = opening_sweep(task)
    if task.evidence.count < len(sweep) and task.readings_left > 0:
        yield Probes(sweep[: int(min(len(sweep), task.readings_left))], "sweep", planned=task.budget)
    return posterior_of(task, task.evidence.readings())


def locate(
    task: Task, posterior: Posterior, last: float, gain: float = SETTLED_GAIN, stage: str = "locate"
) -> Generator[Probes, Reals, None]:
    """Probe until a focused beam is expected to have that `gain`, or the task has `last` readings in all.

    While a reading is on its way, the next probe's candidates are drawn up. If the reading then changes
    little, the best of those goes out at once, and the posterior takes the reading during the next wait.
    """
    ahead = _Ahead(task, posterior)
    while task.evidence.count < last and (expected := posterior.cluster()[1]) < gain:
        is_scarce = task.readings_left < _SCARCE_READINGS and expected < NEARLY_FOUND_GAIN
        shortlist = (
            ahead.shortlist if ahead.unread else Shortlist.of(posterior, task.rng, 3 if is_scarce else 1)
        )
        # A posterior so wide that it is costly to update changes little with one reading.
        count = min(1 + posterior.work // _WORK_PER_PROBE, _LARGEST_BATCH, last - task.evidence.count)
        beams, ahead = shortlist.best(int(count)), _Ahead(task, posterior, ahead.unread)
        looks_ahead = not is_scarce and expected < _CLOSING_IN_GAIN
        powers = yield Probes(
            beams, stage, planned=task.budget, while_waiting=ahead.prepare if looks_ahead else None
        )
        ahead.catch_up()
        if looks_ahead and ahead.shortlist.survives(beams.weights, powers):
            ahead.unread = beams.weights, powers
        else:
            posterior.add(beams.weights, powers)
    ahead.catch_up()


@dataclass
class _Ahead:
    """The work of one wait. The search is the same whether or not a rig finds the time for it."""

    task: Task
    posterior: Posterior
    unread: tuple[Complexes, Reals] | None = None  # weights and powers that the posterior has yet to take

    def catch_up(self) -> None:
        if self.unread:
            self.posterior.add(*self.unread)
        self.unread = None

    @cached_property
    def shortlist(self) -> Shortlist:
        return Shortlist.of(self.posterior, self.task.rng)

    def prepare(self) -> object:
        self.catch_up()
        return self.shortlist.candidates


def read_into(posterior: Posterior, beams: Beams, stage: str, task: Task) -> Generator[Probes, Reals, Reals]:
    powers = yield Probes(beams, stage, planned=task.budget)
    posterior.add(beams.weights, powers)
    return powers
