"""Tracking, on the simulator's own clock. `python -m benchmarks.tracking [PART ...]`"""

import json
import sys
import time

import joblib
import numpy as np

import nfhil
from benchmarks.common import scratch
from nfhil.bench.load import Bench, load_bench
from nfhil.bench.save import save_bench
from nfhil.cli.compare import study_table
from nfhil.engine.following import follow
from nfhil.sim.direct_rig import READING_S, DirectRig
from nfhil.sim.lab import seeded_channel
from nfhil.sim.walk import Walk
from nfhil.strategies.protocol import Aim
from nfhil.strategies.tracker import tracking
from nfhil.watch.state import RunView


def _bench(**simulation: object) -> Bench:
    return load_bench("lab64").changed(
        simulation={"link": "direct", "speed_m_s": 0.5, "still_s": 2} | simulation
    )


def _followed(bench: Bench, seed: int, seconds: float) -> np.ndarray:
    """For each beam: its loss, whether the path was blocked, and whether the tracker was in lock."""
    start = seeded_channel(bench, seed)
    walk = Walk(bench, start, seed)
    rig, log = DirectRig(start, seed, walk, bench.settings.simulation.delay_s), []

    def note(aim: Aim, now_s: float) -> bool:
        loss_db = walk.channel(now_s + READING_S).loss_db(aim.beam.weights[0], bench.array)
        log.append((loss_db, walk.is_blocked(now_s), aim.state == "locked"))
        return now_s < seconds

    for _ in follow(tracking(bench.task(seed)), rig, note):
        pass
    return np.array(log)


def speed() -> None:
    with scratch() as folder:
        save_bench(_bench(), folder / "bench.toml")
        strategies = ["track", "adaptive", "hierarchical"]
        print(
            study_table(
                nfhil.compare(
                    folder / "bench.toml",
                    strategies=strategies,
                    speed_m_s=[0.05, 0.25, 0.5, 1],
                    budget=24,
                    trials=8,
                )
            )
        )


def blockage() -> None:
    bench, waits_s = _bench(blockage={"on_s": 1, "period_s": 4}), []
    for log in joblib.Parallel(-1)(joblib.delayed(_followed)(bench, seed, 21) for seed in range(12)):
        is_back = np.convolve(log[:, 0] < 3, np.ones(8), "valid") == 8  # for a fifth of a second
        for end in np.flatnonzero(np.diff(log[:, 1]) < 0) + 1:
            waits_s.append(np.append(np.flatnonzero(is_back[end:]), np.inf)[0] * READING_S)
    print(
        f"Back within 3 dB after {len(waits_s)} blockages: median {np.median(waits_s):.2f} s, worst "
        f"{max(waits_s):.2f} s"
    )


def endurance() -> None:
    for log in joblib.Parallel(-1)(joblib.delayed(_followed)(_bench(), seed, 603) for seed in range(2)):
        losses_db, _, is_locked = log[int(log[:, 2].argmax()) :].T
        print(
            f"Ten minutes: gain {np.mean(10 ** (-losses_db / 10)):.3f}, {(np.diff(is_locked) < 0).sum()} "
            f"losses of lock"
        )


def watch() -> None:
    with scratch() as folder:
        run = nfhil.train(
            "lab64", measure=lambda weights: abs(weights.sum()) ** 2, out=folder / "run"
        ).run_dir
        lines = [line for line in (run / "journal.jsonl").read_text().splitlines(True) if '"reading"' in line]
        (run / "journal.jsonl").write_text("".join(lines[n % len(lines)] for n in range(100_000)))
        view = RunView(run)
        for title, at in (("first", None), ("later", None), ("replayed", 50_000)):
            began_s, size = time.perf_counter(), len(json.dumps(view.state(at)))
            print(f"100,000 readings, {title} view: {time.perf_counter() - began_s:.3f} s, {size // 1000} kB")


if __name__ == "__main__":
    for part in (speed, blockage, endurance, watch):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
