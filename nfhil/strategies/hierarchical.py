"""Algorithm 3: descend the layered codebook.

With one survivor and no refinement this is the paper's search. By default several cells survive each
layer, and the winner is then refined off the grid, across the borders of its parents.
"""

import math

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.tree import ROOT, Tree, plan_layers
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import fit_path, grid_around, grid_between
from nfhil.model.types import Integers
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.settings import as_shape
from nfhil.strategies.stages.climb import climb, climb_cost
from nfhil.strategies.stages.constant_path import finish_beside_constant

_SURVIVORS = 3
_MOST_FITTED_WEIGHTS = 1 << 18  # points x elements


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
    if task.array.geometry.is_surface:
        return (yield from finish_beside_constant(task))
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
