"""Designing every codeword of a tree, and judging each layer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.codebook.tree import ROOT, Tree
from nfhil.model.grid import Grid, Region, lattice, shape_of
from nfhil.model.types import Complexes, Reals

_JUDGED_CELLS = 24
_JUDGED_WEIGHTS = 1 << 22  # points x elements for one cell


@dataclass(frozen=True)
class Layer:
    grid: Grid
    beams: Beams  # in the order of `grid.cells()`
    errors: Reals  # each codeword's squared distance from its theoretical one

    @classmethod
    def of_one(cls, region: Region, theoretical: Complexes, beam: Beams) -> "Layer":
        return cls(Grid(region, (1, 1, 1)), beam, _distance(theoretical[None], beam.weights))

    def quality(self, array: FrontEnd) -> dict[str, float | None]:
        """In dB. The first three are medians over a sample of cells; the error is the worst of all."""
        chosen = np.unique(np.linspace(0, self.grid.size - 1, _JUDGED_CELLS).astype(int))
        low, high = self.grid.bounds(self.grid.cells()[chosen])
        judged = [_judge(array, *cell) for cell in zip(self.beams.weights[chosen], low, high, strict=True)]
        gain, ripple, leakage = np.median(judged, axis=0).tolist()
        return {
            "codewords": self.grid.size,
            "gain_db": gain,
            "ripple_db": ripple,
            "leakage_db": leakage if np.isfinite(leakage) else None,
            "quantization_error_db": float(10 * np.log10(max(self.errors.max(), 1e-10))),
        }


def design_tree(tree: Tree, advance: Callable[[int, int], None] = lambda *_: None) -> list[Layer]:
    total, done = sum(grid.size for grid in tree.grids), 0
    limits.require_within(
        total * tree.array.elements,
        limits.CODEBOOK_WEIGHTS,
        "The whole codebook's codewords x elements",
        "Use smaller layers. Training needs no whole codebook: it designs what it visits.",
    )
    layers = []
    for layer, grid in enumerate(tree.grids):
        groups, errors, places = [], [], []
        for parent in tree.grids[layer - 1].cells() if layer else [ROOT]:
            theoretical = tree.theoretical(layer, parent)
            groups.append(tree.array.realise(theoretical))
            errors.append(_distance(theoretical, groups[-1].weights))
            places.append(np.ravel_multi_index(tuple(tree.children(layer, parent).T), grid.shape))
            done += len(theoretical)
            advance(done, total)
        order = np.argsort(np.concatenate(places))
        layers.append(Layer(grid, Beams.join(groups)[order], np.concatenate(errors)[order]))
    return layers


def _distance(theoretical: Complexes, practical: Complexes) -> Reals:
    """The squared error of unit-norm codewords, once their common phase is taken out."""
    return 2 - 2 * abs(np.vecdot(unit_norm(theoretical.astype(complex)), unit_norm(practical)))


def _judge(array: FrontEnd, weights: Complexes, low: Reals, high: Reals) -> tuple[float, float, float]:
    """The mean gain in the cell, its span from 5% to 95%, and the top lobe outside over that mean."""
    resolving = array.geometry.resolving_power
    inside = _sample(array, low, high, np.maximum((high - low) * resolving * 4, 5 * (high > low)))
    edge = np.array([1, array.geometry.steers_elevation, 0])
    middle = (low + high) / 2 * [0, 0, 1]
    around = _sample(array, middle - edge, middle + edge, 6 * edge * resolving)
    around = around[(np.maximum(low - around, around - high) * resolving).max(axis=1) > 1]
    gains = array.gain(weights[None], inside)[:, 0]
    lobe = array.gain(weights[None], around).max() if len(around) else 0.0
    with np.errstate(divide="ignore"):
        mean, lower, upper, lobe = 10 * np.log10([gains.mean(), *np.quantile(gains, [0.05, 0.95]), lobe])
    return mean, upper - lower, lobe - mean


def _sample(array: FrontEnd, low: Reals, high: Reals, counts: Reals) -> Reals:
    while np.prod(shape_of(counts)) * array.elements > _JUDGED_WEIGHTS:
        counts = counts / 1.2
    return low + lattice(shape_of(counts)) * (high - low)
