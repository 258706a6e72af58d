"""Algorithm 3: descend the layered codebook.

With one survivor and no refinement this is the paper's search. By default several cells survive each
layer, and the winner is then refined off the grid, across the borders of its parents.
"""

import math
from collections.abc import Generator

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.stored import require_elements
from nfhil.codebook.tree import ROOT, Tree, plan_layers
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import fit_path, posterior_of
from nfhil.model.grid import shape_of
from nfhil.model.types import Integers, Reals
from nfhil.strategies.exhaustive import grid_shape
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.settings import as_shape
from nfhil.strategies.stages.direct_path import finish_beside_direct_path

_SURVIVORS = 3
_MOST_SETS = 8
_STEPS_BEAMWIDTHS = (0.4, 0.3, 0.25)  # one pass over the axes for each
_READINGS_PER_LINE = 3


def hierarchical(task: Task) -> Search:
    tree = tree_for(task)
    refinement = 1 + _climb_cost(task) if task.settings.refine else 0
    if refinement and task.evidence.count and task.readings_left < descent_cost(tree, 1):
        return (yield from refine(task, None, task.budget))  # the readings that it came with must do
    # A larger array has more range cells, and defocus makes neighbouring ones read alike.
    survivors = task.settings.survivors or _SURVIVORS * min(math.ceil(task.array.elements / 512), _MOST_SETS)
    while survivors > 1 and descent_cost(tree, survivors) + refinement / 2 > task.readings_left:
        survivors -= 1
    planned = task.evidence.count + int(min(descent_cost(tree, survivors) + refinement, task.readings_left))
    outcome = yield from descend(tree, survivors, planned)
    if not refinement or task.readings_left <= 0:
        return outcome
    return (yield from refine(task, outcome, planned))


def refine(task: Task, winner: Outcome | None, planned: int | None) -> Search:
    """Leave the grid: try the point that best explains all the readings, and climb from the strongest.

    A descent that took the wrong range ends on a ripple of the defocused beam, some 6 dB down. That is a
    local maximum, so no climb alone leaves it.
    """
    readings = task.evidence.readings()
    near = winner.estimate.point if winner and winner.estimate else None
    posterior = posterior_of(task, readings, near)
    if task.array.geometry.direct_paths:
        return (yield from finish_beside_direct_path(task, posterior))
    point = fit_path(posterior, readings, near, challenged=True).best.point
    best = Outcome(task.array.focus(point), Estimate.at(point))
    if task.readings_left > 0:
        best, _ = yield from _try_points(task, winner or best, point[None], planned)
    for beamwidths in _STEPS_BEAMWIDTHS:
        start = best
        for axis in _axes(task):
            if task.readings_left >= 2:
                best = yield from _search_line(task, best, axis, beamwidths, planned)
        if best is start and beamwidths < _STEPS_BEAMWIDTHS[0]:  # a second pass has gained nothing
            break
    return best


def tree_for(task: Task) -> Tree:
    """The designed codebook, the bench's layers, or layers worked out from the aperture and the budget."""
    require_elements(task.array, "A layered codebook")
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


def _climb_cost(task: Task) -> int:
    return len(_STEPS_BEAMWIDTHS) * len(_axes(task)) * _READINGS_PER_LINE


def _axes(task: Task) -> list[int]:
    """Range first: the descent knows it least well."""
    extent = task.region.beamwidths(task.array.geometry)
    return [axis for axis in (2, 0, 1) if extent[axis] > 0.05]


def _search_line(task: Task, best: Outcome, axis: int, beamwidths: float, planned: int | None) -> Search:
    """Read two neighbours along one axis, and the peak of the parabola through the three amplitudes."""
    assert best.estimate is not None and best.power is not None
    centre, low, high = best.estimate.point, task.region.low, task.region.high
    # From the side the aperture looks smaller, so range is resolved less well.
    stretch = 1 / max(1 - centre[0] ** 2, 0.1) if axis == 2 else 1
    step = (
        np.minimum(beamwidths * stretch * task.array.geometry.beamwidth, (high - low) / 3) * np.eye(3)[axis]
    )
    inside = [side for side in (-1, 1, -2, 2) if low[axis] <= (centre + side * step)[axis] <= high[axis]]
    sides = list(dict.fromkeys([*inside, -1, 1]))[:2]
    found, powers = yield from _try_points(task, best, centre + np.outer(sides, step), planned)
    bend, slope, _ = np.linalg.solve(np.vander([0, *sides]), np.sqrt([best.power, *powers]))
    shift = np.clip(-slope / (2 * bend), -2.5, 2.5) if bend < 0 else 2.5 * np.sign(slope)
    if task.readings_left and abs(shift) > 0.15:
        found, _ = yield from _try_points(task, found, np.clip([centre + shift * step], low, high), planned)
    return found


def _try_points(
    task: Task, best: Outcome, points: Reals, planned: int | None
) -> Generator[Probes, Reals, tuple[Outcome, Reals]]:
    """Read a beam focused on each point. Gives the strongest of those and `best`, and their powers."""
    beams = task.array.focus(points)
    powers = yield Probes(beams, "refine", points, planned)
    top = int(powers.argmax())
    if best.power is None or powers[top] > best.power:
        best = Outcome(beams[top], Estimate.at(points[top]), float(powers[top]))
    return best, powers


def far_hierarchical(task: Task) -> Search:
    """The far-field baseline: three layers of plane-wave beams, of 4, 4 and the remaining angles."""
    angles = np.array([*grid_shape(task)[:2], 1])
    split = np.minimum(angles, 2 if angles[:2].min() > 1 else 4)  # four children either way
    layers = (shape_of(split), shape_of(split), shape_of(angles / split**2))
    tree = Tree(task.array, task.region.far_field(), layers)
    return descend(tree, 1, descent_cost(tree, 1))
