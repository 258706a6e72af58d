"""From a user's arguments to a job for the engine."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nfhil.acquire.function_rig import Measure
from nfhil.bench.calibration_file import require_replaceable
from nfhil.bench.load import Bench, PathLike, load_bench
from nfhil.bench.places import Place, position_of
from nfhil.engine.equipment import Equipment
from nfhil.engine.execute import SearchJob
from nfhil.engine.running import Job
from nfhil.errors import InputError
from nfhil.files.settings import validate_arguments
from nfhil.model.geometry import Position
from nfhil.plugins import names_code
from nfhil.store import folder as folders
from nfhil.store.plan import Plan
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import find_strategy, strategy_name

CALIBRATION = "calibration"


def training_job(
    bench: Bench,
    strategy: str | Strategy,
    measure: Measure | None,
    out: PathLike | None,
    simulate: bool,
    **plan: Any,
) -> SearchJob:
    found = find_strategy(strategy)
    made = new_plan(bench, measure, simulate, strategy=strategy_name(strategy), **plan)
    return SearchJob(
        bench=bench,
        plan=made,
        strategy=found,
        folder=Path(out) if out else None,
        keeps_run=measure is None or bool(out),
    )


def calibration_job(
    bench: Bench,
    at: Place,
    out: PathLike,
    measure: Measure | None,
    run_dir: PathLike | None,
    simulate: bool,
    **plan: Any,
) -> SearchJob:
    spot, path = position_of(at, bench.array.geometry), Path(out).absolute()
    require_replaceable(path)
    where = [spot.angle_deg, spot.elevation_deg, spot.range_m]
    made = new_plan(
        bench, measure, simulate, strategy=CALIBRATION, at=where, calibration_out=str(path), **plan
    )
    folder = Path(run_dir) if run_dir else None
    return SearchJob(
        bench=bench,
        plan=made,
        strategy=_calibrating_at(spot),
        folder=folder,
        keeps_run=measure is None or bool(run_dir),
    )


def reopened(folder: Path, command: str, devices: PathLike | None, equipment: Equipment) -> Job:
    """`devices` is a bench that says where the run's devices are now."""
    plan, drivers = folders.read_plan(folder), equipment.drivers
    if plan.command != command:
        remedy = "Start a new one." if plan.command == "track" else f"Use `nfhil {plan.command} --resume`."
        raise InputError(f"The run in {folder} is from `nfhil {plan.command}`.", remedy)
    if drivers and plan.source != "devices":
        raise InputError(
            f"The run in {folder} did not use real devices.", "Resume it with no device of your own."
        )
    bench = load_bench(folder / folders.BENCH, drivers=drivers)
    if devices is not None:
        nominal = plan.strategy == "manifold"
        bench = _with_devices_of(
            bench, load_bench(devices, uncalibrated=True, nominal=nominal, drivers=drivers)
        )
    return Job(bench=bench, plan=plan, folder=folder, resumes=True)


def resumed_job(
    folder: Path, devices: PathLike | None, strategy: str | Strategy | None, equipment: Equipment
) -> SearchJob:
    job, measure = reopened(folder, "train", devices, equipment), equipment.measure
    bench, plan = job.bench, job.plan
    if (plan.source == "function") != (measure is not None):
        need = "read its powers from a Python function" if measure is None else "did not use measure="
        raise InputError(
            f"The run in {folder} {need}.", "Resume it the way it began: nfhil.train(resume=...)."
        )
    if strategy is not None and strategy_name(strategy) != plan.strategy:
        raise InputError(
            f"The run in {folder} uses the strategy '{plan.strategy}'.", "Name that one, or none."
        )
    if plan.calibration_out is not None:
        require_replaceable(Path(plan.calibration_out))
    if plan.at is not None:
        found = _calibrating_at(position_of(plan.at, bench.array.geometry))
    elif strategy is None and names_code(plan.strategy):
        raise InputError(
            f"The run in {folder} names the code '{plan.strategy}', and a file may not choose what is run.",
            f"If you trust it, add --strategy {plan.strategy}",
        )
    else:
        found = find_strategy(strategy or plan.strategy)
    return SearchJob(bench=bench, plan=plan, strategy=found, folder=folder, resumes=True)


def _calibrating_at(spot: Position) -> Strategy:
    from nfhil.strategies.calibration import calibrate  # it brings in SciPy, which a training does not need

    return partial(calibrate, spot=spot)


def _with_devices_of(bench: Bench, other: Bench) -> Bench:
    if (other.identity, other.region, other.is_simulated) != (
        bench.identity,
        bench.region,
        bench.is_simulated,
    ):
        raise InputError(
            f"The bench '{other.name}' has another array, region or kind of devices than the run.",
            "Leave the bench out: the run folder holds its own.",
        )
    tables = {
        name: getattr(other.settings, name)
        for name in ("board", "receiver", "meter", "positioner", "digital", "simulation")
    }
    tables["positioner"] = tables["positioner"] or bench.settings.positioner
    settings = bench.settings.model_copy(update=tables)
    return replace(bench, settings=settings, profile=other.profile, meter_profile=other.meter_profile)


def new_plan(bench: Bench, measure: Measure | None, simulate: bool, **fields: Any) -> Plan:
    source = "simulation" if simulate or bench.is_simulated else "devices"
    if fields.get("noise_power") == 0:
        fields["noise_power"] = 1e-300
    content = {"bench": bench.name, "source": source if measure is None else "function", **fields}
    return validate_arguments(Plan, content)
