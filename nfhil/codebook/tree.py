"""The layered codebook: each layer cuts every cell of the one above into children."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from nfhil import limits
from nfhil.codebook import gerchberg_saxton
from nfhil.codebook.beams import Beams
from nfhil.codebook.cache import digest, stored
from nfhil.codebook.frontend import FrontEnd
from nfhil.model.grid import Grid, RangeSpacing, Region, Shape, shape_of
from nfhil.model.types import Complexes, Integers

ROOT = np.zeros(3, int)
_DESIGN_REVISION = 4  # part of the cache key: raise it when the same inputs give other codewords
_LEAF_BEAMWIDTHS = np.array([0.9, 0.9, 0.6])
# Defocus smears a beam over this many beamwidths in angle, to either side, per beamwidth in range.
_RANGE_SMEAR = np.array([1, 1, 3.8])


@dataclass(frozen=True, eq=False)
class Tree:
    array: FrontEnd
    region: Region
    layers: tuple[Shape, ...]
    range_spacing: RangeSpacing = "inverse"
    designed: Sequence[Beams] | None = field(default=None, repr=False)  # whole layers, from a file

    def __post_init__(self) -> None:
        remedy = "Use smaller layers, or a smaller region."
        sizes = [math.prod(layer) for layer in self.layers]
        limits.require_within(math.prod(sizes), limits.TREE_CELLS, "The last layer's grid", remedy)
        limits.require_within(
            max(sizes) * self.array.elements, limits.BATCH_WEIGHTS, "A layer's beams x elements", remedy
        )

    @cached_property
    def key(self) -> str:
        return digest((_DESIGN_REVISION, self))

    @cached_property
    def grids(self) -> list[Grid]:
        return [
            Grid(self.region, shape_of(shape), self.range_spacing) for shape in np.cumprod(self.layers, 0)
        ]

    def children(self, layer: int, parent: Integers) -> Integers:
        """The cells (M, 3) of `layer` inside the cell `parent` of the layer above."""
        return parent * self.layers[layer] + np.indices(self.layers[layer]).reshape(3, -1).T

    def beams(self, layer: int, parent: Integers) -> Beams:
        """The practical codewords of `children(layer, parent)`, designed when first asked for."""
        if self.designed is not None:
            cells = self.children(layer, parent)
            return self.designed[layer][np.ravel_multi_index(tuple(cells.T), self.grids[layer].shape)]
        name = "-".join(map(str, (layer, *parent)))
        assemble = partial(self.array.assemble, normalise=False)
        return stored(self.key, name, lambda: self.array.realise(self.theoretical(layer, parent)), assemble)

    def theoretical(self, layer: int, parent: Integers) -> Complexes:
        """Algorithm 1's codewords (M, N) for `children(layer, parent)`."""
        grid, cells = self.grids[layer], self.children(layer, parent)
        low, high = grid.bounds(cells)
        if layer == len(self.layers) - 1:
            low = high = grid.centres(cells)  # a leaf is one grid point, however coarse the grid
        return gerchberg_saxton.design(self.array, low, high)


def plan_layers(array: FrontEnd, region: Region, first_layer_limit: float = math.inf) -> tuple[Shape, ...]:
    """Layers that end a little finer than one beam.

    The first has about four times the square root of the number of beams in the region: with fewer,
    wider beams a single chain leaks more than it gains. Each later layer halves up to two axes.
    """
    extent = region.beamwidths(array.geometry)
    leaves = np.maximum(extent / _LEAF_BEAMWIDTHS, 1)
    wanted = 4.5 * math.sqrt(np.maximum(extent, 1).prod())
    if array.shifter.widest_gap_rad > 2:
        wanted *= 3  # one bit makes poor wide beams
    halvings: list[int] = []  # from the leaves upward
    counts = leaves.copy()
    while math.prod(shape_of(counts)) > max(2, min(wanted, 512, first_layer_limit)):
        cell_width = np.where(counts > 1, extent / counts * _RANGE_SMEAR, np.inf)
        halvings.append(int(cell_width.argmin()))
        counts[halvings[-1]] /= 2
    layers = [shape_of(counts)]
    while halvings:
        split = np.ones(3)
        split[halvings.pop()] = 2
        if halvings and split[halvings[-1]] == 1:
            split[halvings.pop()] = 2
        layers.append(shape_of(split))
    return tuple(layers)


def wide_beams(array: FrontEnd, region: Region, count: float) -> Beams:
    """Up to `count` beams that tile the region's angles."""
    extent = np.maximum(region.beamwidths(array.geometry)[:2], 1)
    elevations = min(max(1, round(math.sqrt(count * extent[1] / extent[0]))), int(count))
    shape = (max(1, int(count / elevations)), elevations, 1)
    return Tree(array, region, (shape, (1, 1, 1))).beams(0, ROOT)
