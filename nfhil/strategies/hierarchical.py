"""Algorithm 3: descend the layered codebook.

With one survivor and no refinement this is the paper's search. By default several cells survive each
layer, and the winner is then refined off the grid, across the borders of its parents.
"""

import math
from collections.abc import Generator

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.tree import ROOT, Tree, plan_layers
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import fit_path, grid_around, grid_between
from nfhil.model.grid import shape_of
from nfhil.model.types import Integers, Reals
from nfhil.strategies.exhaustive import grid_shape
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.settings import as_shape
from nfhil.strategies.stages.direct_path import finish_beside_direct_path

_SURVIVORS = 3
_MOST_FITTED_WEIGHTS = 1 << 18  # points x elements
_STEPS_BEAMWIDTHS = (0.4, 0.3, 0.25)  # one pass over the axes for each
_READINGS_PER_AXIS = 4  # two neighbours and the peak between them, and one to spare for walking uphill


def hierarchical(task: Task) -> Search:
    tree = tree_for(task)
    budget = task.budget or math.inf
    refinement = 1 + climb_cost(task) if task.settings.refine else 0
    # A larger array has more range cells, and defocus makes neighbouring ones read alike.
    survivors = task.settings.survivors or _SURVIVORS * math.ceil(task.array.elements / 512)
    while survivors > 1 and descent_cost(tree, survivors) + refinement / 2 > budget:
        survivors -= 1
    cost = descent_cost(tree, survivors)
    planned = int(min(cost + refinement, budget))
    outcome = yield from descend(tree, survivors, planned)
    if not refinement or planned <= cost:
        return outcome
    if task.array.geometry.direct_paths:
        return (yield from finish_beside_direct_path(task))
    return (yield from refine(task, outcome, planned))


def refine(task: Task, winner: Outcome, planned: int) -> Search:
    """Leave the grid."""
    outcome = yield from _try_best_fit(task, winner, planned)
    readings = min(climb_cost(task), (task.budget or math.inf) - task.evidence.count)
    return (yield from climb(task, outcome, int(readings), planned))


def tree_for(task: Task) -> Tree:
    """The designed codebook, the bench's layers, or layers worked out from the aperture and the budget."""
    if task.codebook is not None:
        return task.codebook
    if task.settings.layers:
        layers = tuple(map(as_shape, task.settings.layers))
    else:
        layers = plan_layers(task.array, task.region, (task.budget or math.inf) / 2)
    return Tree(task.array, task.region, layers, task.settings.range_spacing)


def descent_cost(tree: Tree, survivors: int) -> int:
    cost, parents = 0, 1
    for layer in tree.layers:
        cost += parents * math.prod(layer)
        parents = min(survivors, parents * math.prod(layer))
    return cost


def descend(tree: Tree, survivors: int, planned: int, start: tuple[int, Integers] = (0, ROOT)) -> Search:
    """Read each layer under the survivors of the last, from `start`: a layer and the cell above it."""
    parents = start[1][None]
    for layer, grid in list(enumerate(tree.grids))[start[0] :]:
        cells = np.concatenate([tree.children(layer, parent) for parent in parents])
        groups = [tree.beams(layer, parent) for parent in parents]
        beams = groups[0] if len(groups) == 1 else Beams.join(groups)
        points = grid.centres(cells)
        powers = yield Probes(beams, f"layer {layer - start[0] + 1}", points, planned)
        ranking = np.argsort(-powers, kind="stable")
        parents = cells[ranking[:survivors]]
    best = ranking[0]
    return Outcome(beams[best], Estimate.at(points[best]), float(powers[best]))


def _try_best_fit(task: Task, winner: Outcome, planned: int) -> Search:
    """Read the point that best explains all the layers' powers, and keep it if it is stronger.

    A descent that took the wrong range ends on a ripple of the defocused beam, some 6 dB down. That is a
    local maximum, so no climb leaves it.
    """
    assert winner.estimate is not None and winner.power is not None
    array, bounds = task.array, (task.region.low, task.region.high)
    points = grid_between(array, *bounds, _MOST_FITTED_WEIGHTS / array.elements)
    nearby = grid_around(array, winner.estimate.point, *bounds, _MOST_FITTED_WEIGHTS / array.elements * 4)
    point = fit_path(array, task.evidence.readings(), np.vstack([points, nearby]), bounds).best.point
    beam = array.focus(point)
    (power,) = yield Probes(beam, "refine", point[None], planned)
    return Outcome(beam, Estimate.at(point), float(power)) if power > winner.power else winner


def climb_cost(task: Task) -> int:
    """The most readings that `climb` is given."""
    return len(_STEPS_BEAMWIDTHS) * len(_axes(task)) * _READINGS_PER_AXIS


def _axes(task: Task) -> list[int]:
    """Range first: the descent knows it least well."""
    extent = task.region.beamwidths(task.array.geometry)
    return [axis for axis in (2, 0, 1) if extent[axis] > 0.05]


def climb(task: Task, start: Outcome, readings: int, planned: int) -> Search:
    """The strongest beam found within `readings`; never one that read lower than `start`."""
    walker = _Walker(task, start, readings, planned)
    for step in _STEPS_BEAMWIDTHS:
        for axis in _axes(task):
            yield from walker.search_line(axis, step)
    return walker.best


class _Walker:
    def __init__(self, task: Task, start: Outcome, readings: int, planned: int) -> None:
        assert start.estimate is not None and start.power is not None
        self.task, self.left, self.planned = task, readings, planned
        self.best, self.point, self.power = start, start.estimate.point, start.power

    def search_line(self, axis: int, step_beamwidths: float) -> Generator[Probes, Reals, None]:
        if self.left < 2:
            return
        step = step_beamwidths / self.task.array.geometry.resolving_power[axis]
        if axis == 2:
            step /= max(1 - self.point[0] ** 2, 0.1)  # the aperture looks smaller from the side
        low, high = self.task.region.low[axis], self.task.region.high[axis]
        step = min(step, (high - low) / 2)
        line = {float(self.point[axis]): self.power}
        wanted = [self.point[axis] - step, self.point[axis] + step]
        while self.left:
            clipped = (float(np.clip(place, low, high)) for place in wanted)
            fresh = [place for place in clipped if min(abs(place - known) for known in line) > step / 20]
            if not fresh:
                break
            line.update(zip(fresh, (yield from self._read(axis, fresh)), strict=True))
            wanted = [self.point[axis] - step, self.point[axis] + step]
            if min(line) < self.point[axis] < max(line):
                break
            wanted = [wanted[0] if self.point[axis] == min(line) else wanted[1]]
        if self.left and len(line) >= 3:
            nearby = sorted(line, key=lambda place: abs(place - self.point[axis]))[:3]
            offsets = (np.array(nearby) - self.point[axis]) / step
            amplitudes = np.sqrt([line[place] / max(self.power, 1e-300) for place in nearby])
            bend, slope, _ = np.linalg.solve(np.vander(offsets), amplitudes)
            if bend < 0 and 0.05 < abs(shift := -slope / (2 * bend)) < 1:
                peak = self.point[axis] + shift * step
                if low <= peak <= high:
                    yield from self._read(axis, [peak])

    def _read(self, axis: int, places: list[float]) -> Generator[Probes, Reals, list[float]]:
        points = np.tile(self.point, (len(places), 1))
        points[:, axis] = places
        beams = self.task.array.focus(points)
        powers = yield Probes(beams, "refine", points, self.planned)
        self.left -= len(places)
        top = int(powers.argmax())
        if powers[top] > self.power:
            self.point, self.power = points[top], float(powers[top])
            self.best = Outcome(beams[top], Estimate.at(self.point), self.power)
        return powers.tolist()


def far_hierarchical(task: Task) -> Search:
    """The far-field baseline: three layers of plane-wave beams, of 4, 4 and the remaining angles."""
    angles = np.array([*grid_shape(task)[:2], 1])
    split = np.minimum(angles, 2 if angles[:2].min() > 1 else 4)  # four children either way
    layers = (shape_of(split), shape_of(split), shape_of(angles / split**2))
    tree = Tree(task.array, task.region.far_field(), layers)
    return descend(tree, 1, descent_cost(tree, 1))
