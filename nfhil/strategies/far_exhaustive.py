"""The far-field baseline: the grid's angles alone, with plane waves."""

from nfhil.model.grid import Grid
from nfhil.strategies.protocol import Task
from nfhil.strategies.stages.grid_sweep import Sweep, grid_shape, sweep_grid


def far_exhaustive(task: Task) -> Sweep:
    angles, elevations, _ = grid_shape(task)
    return sweep_grid(task, Grid(task.region.far_field(), (angles, elevations, 1)))
