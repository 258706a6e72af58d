"""Kills at random moments, and one very long run. `python -m benchmarks.endurance`"""

import json
import subprocess
import time
from pathlib import Path

import joblib
import numpy as np

import nfhil
from benchmarks.common import NFHIL, cost_of, scratch, variant
from nfhil.bench.load import load_bench
from nfhil.sim.emulator import serve

KILLS = 50


def _kill_and_resume(seed: int, folder: Path) -> tuple[int, bool, float]:
    """How many readings there were at the kill, whether all are still there, and the final loss in dB."""
    rng, bench, out = np.random.default_rng(seed), folder / f"{seed}.toml", folder / str(seed)
    strategy = str(rng.choice(["hierarchical", "adaptive", "exhaustive"]))
    with serve(load_bench("lab64"), seed, None, bench) as served:
        command = [*NFHIL, "train", str(bench), "--strategy", strategy, "--out", str(out)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while not (out / "run.json").exists():
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 5))
            process.kill()
        recorded = nfhil.load_run(out).powers.tolist()
        subprocess.run([*NFHIL, "train", "--resume", str(out)], capture_output=True, check=True)
        return (
            len(recorded),
            nfhil.load_run(out).powers[: len(recorded)].tolist() == recorded,
            served.lab.loss_db(),
        )


def kills(folder: Path) -> None:
    outcomes = joblib.Parallel(3)(joblib.delayed(_kill_and_resume)(seed, folder) for seed in range(KILLS))
    counts, kept, losses = zip(*outcomes, strict=True)
    print(f"{KILLS} kills after {min(counts)} to {max(counts)} readings, {counts.count(0)} before the first")
    print(f"all resumed; {sum(kept)} kept every reading; worst loss {max(losses):.2f} dB")


def long_runs(folder: Path) -> None:
    for angles in (2000, 10_000, 20_000):
        bench = variant(folder, "lab64", training={"grid": [angles, 10]}, simulation={"link": "direct"})
        cost = cost_of(*NFHIL, "train", bench, "--strategy", "exhaustive", "--json")
        print(f"{json.loads(cost.output)['measurements']:,} measurements: {cost}")


if __name__ == "__main__":
    with scratch() as scratch_folder:
        long_runs(scratch_folder)
        kills(scratch_folder)
