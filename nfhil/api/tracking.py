"""Keeping the beam on a moving receiver."""

from dataclasses import replace
from pathlib import Path

from nfhil.api.choices import BoardChoice, MeterChoice, with_simulation
from nfhil.bench.load import PathLike, load_bench
from nfhil.engine.equipment import Equipment
from nfhil.engine.jobs import new_plan
from nfhil.engine.recorder import Observer
from nfhil.engine.running import Job
from nfhil.engine.tracking import Tracking
from nfhil.store.tables import TrackResult

_WALKING_M_S = 0.3


def track(
    bench: PathLike = "lab64",
    *,
    seconds: float | None = None,
    calibration: PathLike | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    simulate: bool = False,
    progress: Observer | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
) -> TrackResult:
    """Find the receiver, and then follow it for `seconds`; or until Ctrl-C, which then counts as the end.

    A simulated receiver wanders, at the bench's `simulation.speed_m_s` or else at a slow walk.
    """
    own = Equipment(board=board, meter=meter)
    loaded = load_bench(bench, calibration, drivers=own.drivers)
    plan = new_plan(loaded, None, simulate, strategy="track", seed=seed, seconds=seconds)
    if plan.source == "simulation" and loaded.settings.simulation.speed_m_s is None:
        walking = loaded.changed(simulation={"speed_m_s": _WALKING_M_S, "still_s": 3.0})
        loaded = replace(loaded, settings=walking.settings)
    job = Job(bench=loaded, plan=plan, folder=Path(out) if out else None)
    return Tracking(job, with_simulation(own, loaded, simulate, seed), progress).run()
