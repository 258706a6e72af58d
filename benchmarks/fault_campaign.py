"""Seeded runs over the real drivers, with random faults.

`python -m benchmarks.fault_campaign [RUNS [FIRST_SEED]] [--no-gating]`. The last reads each window as soon as
the board has acknowledged, to show that the campaign can fail.
"""

import itertools
import json
import signal
import sys
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import joblib
import numpy as np
from typer.testing import CliRunner

import nfhil
from benchmarks.common import scratch
from benchmarks.scenes import PASSING, Scene, draw_scene
from benchmarks.witness import Witness
from nfhil.acquire.stream.survey import Timing
from nfhil.cli import app
from nfhil.sim.channel import moved
from nfhil.sim.emulator import serve
from nfhil.sim.lab import VirtualLab, seeded_channel

UNSEEN = "right, with a stuck bit that no read-back could show"
ACCEPTABLE = ("right", UNSEEN, "clear error", "wrong, with a warning")
_PATIENCE_S = 180
_AT_ONCE = 7  # the runs mostly wait
_READINGS_TO_RECOVER = 60
_WARNING_OF = {"clipping": "clips", "drift": "drift"}
_LIKE_A_BLOCKAGE = {"frozen-beam", "stale-meter"}  # in mid-track; they spoil each reading from then on


class Verdict(NamedTuple):
    kind: str
    detail: str = ""
    struck: frozenset[str] = frozenset()
    readings: int = 0

    @property
    def is_survivable(self) -> bool:
        return self.struck <= set(PASSING)


class _Hang(BaseException):
    pass


@contextmanager
def _within(seconds: int) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise _Hang

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def without_gating() -> Any:
    return mock.patch.object(Timing, "window_start_s", lambda _, latch: latch.acknowledged_s)


def one_run(seed: int, folder: Path, *, gated: bool = True) -> Verdict:
    scene, bench, out = draw_scene(seed, folder), folder / f"{seed}.toml", folder / str(seed)
    with serve(scene.bench, seed, None, bench) as served, Witness(served.lab) as witness:
        lab, runner = served.lab, CliRunner()
        if scene.is_used:
            runner.invoke(app, ["train", str(bench), "--strategy", "adaptive", "--out", f"{out}-before"])
        lab.faults.schedule = {name: [lab.faults.beams + at[0]] for name, at in scene.faults.items()}
        try:
            with _within(_PATIENCE_S), nullcontext() if gated else without_gating():
                done = runner.invoke(app, scene.arguments(bench, out))
        except _Hang:
            return Verdict("hang", traceback.format_exc(), frozenset(lab.faults.struck))
        loss_db, struck = lab.loss_db(), frozenset(lab.faults.struck)
    if done.exit_code not in (0, 1) or not isinstance(done.exception, SystemExit | None):
        return Verdict("traceback", done.stderr + "".join(traceback.format_exception(*done.exc_info)), struck)
    result = json.loads(done.stdout)
    if scene.job == "check":
        return Verdict(*_judged_check(scene, result), struck)
    run = nfhil.load_run(out)
    # The readings of a run that failed are judged too, if a resumed one would build on them.
    if done.exit_code and (scene.command[0] == "track" or run.events[-1].get("readings_void")):
        return Verdict("clear error", result["error"], struck)
    return Verdict(*_judged(scene, lab, witness, run, result, loss_db), struck, len(run.powers))


def _judged_check(scene: Scene, result: dict[str, Any]) -> tuple[str, str]:
    """It has no journal, so only what it says of the wiring is judged."""
    steps = {step["step"]: step for step in result.get("checks", ())}
    if "wiring" not in steps or steps["wiring"]["status"] == "skipped":
        return "clear error", str([step["detail"] for step in steps.values() if step["status"] == "failed"])
    truth, wiring = scene.bench.settings.simulation, steps["wiring"]
    is_miswired, is_named = bool(truth.phase_sign or truth.chip_order), "Another wiring" in wiring["detail"]
    if wiring["status"] == "failed" and not is_named:
        return "clear error", wiring["detail"]
    if is_named:
        lines = ("phase_sign" in wiring["remedy"], "chip_order" in wiring["remedy"])
        is_right = is_miswired and lines == (bool(truth.phase_sign), bool(truth.chip_order))
        return "right" if is_right else "wrong", wiring["detail"]
    if is_miswired:
        return "wrong, with a warning" if wiring["status"] == "warning" else "wrong", wiring["detail"]
    return "right", wiring["detail"]


def _judged(
    scene: Scene, lab: VirtualLab, witness: Witness, run: nfhil.Run, result: dict[str, Any], loss_db: float
) -> tuple[str, str]:
    struck, wrong = lab.faults.struck, witness.misread(run)
    warnings = " ".join(result.get("warnings", ()))
    ended_lost = "ended in an outage" in warnings
    is_unknowable = "stuck-bit" in struck and not scene.bench.profile.read_back
    is_refuted = ended_lost or "tile-silent" in result.get("warning_codes", ())
    is_unknowable |= is_refuted and bool(struck & _LIKE_A_BLOCKAGE)
    if wrong and not is_unknowable:
        return "misread", f"{len(wrong)} from {wrong[0]}. {result.get('error', '')}"
    if "error" in result:
        return "clear error", result["error"]
    if scene.command[0] == "track":
        loss_db = float(np.median(_closing_losses_db(witness, run)[:20]))
    shortfall = shortfall_of(scene, lab, result, loss_db)
    if wrong and is_refuted:
        return "wrong, with a warning", warnings
    if not shortfall:
        return UNSEEN if wrong else "right", warnings
    is_warned = any(word in warnings for fault, word in _WARNING_OF.items() if fault in struck)
    is_warned |= bool({"track-misfit", "fading"} & set(result["warning_codes"]))
    if ended_lost:  # after a passing fault, only while there has been no time to find the receiver again
        is_warned |= (
            not struck <= set(PASSING) or len(_closing_losses_db(witness, run)) <= _READINGS_TO_RECOVER
        )
    return "wrong, with a warning" if is_warned else "wrong", f"{shortfall}. {warnings}"


def _closing_losses_db(witness: Witness, run: nfhil.Run) -> list[float]:
    """Of a track's readings since its state last changed, the last one first."""
    backwards = list(zip(run.stages, witness.losses_db(run), strict=True))[::-1]
    _, closing = next(itertools.groupby(backwards, key=lambda reading: reading[0]))
    return [loss_db for _, loss_db in closing]


def shortfall_of(scene: Scene, lab: VirtualLab, result: dict[str, Any], loss_db: float) -> str:
    """In words; empty if the result is right. `loss_db` is that of the beam that was left on the board."""
    if scene.command[0] == "calibrate":
        bench = scene.bench.changed(array={"calibration": result["calibration"]})
        users = [seeded_channel(bench, user) for user in range(20)]
        loss_db = max(
            user.loss_db(user.formed(bench.array.focus(user.position.point))[0], bench.array)
            for user in users
        )
    if (beam := scene.scanned) is not None:
        places = [nfhil.Position(point["angle_deg"], point["range_m"]) for point in result["points"]]
        true = np.sqrt([moved(scene.bench, lab.air.channel, place).power(beam) for place in places])
        found = 10 ** (np.array([point["power_db"] for point in result["points"]]) / 20)
        error = abs(found / found.max() - true / true.max()).max()
        return f"{error:.2f} of the peak" if error > 0.05 else ""
    if scene.command[0] == "experiment":
        errors = [row["angle_error_deg"] for row in result["results"]]
        allowed_deg = 1 if scene.board == "stored beams" else 0.5  # those are 1.5 degrees apart
        return f"{errors} degrees" if None in errors or max(map(abs, errors)) > allowed_deg else ""
    return f"{loss_db:.1f} dB" if loss_db > (3 if scene.command[0] == "track" else 1) else ""


def main(runs: int = 1000, first: int = 0, *, gated: bool = True) -> None:
    tally: Counter[tuple[str, str]] = Counter()
    kinds: Counter[str] = Counter()
    seeds = itertools.count(first)
    with scratch() as folder, joblib.Parallel(_AT_ONCE, return_as="generator") as parallel:
        while batch := list(itertools.islice(seeds, max(runs - tally.total(), 0))):
            jobs = (joblib.delayed(one_run)(seed, folder, gated=gated) for seed in batch)
            for seed, verdict in zip(batch, parallel(jobs), strict=True):
                scene = draw_scene(seed, folder)
                if verdict.struck or verdict.kind not in ACCEPTABLE:
                    tally[
                        "passing faults only" if verdict.is_survivable else "a lasting fault", verdict.kind
                    ] += 1
                    kinds.update([scene.job, scene.board, scene.reader, *["used before"] * scene.is_used])
                    kinds.update({"faults struck": len(verdict.struck), "readings judged": verdict.readings})
                print(seed, *scene[1:4], sorted(verdict.struck), *verdict[:2], flush=True)
    for (group, kind), count in sorted(tally.items()):
        print(f"{group}: {kind}: {count}")
    print(dict(kinds))
    sys.exit(any(kind not in ACCEPTABLE for _, kind in tally))


if __name__ == "__main__":
    numbers = (int(word) for word in sys.argv[1:] if word.isdigit())
    main(*numbers, gated="--no-gating" not in sys.argv)
