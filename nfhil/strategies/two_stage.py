"""The two-stage baseline, after the abstract of Wu, You et al. (arXiv 2302.12511).

A central sub-array is small enough for its far field to hold, so it bisects the angle while it doubles.
At a quarter of the aperture the whole array takes over, and splits angle and range together.
"""

import math

import numpy as np

from nfhil.codebook.tree import Tree
from nfhil.errors import InputError
from nfhil.model.grid import Grid, shape_of
from nfhil.strategies.hierarchical import descend
from nfhil.strategies.protocol import Probes, Search, Task


def two_stage(task: Task) -> Search:
    array = task.array
    if not array.can_switch_off:
        raise InputError(
            "'two-stage' needs elements that can be switched off, and this array's cannot be.",
            "Set array.element_switches = true (the profile then needs phase.off), or use 'hierarchical'.",
        )
    extent = task.region.beamwidths(array.geometry) * [1, 1, 0]
    halvings = np.ceil(np.log2(np.maximum(extent, 1)) - 1e-3).astype(int)
    coarse = np.maximum(halvings - 2, 0)
    splits = [1 + (step < coarse) for step in range(coarse.max())]
    fine = halvings - coarse
    joint = [shape_of(np.append(1 + (step < fine[:2]), 2)) for step in range(3)]
    planned = sum(math.prod(split) for split in [*splits, *joint])
    cell, shape = np.zeros(3, int), np.ones(3, int)
    for split in splits:
        shape = shape * split
        cells = cell * split + np.indices(split).reshape(3, -1).T
        points = Grid(task.region.far_field(), shape_of(shape)).centres(cells)
        # The share of the aperture whose beam is one cell wide, and never less than the middle elements.
        fractions = abs(array.geometry.aperture_fractions)
        half_size = np.maximum(shape[:2] / np.maximum(extent[:2], 1) / 2, fractions.min(axis=1) + 1e-9)
        active = (fractions <= half_size[:, None]).all(axis=0)
        beams = array.realise(array.response(points).conj() * active)
        powers = yield Probes(beams, "sub-array", points, planned)
        cell = cells[powers.argmax()]
    tree = Tree(array, task.region, (shape_of(shape), *joint))
    return (yield from descend(tree, 1, planned, start=(1, cell)))
