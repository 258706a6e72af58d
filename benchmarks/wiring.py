"""Bringing an array up: python -m benchmarks.wiring [miswired | sound | surface] [COUNT] [FIRST_SEED]"""

import sys
import time
from collections import Counter
from contextlib import chdir
from typing import Any

import numpy as np

import nfhil
from benchmarks.common import scratch
from nfhil.bench.load import load_bench
from nfhil.sim.channel import draw_channel, moved

Tables = dict[str, dict[str, Any]]

LINE: Tables = {
    "array": {"elements": 64, "frequency_hz": 28e9, "phase_bits": 6},
    "region": {"angle_deg": [-60, 60], "range_m": [1.0, 6.0]},
}
SHORT_LINE: Tables = {
    "array": {"elements": 16, "frequency_hz": 28e9, "phase_bits": 4},
    "region": {"angle_deg": [-50, 50], "range_m": [0.2, 1.0]},
}
PLANAR: Tables = {
    "array": {"elements": [8, 8], "frequency_hz": 28e9, "phase_bits": 6},
    "region": {"angle_deg": [-45, 45], "elevation_deg": [-30, 30], "range_m": [0.3, 3.0]},
}
SURFACE: Tables = {
    "array": {"elements": [32, 32], "frequency_hz": 28e9, "phase_bits": 1, "feed_m": [-0.1, 0, 0.25]},
    "region": {"angle_deg": [-10, 50], "elevation_deg": [-20, 20], "range_m": [0.5, 2.0]},
}
SHUFFLED = np.random.default_rng(0).permutation(64).tolist()
FLAWS: dict[str, tuple[Tables, dict[str, Any]]] = {
    "opposite sign": (LINE, {"phase_sign": "advance"}),
    "chips of four": (LINE, {"chip_order": [2, 3, 0, 1]}),
    "random order, opposite sign": (LINE, {"channel_of_element": SHUFFLED, "phase_sign": "advance"}),
    "8 x 8, serpentine": (PLANAR, {"wiring": "serpentine"}),
    "lossy states": (LINE, {"state_span_deg": 300, "state_loss_db": 9}),
    "compression": (LINE, {"compression_db": 4}),
}


def steering_loss_db(tables: Tables, at: Any, seed: int) -> tuple[float, int, float]:
    """After one calibration: the worst loss at 20 other places, its readings, and its computing time."""
    start_s = time.process_time()
    readings = nfhil.calibrate(tables, at=at, out="cal.json", seed=seed).measurements
    seconds, bench, rng = (
        time.process_time() - start_s,
        load_bench(tables, "cal.json"),
        np.random.default_rng(seed),
    )
    channels = [draw_channel(bench, rng) for _ in range(20)]
    losses_db = [
        each.loss_db(each.formed(bench.array.focus(each.position.point))[0], bench.array) for each in channels
    ]
    return max(losses_db), readings, seconds


def report(name: str, tables: Tables, truth: dict[str, Any], at: Any, seeds: range) -> None:
    rows = [
        steering_loss_db(tables | {"simulation": truth | {"link": "direct", "hardware_seed": seed}}, at, seed)
        for seed in seeds
    ]
    loss_db, readings, seconds = np.transpose(rows)
    print(
        f"{name}: worst {loss_db.max():.2f} dB, {readings.mean():,.0f} readings, {seconds.mean():.1f} s",
        flush=True,
    )


class SoundLab:
    """A rightly wired array, with its board, meter and positioner. Three rooms in four have reflections."""

    def __init__(self, seed: int) -> None:
        self._rng = rng = np.random.default_rng(seed)
        self.tables = [LINE, SHORT_LINE, PLANAR][seed % 3]
        room = {
            "reflections": [0, 1, 3, 10][seed % 4],
            "reflected_share": rng.uniform(0.1, 0.5),
            "snr_db": rng.uniform(7, 25),
            "phase_error_deg": rng.choice([0, 0, 30, 60, 180]).item(),
            "hardware_seed": seed,
        }
        self._bench = load_bench(self.tables | {"simulation": room})
        self._start = self._channel = draw_channel(self._bench, rng)
        self.place = self._start.position

    def set_codes(self, codes: np.ndarray) -> None:
        self._weights = self._bench.array.shifter.states[codes] / np.sqrt(len(codes))

    def read_power(self) -> float:
        return float(self._channel.read(self._weights[None], self._rng)[0])

    def move_to(self, angle_deg: float, range_m: float, elevation_deg: float = 0.0) -> None:
        self._channel = moved(self._bench, self._start, nfhil.Position(angle_deg, range_m, elevation_deg))


def outcome_of(job: str, seed: int) -> str:
    lab = SoundLab(seed)
    devices: dict[str, Any] = {"board": lab, "meter": lab}
    try:
        if job == "check":
            steps = nfhil.check(lab.tables, at=lab.place, **devices)["checks"]
            status = next(step["status"] for step in steps if step["step"] == "wiring")
            return {"failed": "NAMED", "skipped": "refused"}.get(status, "not named")
        if job == "one spot":
            result = nfhil.calibrate(lab.tables, at=lab.place, out="cal.json", **devices)
        elif job == "several spots":
            result = nfhil.calibrate(lab.tables, at="auto", out="cal.json", positioner=lab, **devices)
        else:
            result = nfhil.train(lab.tables, strategy=job, budget=96, **devices)
    except nfhil.SignalError as error:
        return "NAMED" if "not wired as" in error.cause else "refused"
    if "wiring-doubtful" in result.warning_codes:
        return "doubted"
    return "NAMED" if {"miswired", "wiring-mended"} & set(result.warning_codes) else "not named"


def main(part: str = "miswired", count: str = "10", first: str = "0", *jobs: str) -> None:
    seeds = range(int(first), int(first) + int(count))
    if part == "miswired":
        for name, (tables, flaw) in FLAWS.items():
            report(name, tables, flaw | {"snr_db": 7, "phase_error_deg": 180}, "auto", seeds)
    elif part == "surface":
        report("32 x 32, one bit", SURFACE, {"snr_db": 0, "phase_error_deg": 60}, (25, 5, 1), seeds)
    else:
        for job in jobs or ("check", "hierarchical", "adaptive", "one spot", "several spots"):
            outcomes = {seed: outcome_of(job, seed) for seed in seeds}
            named = [seed for seed, outcome in outcomes.items() if outcome == "NAMED"]
            print(f"{job}: {dict(Counter(outcomes.values()))}", *named, flush=True)


if __name__ == "__main__":
    with scratch() as folder, chdir(folder):
        main(*sys.argv[1:])
