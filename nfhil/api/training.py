"""Training, calibrating and comparing, and a bench that a script drives itself."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from nfhil.acquire.rig import Measure
from nfhil.api.choices import (
    BoardChoice,
    MeterChoice,
    PositionerChoice,
    require_no_settings,
    run_job,
    with_simulation,
)
from nfhil.bench.load import BenchLike, PathLike, load_bench
from nfhil.bench.places import Place, position_of
from nfhil.campaign.spots import Spots, planned_spots
from nfhil.codebook.stored import require_elements
from nfhil.engine.equipment import Equipment
from nfhil.engine.job import JobSpec, Observer
from nfhil.engine.planning import new_spec, resumed_spec, strategies_of
from nfhil.engine.search import Training
from nfhil.engine.session import Session, open_session
from nfhil.errors import InputError
from nfhil.store.result import Result
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import find_strategy, strategy_name
from nfhil.strategies.stored.searches import suited_to

DEFAULT_BENCH = "lab64"
DEFAULT_STRATEGY = "hierarchical"


def train(
    bench: BenchLike | None = None,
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
    positioner: PositionerChoice = None,
) -> Result:
    """Find the best beam, and leave it on the board.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables. Default:
            "lab64", which is virtual.
        strategy: A strategy's name, "module:function", or a generator function that takes a `Task`.
            Default: "hierarchical".
        budget: The most measurements to use. Default: as many as the strategy wants.
        calibration: A file from `calibrate`, or a CSV or a folder of Touchstone files to import, in
            place of the bench's.
        codebook: A file from `nfhil design`, in place of the bench's.
        seed: Seeds nfhil's choices and the simulated room, but not a live run's noise. Default: 0.
        out: The run folder, which must be new or empty. Default: a new one under runs/; with `measure`, none.
        measure: A function in place of both devices. It takes realisable weights, shape (N,), and returns
            linear power on any scale. There is then no final check, so with no clear signal the
            result is a guess, with a warning. With `array.beams`, it takes a stored beam's number.
        noise_power: The noise in one reading, linear and on the readings' scale. Default: estimated.
        simulate: Use the virtual bench. Nothing real is then opened or called.
        resume: The folder of an interrupted run to finish, with its own settings. `bench` may then say
            where the devices are now. It also finishes a calibration.
        progress: Called as the run goes, with an object that has `stage`, `measurements`, `planned` and
            `best_power`.
        board: Your own `Board` in place of the bench's: an object, its class, an installed driver's name,
            or "module:Name". For tiles, a list with one for each.
        meter: Your own `Meter` in place of the bench's radio or meter, given in the same ways.
        positioner: Your own `Positioner`, to resume a calibration that used it.

    Returns:
        The beam, the receiver's place and any warnings.

    Raises:
        InputError: An argument or a file is wrong.
        DeviceError: A device failed, and retrying did not help.
        SignalError: The readings do not support a result.

    Example:
        >>> import nfhil
        >>> result = nfhil.train(measure=lambda weights: abs(weights.sum()) ** 2)  # far off, straight ahead
        >>> abs(result.estimate.angle_deg) < 0.1
        True
    """
    own = Equipment(measure=measure, board=board, meter=meter, positioner=positioner)
    plan: dict[str, Any] = {"budget": budget, "noise_power": noise_power}
    if resume is None:
        if positioner is not None:
            raise InputError("A training moves nothing.", "Leave the positioner out, or use `experiment`.")
        loaded = load_bench(
            DEFAULT_BENCH if bench is None else bench, calibration, codebook, drivers=own.drivers
        )
        strategy = DEFAULT_STRATEGY if strategy is None else strategy
        found, plan = find_strategy(strategy), plan | {"strategy": strategy_name(strategy), "seed": seed or 0}
        found = suited_to(loaded.array, found)
        return run_job(
            Training(new_spec(loaded, "train", out, simulate, measure, **plan), found), own, progress
        )

    spec = resumed_spec(Path(resume), "train", bench, own, simulate)
    given = plan | {"seed": seed, "calibration": calibration, "codebook": codebook, "out": out}
    require_no_settings(
        **{name: value for name, value in given.items() if value != getattr(spec.plan, name, None)}
    )
    if spec.plan.kind == "calibration":
        require_no_settings(strategy=None if strategy == "calibration" else strategy)
        return _run_calibration(spec, own, progress)
    (found,) = strategies_of([spec.plan.strategy], None if strategy is None else [strategy], "--strategy")
    return run_job(Training(spec, found), own, progress)


def calibrate(
    bench: BenchLike | None = None,
    *,
    at: Spots | None = None,
    out: PathLike | None = None,
    budget: int | None = None,
    seed: int = 0,
    run_dir: PathLike | None = None,
    measure: Measure | None = None,
    simulate: bool = False,
    resume: PathLike | None = None,
    progress: Observer | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
    positioner: PositionerChoice = None,
) -> Result:
    """Learn each element's gain and phase error, and the shifters' states; at several spots, the wiring too.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        at: The receiver's place: (azimuth, range) or (azimuth, elevation, range), in degrees and metres.
            Or a list of places, or "auto" to have them chosen. The positioner then takes the receiver to
            each; with none, you are asked to.
        out: The calibration file to write. It may replace a calibration, and nothing else.
        budget: The readings to use in all. Default: at each spot 8 an element, or at most 2 with a coherent
            meter; and more at one of several spots where the signal is weak.
        seed: Seeds nfhil's choices and the simulated room, but not a live run's noise. Default: 0.
        run_dir: The run folder. Default: a new one under runs/; with `measure`, none.
        measure: A function in place of both devices. It takes realisable weights, shape (N,), and returns
            linear power on any scale.
        simulate: Use the virtual bench. Nothing real is then opened or called.
        resume: The folder of an interrupted calibration to finish, with its own settings. `bench` may then
            say where the devices are now.
        progress: Called as the run goes, with an object that has `stage`, `measurements`, `planned` and
            `best_power`.
        board: Your own `Board` in place of the bench's: an object, its class, an installed driver's name,
            or "module:Name". For tiles, a list with one for each.
        meter: Your own `Meter` in place of the bench's radio or meter, given in the same ways.
        positioner: Your own `Positioner` in place of the bench's, given in the same ways.

    Returns:
        The beam on the last spot. `details` has what was found, as the file does: `wiring` in words,
        `gain_db` and `phase_deg` for each element, and `channel_of_element`, `phase_sign`, `state_table`
        and `compression_db`, which are None where the bench was right.

    Raises:
        InputError: An argument or a file is wrong.
        DeviceError: A device failed, and retrying did not help.
        SignalError: The fit failed its check. Any earlier file is left as it was.

    Example:
        >>> import numpy as np, nfhil
        >>> errors = np.exp(1j * np.radians(np.resize([20, -20], 64)))
        >>> power = lambda weights: abs(errors @ weights) ** 2
        >>> result = nfhil.calibrate("lab64", at=(0, 1e4), out="cal.json", measure=power)
        >>> [round(phase) for phase in result.details["phase_deg"][:2]]
        [20, -20]
    """
    own = Equipment(measure=measure, board=board, meter=meter, positioner=positioner)
    if resume is not None:
        require_no_settings(at=at, out=out, budget=budget, seed=seed or None, run_dir=run_dir)
        spec = resumed_spec(Path(resume), "train", bench, own, simulate)
        if spec.plan.kind != "calibration":
            raise InputError(f"The run in {resume} is a training.", "Use `nfhil train --resume`.")
        return _run_calibration(spec, own, progress)
    if bench is None or at is None or out is None:
        missing = "The bench" if bench is None else "--at" if at is None else "--out"
        raise InputError(
            f"{missing} is missing.", "Follow this: nfhil calibrate BENCH --at=0,2.5 --out cal.json"
        )
    loaded = load_bench(bench, uncalibrated=True, drivers=own.drivers)
    require_elements(loaded.array, "A calibration")
    loaded, spots = planned_spots(loaded, at, measure is None and (simulate or loaded.is_simulated))
    first, *others = ([spot.angle_deg, spot.elevation_deg, spot.range_m] for spot in spots)
    plan = {"at": first, "further_spots": others, "calibration_out": str(Path(out).absolute())}
    spec = new_spec(loaded, "calibration", run_dir, simulate, measure, seed=seed, budget=budget, **plan)
    return _run_calibration(spec, own, progress)


def _run_calibration(spec: JobSpec, own: Equipment, progress: Observer | None) -> Result:
    from nfhil.engine.calibrating import Calibrating  # it brings in SciPy, which a training may not need

    return run_job(Calibrating(spec, moves_to_one_spot=own.positioner is not None), own, progress)


def compare(
    bench: BenchLike,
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
    """Compare strategies in a Monte Carlo study. All meet the same simulated users.

    It runs on joblib, so `joblib.parallel_config(backend="dask")` around the call sends it to a cluster.
    Each argument from `snr_db` on takes one value, or a list to sweep.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        strategies: Each as for `train`; or "time-delay", "track", or the bound "perfect".
        trials: The users for each row.
        seed: Seeds the users and the strategies' choices.
        calibration: A file from `calibrate`, or a CSV or a folder of Touchstone files to import, in
            place of the bench's.
        known_noise: Tell the strategies the noise power.
        jobs: Worker processes. Default: one for every core.
        snr_db: The SNR before beamforming, in dB. Default: the bench's.
        distance_m: The users' range in metres. Default: anywhere in the region.
        budget: The most measurements for every strategy. Default: no limit.
        bits: Phase bits. Default: the bench's.
        rf_chains: RF chains. Default: the bench's.
        speed_m_s: The users' speed in m/s. "track" follows them, and the rest retrain. Default: still.

    Returns:
        A row for each strategy at each combination of the swept values. It has the means of `measurements`,
        `gain` and `rate`, which is log2(1 + SNR after beamforming); their 95% half-widths `gain_ci95` and
        `rate_ci95`; and the 10th percentile `gain_p10`. The position has `angle_rmse_deg` and `range_rmse_m`,
        and their Cramér-Rao bounds `angle_crb_deg` and `range_crb_m`, which take the level as unknown, the
        noise as known and the region as a prior. For moving users, `measurements` are those of one second.

    Raises:
        InputError: An argument or a file is wrong.

    Example:
        >>> import nfhil
        >>> (row,) = nfhil.compare("lab64", strategies=["hierarchical"], trials=3, jobs=1)
        >>> row["gain"] > 0.9
        True
    """
    from nfhil.study.compare import run_study
    from nfhil.study.settings import Condition, study_of

    swept = Condition.named(snr_db, distance_m, budget, bits, rf_chains, speed_m_s)
    study = study_of(trials=trials, seed=seed, known_noise=known_noise, **swept)
    return run_study(load_bench(bench, calibration), strategies, study, jobs)


def open_bench(
    bench: BenchLike = DEFAULT_BENCH,
    *,
    calibration: PathLike | None = None,
    simulate: bool = False,
    seed: int = 0,
    at: Place | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
) -> AbstractContextManager[Session]:
    """Open the devices for a `with` block. An exception in it parks the board; otherwise the beam stays.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        calibration: A file from `calibrate`, or a CSV or a folder of Touchstone files to import, in
            place of the bench's.
        simulate: Use the virtual bench. Nothing real is then opened or called.
        seed: Places the simulated receiver, unless `at` does.
        at: The simulated receiver's place: (azimuth, range) or (azimuth, elevation, range), in degrees and
            metres.
        board: Your own `Board` in place of the bench's: an object, its class, an installed driver's name,
            or "module:Name". For tiles, a list with one for each.
        meter: Your own `Meter` in place of the bench's radio or meter, given in the same ways.

    Returns:
        A context manager that gives a `Session`.

    Raises:
        InputError: An argument or a file is wrong.
        DeviceError: A device could not be opened.

    Example:
        >>> import nfhil
        >>> with nfhil.open_bench("lab64") as session:
        ...     session.steer((20, 2)).shape
        (64,)
    """
    own = Equipment(board=board, meter=meter)
    loaded = load_bench(bench, calibration, drivers=own.drivers)
    spot = None if at is None else position_of(at, loaded.array.geometry)
    return open_session(loaded, with_simulation(own, loaded, simulate, seed, spot))
