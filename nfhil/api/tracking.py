"""Keeping the beam on a moving receiver."""

from dataclasses import replace

from nfhil.api.choices import BoardChoice, MeterChoice, run_job
from nfhil.bench.load import BenchLike, PathLike, load_bench
from nfhil.engine.equipment import Equipment
from nfhil.engine.job import Observer
from nfhil.engine.planning import new_spec
from nfhil.engine.tracking import Tracking
from nfhil.store.tables import TrackResult

_WALKING_M_S = 0.3


def track(
    bench: BenchLike = "lab64",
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
    """Find the receiver, and keep the beam on it as it moves.

    A simulated receiver wanders, at the bench's `simulation.speed_m_s` or else at a slow walk.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        seconds: How long to follow it once it is found. Default: until Ctrl-C, which then counts as the end.
        calibration: A file from `calibrate`, or a CSV or a folder of Touchstone files to import, in
            place of the bench's.
        seed: Seeds nfhil's choices and the simulated room, but not a live run's noise. Default: 0.
        out: The run folder, which must be new or empty. Default: a new one under runs/.
        simulate: Use the virtual bench. Nothing real is then opened or called.
        progress: Called as the run goes, with an object that has `stage`, `measurements`, `planned` and
            `best_power`.
        board: Your own `Board` in place of the bench's: an object, its class, an installed driver's name,
            or "module:Name". For tiles, a list with one for each.
        meter: Your own `Meter` in place of the bench's radio or meter, given in the same ways.

    Returns:
        The `path` and the `outages`, with `readings`, `true_gain`, `warnings`, `warning_codes` and `run_dir`.

    Raises:
        InputError: An argument or a file is wrong.
        DeviceError: A device failed, and retrying did not help.
        SignalError: The receiver was not found, or the power stopped following the beam.

    Example:
        >>> import nfhil
        >>> nfhil.track("lab64", seconds=0.2).path[0]["state"]
        'locked'
    """
    own = Equipment(board=board, meter=meter)
    loaded = load_bench(bench, calibration, drivers=own.drivers)
    if (simulate or loaded.is_simulated) and loaded.settings.simulation.speed_m_s is None:
        walking = loaded.changed(simulation={"speed_m_s": _WALKING_M_S, "still_s": 3.0})
        loaded = replace(loaded, settings=walking.settings)
    return run_job(
        Tracking(new_spec(loaded, "track", out, simulate, seed=seed, seconds=seconds)), own, progress
    )
