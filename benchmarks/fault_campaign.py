"""Seeded trainings over the real drivers with random faults. `python -m benchmarks.fault_campaign [RUNS]`"""

import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple, get_args

import joblib
import numpy as np

import nfhil
from benchmarks.common import NFHIL, scratch
from nfhil.bench.load import Bench, load_bench
from nfhil.bench.simulation_settings import FaultName
from nfhil.sim.emulator import serve
from nfhil.sim.lab import VirtualLab

LASTING = (
    "silent-board",
    "stuck-bit",
    "frozen-beam",
    "silent-radio",
    "no-signal",
    "nan",
    "clipping",
    "drift",
)
PASSING = tuple(name for name in get_args(FaultName) if name not in LASTING and "meter" not in name)
ACCEPTABLE = ("right beam", "clear error", "weaker beam, with a warning")
_BOARDS = (
    ("lab64", "text-serial", "socket"),
    ("lab64", "text-serial", "pty"),
    ("lab64", "scpi-generic", "visa-socket"),
    ("lab64", "text-serial", "visa-serial"),
    ("lab64", "nfhil-binary", "socket"),
    ("lab64", "maps-010164", "pty"),
    ("opensource-ris", "opensource-ris", "pty"),
    ("cn0566", "adar1000", "socket"),
)


class Verdict(NamedTuple):
    kind: str
    faults: dict[str, list[int]]
    detail: str

    @property
    def is_survivable(self) -> bool:
        return set(self.faults) <= set(PASSING)


def _draw_bench(rng: np.random.Generator) -> Bench:
    name, profile, link = _BOARDS[rng.integers(len(_BOARDS))]
    names = [*rng.choice(PASSING, rng.integers(1, 4)), *rng.choice(LASTING, int(rng.random() < 0.3))]
    faults = {str(fault): [int(rng.integers(1, 75))] for fault in names}
    receiver: dict[str, Any] = {"address": "tcp://127.0.0.1:1", "sample_rate_hz": 200_000}
    receiver |= {
        "socket": str(rng.choice(["sub", "sub", "pull", "req"])),
        "pass_tags": bool(rng.random() < 0.7),
    }
    receiver["vector_length"] = 2 if name == "cn0566" else 1
    simulation = {
        "profile": profile,
        "link": link,
        "faults": faults,
        "delay_s": rng.choice([0, 0.02, 0.07]).item(),
    }
    return load_bench(name).changed(simulation=simulation, receiver=receiver)


def misread(run: nfhil.Run, lab: VirtualLab) -> int:
    """How many readings are not their own beam's, to within 3% of the strongest amplitude."""
    channel, found = lab.air.channel, np.sqrt(run.powers) / lab.sampler.scale
    lowest = np.sqrt(channel.power(run.weights))
    highest = np.sqrt(lowest**2 + channel.noise_power)  # a reading holds some of the noise, or all
    return int((np.maximum(lowest - found, found - highest) > 0.03 * highest.max()).sum())


def one_run(seed: int, folder: Path) -> Verdict:
    rng = np.random.default_rng(seed)
    bench, path, out = _draw_bench(rng), folder / f"{seed}.toml", folder / str(seed)
    faults = {str(name): moments for name, moments in bench.settings.simulation.faults.items()}
    arguments = [
        "train",
        str(path),
        "--out",
        str(out),
        "--strategy",
        str(rng.choice(["hierarchical", "adaptive"])),
    ]
    with serve(bench, seed, None, path) as served:
        try:
            done = subprocess.run([*NFHIL, *arguments], capture_output=True, text=True, timeout=120)
        except subprocess.TimeoutExpired:
            return Verdict("hang", faults, "")
        loss_db = served.lab.loss_db()
    if "Traceback" in done.stderr or done.returncode not in (0, 1):
        return Verdict("traceback", faults, done.stderr)
    if done.returncode:
        return Verdict("clear error", faults, done.stderr[done.stderr.index("Error: ") :].splitlines()[0])
    if not set(faults) & set(LASTING) and (count := misread(nfhil.load_run(out), served.lab)):
        return Verdict("misread", faults, f"{count} readings")
    if loss_db <= 1:
        return Verdict("right beam", faults, "")
    is_warned = "Warning: The receiver clips" in done.stderr or "drifted" in done.stderr
    return Verdict("weaker beam, with a warning" if is_warned else "wrong beam", faults, f"{loss_db:.1f} dB")


def main(runs: int = 300, first: int = 0) -> None:
    tally: Counter[tuple[str, str]] = Counter()
    seeds = range(first, first + runs)
    with scratch() as folder:
        verdicts = joblib.Parallel(3, return_as="generator")(
            joblib.delayed(one_run)(seed, folder) for seed in seeds
        )
        for seed, verdict in zip(seeds, verdicts, strict=True):
            tally[
                "passing faults only" if verdict.is_survivable else "with a lasting fault", verdict.kind
            ] += 1
            if verdict.kind != "right beam":
                print(seed, *verdict, flush=True)
    for (group, kind), count in sorted(tally.items()):
        print(f"{group}: {kind}: {count}")
    sys.exit(any(kind not in ACCEPTABLE for _, kind in tally))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
