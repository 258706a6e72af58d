"""How good the beams are, in seeded Monte Carlo studies. `python -m benchmarks.accuracy [PART ...]`"""

import sys

import joblib
import numpy as np

import nfhil
from benchmarks.common import scratch, variant
from nfhil.bench.load import Bench, load_bench
from nfhil.cli.compare import study_table
from nfhil.codebook.cache import memory
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.grid import Grid
from nfhil.sim.lab import noise_source, seeded_channel
from nfhil.strategies.exhaustive import grid_shape
from nfhil.strategies.hierarchical import refine
from nfhil.strategies.protocol import Probes, Search
from nfhil.strategies.registry import find_strategy
from nfhil.strategies.runner import drive

SPOT = nfhil.Position(0, 3)


def reference() -> None:
    strategies = ["perfect", "exhaustive", "hierarchical", "far-exhaustive", "exhaustive-inverse"]
    print(study_table(nfhil.compare("paper", strategies=strategies, snr_db=[0, 5], trials=3000)))


def refined_exhaustive(task: nfhil.Task) -> Search:
    grid = Grid(task.region, grid_shape(task), task.settings.range_spacing)
    points = grid.centres(grid.cells())
    beams = memory.fetch((task.array.key, grid), lambda: task.array.focus(points))
    powers = yield Probes(beams, "sweep")
    top = powers.argmax()
    return (yield from refine(task, Outcome(beams[top], Estimate.at(points[top]), powers[top]), 0))


def like_with_like() -> None:
    """Each search on its grid, and with the same refinement that takes nfhil's default off it."""
    nfhils_own = {"layers": None, "survivors": None, "refine": True, "range_spacing": "inverse"}
    with scratch() as folder:
        for title, training, strategies in (
            ("as published", {}, ["hierarchical", "exhaustive", "two-phase"]),
            ("refined", {"refine": True}, ["hierarchical", "benchmarks.accuracy:refined_exhaustive"]),
            ("nfhil's defaults", nfhils_own, ["hierarchical"]),
        ):
            bench = variant(folder, "paper", training=training)
            print(title, study_table(nfhil.compare(bench, strategies=strategies, trials=1000)), sep="\n")


def adaptive() -> None:
    for budgets, users in (([16, 32], 1000), ([24, 48, 64], 400)):
        print(study_table(nfhil.compare("paper", strategies=["adaptive"], trials=users, budget=budgets)))


def loss_and_readings(bench: Bench, strategy: str, budget: int | None, seed: int) -> tuple[float, int]:
    """Against the best beam that the array can form."""
    channel, noise = seeded_channel(bench, seed), noise_source(seed)
    task = bench.task(seed, budget)
    outcome, used = drive(
        find_strategy(strategy), task, lambda probes: channel.read(probes.beams.weights, noise)
    )
    return channel.loss_db(outcome.beam.weights[0], bench.array), used


def _report(title: str, bench: Bench, strategy: str, budget: int | None = None, users: int = 300) -> None:
    jobs = (joblib.delayed(loss_and_readings)(bench, strategy, budget, seed) for seed in range(users))
    loss_db, used = np.array(joblib.Parallel(-1)(jobs)).T
    median, tail = np.quantile(loss_db, [0.5, 0.95])
    print(
        f"{title}, {strategy}: {used.mean():.0f} measurements, gain {np.mean(10 ** (-loss_db / 10)):.3f}, "
        f"median loss {median:.2f} dB, 95th percentile {tail:.2f} dB"
    )


def lab() -> None:
    for name in ("lab64", "opensource-ris"):
        for strategy in ("hierarchical", "adaptive", "exhaustive"):
            _report(name, load_bench(name), strategy)


def room() -> None:
    bench = load_bench("lab64").changed(simulation={"reflections": 6, "reflected_share": 0.5})
    for strategy, budget in (("hierarchical", None), ("adaptive", 128), ("adaptive", 320)):
        _report("six reflections", bench, strategy, budget)


if __name__ == "__main__":
    for part in (reference, like_with_like, adaptive, lab, room):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
