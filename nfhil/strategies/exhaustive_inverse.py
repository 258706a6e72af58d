"""Every point of the polar grid, with rings even in 1 / range."""

from nfhil.model.grid import Grid
from nfhil.strategies.protocol import Task
from nfhil.strategies.stages.grid_sweep import Sweep, grid_shape, sweep_grid


def exhaustive_inverse(task: Task) -> Sweep:
    return sweep_grid(task, Grid(task.region, grid_shape(task), "inverse"))
