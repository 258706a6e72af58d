"""The exhaustive searches: read a focused beam at every point of a grid."""

from collections.abc import Generator
from functools import partial

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.codebook.cache import memory
from nfhil.model.grid import Grid, Shape, shape_of
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Probes, Task
from nfhil.strategies.settings import as_shape

Sweep = Generator[Probes, Reals, None]  # returning nothing picks the strongest beam

_BATCH_WEIGHTS = 1 << 19
_POINTS_PER_BEAMWIDTH = np.array([2, 2, 4])


def exhaustive(task: Task) -> Sweep:
    """Every point of the polar grid, with its rings spaced as the bench says."""
    yield from sweep_grid(task, Grid(task.region, grid_shape(task), task.settings.range_spacing))


def exhaustive_inverse(task: Task) -> Sweep:
    """Every point of the polar grid, with rings even in 1 / range."""
    yield from sweep_grid(task, Grid(task.region, grid_shape(task), "inverse"))


def far_exhaustive(task: Task) -> Sweep:
    """The far-field baseline: the grid's angles alone, with plane waves."""
    angles, elevations, _ = grid_shape(task)
    yield from sweep_grid(task, Grid(task.region.far_field(), (angles, elevations, 1)))


def grid_shape(task: Task) -> Shape:
    if task.settings.grid:
        return as_shape(task.settings.grid)
    return shape_of(task.region.beamwidths(task.array.geometry) * _POINTS_PER_BEAMWIDTH)


def sweep_grid(task: Task, grid: Grid, planned: int | None = None) -> Generator[Probes, Reals, Reals]:
    """The powers, in the order of `grid.cells()`."""
    limits.require_within(grid.size, limits.GRID_POINTS, "The search grid", "Set a smaller training.grid.")
    step = max(1, min(1024, _BATCH_WEIGHTS // task.array.elements))
    # A study plays the same sweep for every user; one too long to keep would only churn the store.
    worth_keeping = grid.size * task.array.elements <= 1 << 22 and grid.size <= 16 * step
    powers = np.empty(grid.size)
    for first in range(0, grid.size, step):
        points = grid.centres(grid.cells(first, first + step))
        focus = partial(task.array.focus, points)
        beams: Beams = memory.fetch((task.array.key, grid, first), focus) if worth_keeping else focus()
        powers[first : first + step] = yield Probes(beams, "sweep", points, planned or grid.size)
    return powers
