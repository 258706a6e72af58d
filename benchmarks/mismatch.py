"""Beams and warnings where the model does not fit.

`python -m benchmarks.mismatch [USERS [WORD_OF_SCENE ...]]`
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import joblib
import numpy as np

from benchmarks.common import scratch
from benchmarks.rough_array import RoughArray
from nfhil.bench.load import Bench, load_bench
from nfhil.inference.checks import judge
from nfhil.model.geometry import Position
from nfhil.sim.channel import Channel, complex_noise
from nfhil.sim.lab import noise_source, seeded_channel
from nfhil.strategies.registry import find_strategy
from nfhil.strategies.runner import drive

Scene = Callable[[Path, int], tuple[Bench, Channel]]


def simulated(name: str, varied: dict[str, list[float]], folder: Path, user: int) -> tuple[Bench, Channel]:
    """Each user has another array, and the next of each list of values."""
    flaws = {key: values[user % len(values)] for key, values in varied.items()}
    bench = load_bench(name).changed(simulation=flaws | {"hardware_seed": user})
    return bench, seeded_channel(bench, user)


def outside(folder: Path, user: int) -> tuple[Bench, Channel]:
    bench, rng = load_bench("lab64"), np.random.default_rng(user)
    beside = Position(rng.choice([-1, 1]) * rng.uniform(60, 85), rng.uniform(1, 6))
    too_near = Position(rng.uniform(-60, 60), rng.uniform(0.2, 1))
    return bench, seeded_channel(bench, user, beside if user % 2 else too_near)


def rough(with_manifold: bool, folder: Path, user: int) -> tuple[Bench, Channel]:
    """The best beam reads 20 dB above the noise."""
    array, angle = RoughArray(user // 10), np.random.default_rng(user).uniform(-69, 69)
    bench, row = load_bench(array.write_bench(folder, with_manifold=with_manifold)), array.response(angle)
    noise_power = abs(bench.array.match(row).weights[0] @ row) ** 2 / 100
    return bench, Channel(Position(angle, 3), row, noise_power, np.zeros((0, 3)), np.zeros(0), np.ones(0))


def partly_calibrated(is_calibrated: bool, folder: Path, user: int) -> tuple[Bench, Channel]:
    """A room's reflections at the spot were taken for element errors, and have changed a little since."""
    bench, rng = load_bench("lab64").changed(array={"frequency_hz": 10e9}), np.random.default_rng(user)
    spot, (room, change) = Position(0, 2), (complex_noise(rng, 64, 0.7) for _ in range(2))
    wave = bench.array.response(spot.point)
    row = 0.3**0.5 * wave + 0.8 * room + 0.6 * change
    if is_calibrated:
        bench = replace(bench, array=replace(bench.array, element_gains=0.3**0.5 + room / wave))
    return bench, Channel(spot, row, 10**-1.5, np.zeros((0, 3)), np.zeros(0), np.ones(0))


SCENES: dict[str, Scene] = {
    "ideal, 10 dB": partial(simulated, "lab64", {}),
    "ideal, 0 dB": partial(simulated, "lab64", {"snr_db": [0]}),
    "phase errors": partial(
        simulated, "lab64", {"phase_error_deg": [20, 45, 70, 95, 120, 180], "gain_error_db": [1]}
    ),
    "ripple, coupling, positions": partial(
        simulated,
        "lab64",
        {"pattern_ripple_db": [1, 2, 4, 6], "coupling_db": [-20, -12, -8], "position_error_m": [0.0005]},
    ),
    "rooms": partial(
        simulated, "lab64", {"reflections": [2, 6, 20], "reflected_share": [0.1, 0.3, 0.5, 0.7]}
    ),
    "outside the region": outside,
    "surface with a bypass": partial(
        simulated, "opensource-ris", {"bypass_db": [-14, -10, -6, -2, 2], "feed_taper_db": [3, 6]}
    ),
    "rough array, line model": partial(rough, False),
    "rough array, manifold": partial(rough, True),
    "changed room, uncalibrated": partial(partly_calibrated, False),
    "changed room, calibrated": partial(partly_calibrated, True),
}
SEARCHES = [("hierarchical", None), ("adaptive", 16), ("adaptive", 32), ("adaptive", None)]


def _trial(
    scene: Scene, folder: Path, strategy: str, budget: int | None, user: int
) -> tuple[float, int, bool]:
    """The loss, the readings, and whether there was a warning. Half of the users state the noise power."""
    (bench, channel), noise = scene(folder, user), noise_source(user)
    task = bench.task(user, budget, channel.noise_power if noise.random() < 0.5 else None)
    outcome, used = drive(
        find_strategy(strategy), task, lambda probes: channel.read(probes.beams.weights, noise)
    )
    warnings = [*outcome.warnings, *judge(task, outcome, task.evidence.readings()).warnings]
    return channel.loss_db(outcome.beam.weights[0], bench.array), used, bool(warnings)


def _trials(name: str, strategy: str, budget: int | None, users: range) -> np.ndarray:
    with scratch() as folder:
        return np.array([_trial(SCENES[name], folder, strategy, budget, user) for user in users])


def _warned(trials: np.ndarray) -> str:
    loss_db, _, is_warned = trials.T
    return " | ".join(
        f"{is_warned[chosen].sum():.0f} of {chosen.sum()}" for chosen in (loss_db > 3, loss_db < 1)
    )


def main(users: range, names: list[str]) -> None:
    """For each scene: each search's gain (readings); then the warnings on losses over 3 dB, and under 1."""
    jobs = (joblib.delayed(_trials)(name, *search, users) for name in names for search in SEARCHES)
    results = np.array(joblib.Parallel(-1)(jobs)).reshape(len(names), len(SEARCHES), -1, 3)
    for name, scene in zip(names, results, strict=True):
        gains = (f"{np.mean(10 ** (-loss_db / 10)):.2f} ({used.mean():.0f})" for loss_db, used, _ in scene.mT)
        print(f"| {name} | {' | '.join(gains)} | {_warned(scene.reshape(-1, 3))} |")
    print(f"In all: {_warned(results.reshape(-1, 3))}")
    for name, scene in zip(names, results, strict=True):
        if name.startswith("surface"):
            print(f"Within 1 dB on the surface: {(scene[..., 0] < 1).mean(axis=1).round(3)}")


if __name__ == "__main__":
    chosen = [name for name in SCENES if any(word in name for word in sys.argv[2:] or [""])]
    main(range(1000, 1000 + int(sys.argv[1] if sys.argv[1:] else 100)), chosen)
