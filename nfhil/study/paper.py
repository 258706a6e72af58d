"""The studies behind the paper's table and figures, on the `paper` bench."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from nfhil.bench.load import Bench
from nfhil.codebook import gerchberg_saxton
from nfhil.model.geometry import Position
from nfhil.model.grid import lattice, shape_of
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.hierarchical import tree_for
from nfhil.study.compare import Advance, Row, run_study
from nfhil.study.settings import study_of

BASELINES = [
    "perfect",
    "far-hierarchical",
    "far-exhaustive",
    "exhaustive",
    "time-delay",
    "hierarchical",
    "two-stage",
    "two-phase",
]
ADAPTIVE_BUDGET = 64
SWEEPS: dict[str, dict[str, Any]] = {
    "budget": {"snr_db": 0, "budget": [16, 24, 32, 48, 64, 128, 256, 268, 512, 1000]},
    "snr": {"snr_db": [0, 1, 2, 3, 4, 5]},
    "distance": {"snr_db": 5, "distance_m": [25, 35, 45, 55, 65, 75]},
    "shared-energy": {"snr_db": [0, 5], "shared_energy": True},
}
_RECEIVER = Position(3.0, 65.0)  # inside the patch that the paper draws


def paper_study(
    name: str, bench: Bench, trials: int, seed: int, jobs: int | None, advance: Advance
) -> list[Row]:
    sweep = {"trials": trials, "seed": seed, **SWEEPS[name]}
    if sweep.get("shared_energy"):
        return run_study(bench, ["time-delay"], study_of(**sweep), jobs, advance)
    budgets = [budget for budget in sweep.get("budget", [ADAPTIVE_BUDGET]) if budget <= ADAPTIVE_BUDGET]
    rows = run_study(bench, BASELINES, study_of(**sweep), jobs, advance)
    return rows + run_study(bench, ["adaptive"], study_of(**sweep | {"budget": budgets}), jobs, advance)


@dataclass(frozen=True)
class CellBeam:
    low: Reals
    high: Reals
    theoretical: Complexes
    practical: Complexes


def cell_beams(bench: Bench, layers: int = 2) -> list[CellBeam]:
    """The codewords of the cells that hold one receiver, in the first layers."""
    tree = tree_for(bench.task(0))
    parent, found = np.zeros(3, int), []
    for layer in range(layers):
        cells = tree.children(layer, parent)
        low, high = tree.grids[layer].bounds(cells)
        place = int(((low <= _RECEIVER.point) & (_RECEIVER.point <= high)).all(axis=1).argmax())
        beams = tree.theoretical(layer, parent)[place], tree.beams(layer, parent).weights[place]
        found.append(CellBeam(low[place], high[place], *beams))
        parent = cells[place]
    return found


def convergence(bench: Bench, cell: CellBeam, seed: int, iterations: int = 40) -> Reals:
    """Algorithm 1's error after each iteration, from 8 random starts: shape (8, iterations + 1).

    The error is the squared distance between the beam's amplitudes and the best-scaled target, over a design
    grid of all angles, as a share of the beam's power on that grid.
    """
    array, span = bench.array, cell.high - cell.low
    inside = cell.low + lattice(shape_of(2 * span * array.geometry.resolving_power * [1, 1, 2])) * span
    start = np.exp(2j * np.pi * np.random.default_rng(seed).random((1, 8, array.elements)))
    steps = gerchberg_saxton.iterate(array.response(inside)[None], start.astype(np.complex64))
    # Over all angles, each ring of a tight frame holds a unit-norm beam's whole power.
    power = len(inside) * 2 / span[0]
    return np.array(
        [
            1 - amplitude[0].sum(axis=1) ** 2 / len(inside) / power
            for _, amplitude in itertools.islice(steps, iterations + 1)
        ]
    ).T
