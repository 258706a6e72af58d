"""Time and memory, each from a cold cache. `python -m benchmarks.speed [PART ...]`"""

import json
import statistics
import sys
import time

import numpy as np

from benchmarks.common import NFHIL, cost_of
from nfhil.bench.load import Bench, load_bench
from nfhil.codebook.tree import ROOT
from nfhil.model.types import Complexes, Reals
from nfhil.sim.lab import noise_source, seeded_channel
from nfhil.strategies.adaptive import adaptive
from nfhil.strategies.hierarchical import tree_for
from nfhil.strategies.protocol import Probes
from nfhil.strategies.runner import drive


def commands() -> None:
    print(f"nfhil --help: {statistics.median(cost_of(*NFHIL, '--help').seconds for _ in range(9)):.2f} s")
    for bench in ("lab64", "paper"):
        print(f"nfhil train {bench}: {cost_of(*NFHIL, 'train', bench)}")


def _plain_algorithm_1(
    rows: Complexes, inverse: Complexes, target: Reals, rng: np.random.Generator
) -> Complexes:
    """As the paper writes it: 20 iterations over the whole grid."""
    beam = target * np.exp(2j * np.pi * rng.random(len(target)))
    for _ in range(20):
        codeword = inverse @ beam
        beam = target * np.exp(1j * np.angle(rows @ (codeword / np.linalg.norm(codeword))))
    return codeword


def _plain_algorithm_2(codeword: Complexes, rng: np.random.Generator) -> Complexes:
    """One sweep over 100 chains."""
    step = 2 * np.pi / 32
    analog = np.exp(1j * step * rng.integers(32, size=(len(codeword), 100)))
    digital = np.linalg.lstsq(analog, codeword)[0]
    for chain, weight in enumerate(digital):
        wanted = codeword - analog @ digital + analog[:, chain] * weight
        analog[:, chain] = np.exp(1j * step * np.round(np.angle(wanted / weight) / step))
    return analog @ np.linalg.lstsq(analog, codeword)[0]


def design() -> None:
    cost = cost_of(*NFHIL, "design", "paper", "--out", "paper.npz", "--json")
    layers = json.loads(cost.output)["layers"]
    count, worst_db = sum(x["codewords"] for x in layers), max(x["quantization_error_db"] for x in layers)
    tree = tree_for(load_bench("paper").task(0))
    points = tree.grids[-1].centres(tree.grids[-1].cells())
    rows = tree.array.response(points).astype(complex)
    inverse = np.linalg.solve(rows.conj().T @ rows, rows.conj().T)  # once for all, and not timed
    low, high = tree.grids[0].bounds(tree.children(0, ROOT)[::16])
    targets = [
        ((points >= a) & (points <= b)).all(axis=1).astype(float) for a, b in zip(low, high, strict=True)
    ]
    rng, moments_s = np.random.default_rng(0), [time.perf_counter()]
    codewords = [_plain_algorithm_1(rows, inverse, target, rng) for target in targets]
    moments_s.append(time.perf_counter())
    for codeword in codewords:
        _plain_algorithm_2(codeword, rng)
    first_s, second_s = np.diff([*moments_s, time.perf_counter()]) / len(targets)
    # The last layer's codewords are focused beams, so neither side iterates on those.
    plain_s = first_s * (count - layers[-1]["codewords"]) + second_s * count
    print(f"nfhil design paper: {count:,} codewords, worst error {worst_db:.1f} dB, {cost}")
    print(
        f"plain NumPy, scaled from {len(low)}: {plain_s:,.0f} s, {plain_s / cost.seconds:.0f} times as long"
    )


def study() -> None:
    strategies = "hierarchical,exhaustive,far-exhaustive"
    cost = cost_of(*NFHIL, "compare", "paper", "--strategies", strategies, "--trials", 2000)
    print(f"2,000 users of {strategies}: {cost}")


def _steps_ms(bench: Bench, seed: int, budget: int | None) -> list[float]:
    """The time before each batch but the opening sweep, shared among that batch's probes."""
    channel, noise = seeded_channel(bench, seed), noise_source(seed)
    steps: list[float] = []
    last = []

    def read(probes: Probes) -> Reals:
        count = len(probes.beams)
        steps.extend([1000 * (time.perf_counter() - last.pop()) / count] * count if last else [])
        powers = channel.read(probes.beams.weights, noise)
        last.append(time.perf_counter())
        return powers

    drive(adaptive, bench.task(seed, budget), read)
    return steps


def probe_choice() -> None:
    for name, budget in (("paper", 64), ("lab64", None), ("lab64", 48), ("lab64", 320)):
        steps = np.concatenate([_steps_ms(load_bench(name), seed, budget) for seed in range(31)][1:])
        median, tail = np.quantile(steps, [0.5, 0.95])
        print(f"{name}, budget {budget}: mean {steps.mean():.1f}, median {median:.1f}, 95% {tail:.1f} ms")


if __name__ == "__main__":
    for part in (commands, design, study, probe_choice):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
