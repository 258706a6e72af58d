"""Training, calibrating and comparing, and a bench that a script drives itself."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from nfhil.acquire.function_rig import Measure
from nfhil.api.choices import BoardChoice, MeterChoice, require_no_settings, with_simulation
from nfhil.bench.load import PathLike, load_bench
from nfhil.bench.places import Place, position_of
from nfhil.engine.equipment import Equipment
from nfhil.engine.execute import SearchJob, execute
from nfhil.engine.jobs import calibration_job, resumed_job, training_job
from nfhil.engine.recorder import Observer
from nfhil.engine.session import Session, open_session
from nfhil.store.result import Result
from nfhil.store.run import read_result
from nfhil.strategies.protocol import Strategy

DEFAULT_BENCH = "lab64"
DEFAULT_STRATEGY = "hierarchical"


def train(
    bench: PathLike | None = None,
    *,
    strategy: str | Strategy | None = None,
    budget: int | None = None,
    calibration: PathLike | None = None,
    codebook: PathLike | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    measure: Measure | None = None,
    noise_power: float | None = None,
    simulate: bool = False,
    resume: PathLike | None = None,
    progress: Observer | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
) -> Result:
    """Find the best beam, and leave it on the board.

    `bench` is a TOML file or a shipped bench's name; the defaults are lab64, hierarchical and seed 0.
    `board` and `meter` each take the place of one of the bench's devices.
    `measure(weights)` takes the place of both: it gets realisable weights (N,), and returns
    linear power on any scale, which `noise_power` shares. Such a call writes a run folder only if given
    `out`, and with no clear signal it returns its best guess with the doubt in `warnings`.
    `simulate` runs a real bench's settings against the virtual bench. `resume` finishes the run in that
    folder; `bench` may then say where the devices are now.
    """
    plan: dict[str, Any] = {"budget": budget, "noise_power": noise_power}
    own = Equipment(measure=measure, board=board, meter=meter)
    if resume is None:
        loaded = load_bench(
            DEFAULT_BENCH if bench is None else bench, calibration, codebook, drivers=own.drivers
        )
        chosen = DEFAULT_STRATEGY if strategy is None else strategy
        return _execute(
            training_job(loaded, chosen, measure, out, simulate, seed=seed or 0, **plan), own, progress
        )
    fixed = {**plan, "seed": seed, "calibration": calibration, "codebook": codebook, "out": out}
    job = resumed_job(Path(resume), bench, strategy, own)
    given = fixed | {"simulate": simulate or None}
    require_no_settings(
        **{name: value for name, value in given.items() if value != getattr(job.plan, name, None)}
    )
    if finished := read_result(Path(resume)):
        finished.warnings.append("This run was already complete, so the board was not touched.")
    return finished or _execute(job, own, progress)


def calibrate(
    bench: PathLike,
    *,
    at: Place,
    out: PathLike,
    budget: int | None = None,
    seed: int = 0,
    run_dir: PathLike | None = None,
    measure: Measure | None = None,
    simulate: bool = False,
    progress: Observer | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
) -> Result:
    """Learn each element's error with the receiver `at` a known spot, and write it to the file `out`.

    A fit that fails its check raises `SignalError`, and leaves any earlier file as it was.
    """
    own = Equipment(measure=measure, board=board, meter=meter)
    loaded = load_bench(bench, uncalibrated=True, drivers=own.drivers)
    job = calibration_job(loaded, at, out, measure, run_dir, simulate, seed=seed, budget=budget)
    return _execute(job, own, progress)


def _execute(job: SearchJob, own: Equipment, progress: Observer | None) -> Result:
    if job.plan.source == "simulation":
        own = with_simulation(own, job.bench, True, job.plan.seed, job.spot)
    return execute(job, own, progress)


def compare(
    bench: PathLike,
    *,
    strategies: Sequence[str | Strategy],
    trials: int = 200,
    seed: int = 0,
    calibration: PathLike | None = None,
    known_noise: bool = False,
    jobs: int | None = None,
    snr_db: float | Sequence[float] | None = None,
    distance_m: float | Sequence[float] | None = None,
    budget: int | Sequence[int] | None = None,
    bits: int | Sequence[int] | None = None,
    rf_chains: int | Sequence[int] | None = None,
    speed_m_s: float | Sequence[float] | None = None,
) -> list[dict[str, Any]]:
    """A Monte Carlo study in simulation: a row for each strategy at each combination of the swept values.

    It runs on joblib, so `joblib.parallel_config(backend="dask")` around the call sends it to a cluster.
    """
    from nfhil.study.compare import run_study
    from nfhil.study.settings import Condition, study_of

    swept = Condition.named(snr_db, distance_m, budget, bits, rf_chains, speed_m_s)
    study = study_of(trials=trials, seed=seed, known_noise=known_noise, **swept)
    return run_study(load_bench(bench, calibration), strategies, study, jobs)


def open_bench(
    bench: PathLike = DEFAULT_BENCH,
    *,
    calibration: PathLike | None = None,
    simulate: bool = False,
    seed: int = 0,
    at: Place | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
) -> AbstractContextManager[Session]:
    """Open the devices for a `with` block. An exception in it parks the board; otherwise the beam stays.

    `seed` or `at` places a simulated receiver.
    """
    own = Equipment(board=board, meter=meter)
    loaded = load_bench(bench, calibration, drivers=own.drivers)
    spot = None if at is None else position_of(at, loaded.array.geometry)
    return open_session(loaded, with_simulation(own, loaded, simulate, seed, spot))
