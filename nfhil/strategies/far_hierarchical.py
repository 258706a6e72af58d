"""The far-field baseline: three layers of plane-wave beams, of 4, 4 and the remaining angles."""

import numpy as np

from nfhil.codebook.tree import Tree
from nfhil.model.grid import shape_of
from nfhil.strategies.hierarchical import descend, descent_cost
from nfhil.strategies.protocol import Search, Task
from nfhil.strategies.stages.grid_sweep import grid_shape


def far_hierarchical(task: Task) -> Search:
    angles = np.array([*grid_shape(task)[:2], 1])
    split = np.minimum(angles, 2 if angles[:2].min() > 1 else 4)  # four children either way
    layers = (shape_of(split), shape_of(split), shape_of(angles / split**2))
    tree = Tree(task.array, task.region.far_field(), layers)
    return descend(tree, 1, descent_cost(tree, 1))
