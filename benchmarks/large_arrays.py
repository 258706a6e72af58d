"""Very large arrays, on one core. `python -m benchmarks.large_arrays [USERS [WORD_OF_ROW ...]]`

Each row runs in a process of its own, so that the peak memory is its own. Linux only.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks.common import scratch
from nfhil.bench.load import Bench, load_bench
from nfhil.inference.checks import judge
from nfhil.sim.lab import noise_source, seeded_channel
from nfhil.strategies.registry import find_strategy
from nfhil.strategies.runner import drive, one_thread

SECOND_PATH = {"reflections": 1, "reflected_share": 1 / 11}  # 10 dB below the first


def line(elements: int, **simulation: Any) -> Bench:
    """60 GHz, one chain, 5 bits, +/-60 degrees, 20 to 100 m and 0 dB."""
    return load_bench("paper").changed(
        array={"elements": elements, "rf_chains": 1},
        region={"angle_deg": [-60, 60]},
        training={"layers": None, "survivors": None, "refine": True, "range_spacing": "inverse"},
        simulation={"fading": False} | simulation,
    )


def surface(**simulation: Any) -> Bench:
    """64 x 64 elements of one bit, at 28 GHz and 0 dB."""
    return load_bench("opensource-ris").changed(
        array={"elements": [64, 64], "frequency_hz": 28e9, "spacing_m": 0.005353, "feed_m": [-0.15, 0, 0.25]},
        region={"angle_deg": [-10, 50], "elevation_deg": [-25, 25], "range_m": [0.3, 3]},
        simulation={"snr_db": 0, "link": "direct", "profile": "text-serial"} | simulation,
    )


def bench_of(array: str, scene: str) -> Bench:
    simulation = SECOND_PATH if scene == "second path" else {}
    if array.isdigit():
        return line(int(array), **simulation)
    return surface(**simulation, **({"bypass_db": -10} if "direct path" in array else {}))


def _training(bench: Bench, strategy: str, knows_noise: bool, user: int) -> tuple[float, ...]:
    """The loss, the readings, whether there was a warning, and the seconds of computing, checks included."""
    channel, noise = seeded_channel(bench, user), noise_source(user)
    task, began_s = bench.task(user, None, channel.noise_power if knows_noise else None), time.process_time()
    outcome, used = drive(
        find_strategy(strategy), task, lambda probes: channel.read(channel.formed(probes.beams), noise)
    )
    with one_thread():
        warnings = [*outcome.warnings, *judge(task, outcome, task.evidence.readings()).warnings]
    seconds = time.process_time() - began_s
    return channel.loss_db(outcome.beam.weights[0], bench.array), used, bool(warnings), seconds


def _row(strategy: str, array: str, scene: str, users: int) -> str:
    bench, trainings = bench_of(array, scene), []
    for user in range(1000, 1000 + users):
        with scratch():
            trainings.append(_training(bench, strategy, scene != "noise unknown", user))
    loss_db, used, is_warned, seconds = np.array(trainings).T
    is_short = loss_db > 3
    columns = (
        f"{strategy} | {array} | {scene} | {users} users",
        f"{used.mean():.1f} readings, at most {used.max():.0f}",
        f"gain {np.mean(10 ** (-loss_db / 10)):.3f}",
        f"{is_short.sum()} are 3 dB short, {is_warned[is_short].sum():.0f} with a warning",
        f"{is_warned[loss_db < 1].sum():.0f} within 1 dB have a warning",
        f"{seconds.mean():.2f} s | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB",
    )
    return " | ".join(columns)


ARRAYS = ("1024", "4096", "16384", "surface alone", "surface with a direct path")
ROWS = [
    *(
        ("adaptive", array, scene)
        for scene in ("noise given", "noise unknown", "second path")
        for array in ARRAYS
    ),
    *(("hierarchical", array, "noise given") for array in ARRAYS[:4]),
]

if __name__ == "__main__":
    for row in ROWS:
        if all(word in " ".join(row) for word in sys.argv[2:]):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(_row, *row, int(sys.argv[1] if sys.argv[1:] else 200)).result(), flush=True)
