"""Kills in mid-run, each with a resume; and very long runs. `python -m benchmarks.endurance [KILLS]`"""

import itertools
import json
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import joblib
import numpy as np

import nfhil
from benchmarks.common import NFHIL, cost_of, scratch, variant
from benchmarks.fault_campaign import shortfall_of
from benchmarks.scenes import draw_scene
from nfhil.sim.emulator import serve
from nfhil.store.tables import finished_steps


def _kill_and_resume(seed: int, folder: Path) -> tuple[str, int] | None:
    """How it went, and how many readings stood at the kill. None if the run had none yet, or had ended."""
    scene, rng = draw_scene(seed, folder), np.random.default_rng(seed)
    bench, out = folder / f"{seed}.toml", folder / str(seed)
    if (command := scene.command[0]) in ("track", "check"):  # it has nothing to go on from
        return None
    with serve(scene.bench, seed, None, bench) as served:
        if scene.is_used:
            subprocess.run([*NFHIL, "train", str(bench), "--out", f"{out}-before"], capture_output=True)
        started = [*NFHIL, *scene.arguments(bench, out)]
        with subprocess.Popen(started, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            wanted = rng.integers(1, {"train": 20, "scan": 4, "experiment": 40, "calibrate": 80}[command] + 1)
            wanted *= {"hierarchical": 2, "several spots": 5}.get(scene.job, 1)
            while process.poll() is None and _journalled(out) < wanted:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.05))
            process.kill()
        before = nfhil.load_run(out)
        if before.status != "unfinished" or not len(before.powers):
            return None
        lines = (out / "journal.jsonl").read_bytes().rpartition(b"\n")[0]
        done = subprocess.run(
            [*NFHIL, command, "--resume", str(out), "--json"], capture_output=True, text=True
        )
        loss_db = served.lab.loss_db()
    if done.returncode:
        return f"failed: {done.stderr[-300:]}", len(before.powers)
    after, result = nfhil.load_run(out), json.loads(done.stdout)
    steps = finished_steps(before.events)
    if shortfall := shortfall_of(scene, served.lab, result, loss_db):
        return f"wrong: {shortfall}", len(before.powers)
    if (
        not (out / "journal.jsonl").read_bytes().startswith(lines)
        or finished_steps(after.events)[: len(steps)] != steps
    ):
        return "lost data", len(before.powers)
    stand = command != "train" or np.array_equal(after.powers[: len(before.powers)], before.powers)
    return "right" if stand else f"right, but started afresh: {result['warnings']}", len(before.powers)


def _journalled(run: Path) -> int:
    journal = run / "journal.jsonl"
    return journal.read_bytes().count(b'"reading"') if journal.exists() else 0


def kills(folder: Path, count: int = 200) -> None:
    outcomes: list[tuple[str, int]] = []
    seeds = itertools.count()
    while batch := list(itertools.islice(seeds, count - len(outcomes))):
        jobs = (joblib.delayed(_kill_and_resume)(seed, folder) for seed in batch)
        for seed, outcome in zip(batch, joblib.Parallel(4, return_as="generator")(jobs), strict=True):
            outcomes += [outcome] if outcome else []
            print(seed, outcome, flush=True)
    verdicts, counts = zip(*outcomes, strict=True)
    print(f"{len(outcomes)} kills after {min(counts)} to {max(counts)} readings")
    print(dict(Counter(verdict.partition(":")[0] for verdict in verdicts)))


def long_runs(folder: Path) -> None:
    for angles in (2000, 10_000):
        bench = variant(folder, "lab64", training={"grid": [angles, 10]}, simulation={"link": "direct"})
        cost = cost_of(*NFHIL, "train", bench, "--strategy", "exhaustive", "--json")
        print(f"{json.loads(cost.output)['measurements']:,} measurements: {cost}")


if __name__ == "__main__":
    with scratch() as scratch_folder:
        long_runs(scratch_folder)
        kills(scratch_folder, *map(int, sys.argv[1:]))
