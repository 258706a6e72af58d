"""From a user's arguments to a job's plan: a new one, or that of the run to resume."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import Measure
from nfhil.bench.load import Bench, BenchLike, PathLike, load_bench
from nfhil.engine.equipment import Equipment
from nfhil.engine.job import JobSpec
from nfhil.errors import InputError
from nfhil.files.settings import validate_arguments
from nfhil.plugins import names_code
from nfhil.store import folder as folders
from nfhil.store.plan import Kind, Plan
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import find_strategy, strategy_name


def new_spec(
    bench: Bench,
    kind: Kind,
    out: PathLike | None,
    simulate: bool,
    measure: Measure | None = None,
    **plan: Any,
) -> JobSpec:
    """A run with `measure` keeps a folder only if `out` names one."""
    if simulate and measure is not None:
        raise InputError("A simulation has no use for measure=.", "Leave out one or the other.")
    source = (
        "function" if measure is not None else "simulation" if simulate or bench.is_simulated else "devices"
    )
    if plan.get("noise_power") == 0:
        plan["noise_power"] = 1e-300
    made = validate_arguments(
        Plan, {"bench": bench.name, "kind": kind, "strategy": kind, "source": source, **plan}
    )
    return JobSpec(
        bench=bench, plan=made, folder=Path(out) if out else None, keeps_run=measure is None or bool(out)
    )


def resumed_spec(
    folder: Path, command: str, devices: BenchLike | None, equipment: Equipment, simulate: bool
) -> JobSpec:
    """`devices` is a bench that says where the run's devices are now."""
    plan, drivers = folders.read_plan(folder), equipment.drivers
    if plan.source == "log":
        raise InputError(f"The run in {folder} is from `nfhil fit`.", "Fit the log again.")
    if plan.command != command:
        remedy = "Start a new one." if plan.kind == "track" else f"Use `nfhil {plan.command} --resume`."
        raise InputError(f"The run in {folder} is from `nfhil {plan.command}`.", remedy)
    if simulate and plan.source != "simulation":
        raise InputError(
            f"The run in {folder} is no simulation, so 'simulate' cannot be set.",
            "Leave it out to go on with the real devices, or simulate a new run.",
        )
    if drivers and plan.source == "simulation":
        raise InputError(
            f"The run in {folder} did not use real devices.", "Resume it with no device of your own."
        )
    if (plan.source == "function") != (equipment.measure is not None):
        need = (
            "read its powers from a Python function" if equipment.measure is None else "did not use measure="
        )
        raise InputError(
            f"The run in {folder} {need}.", "Resume it the way it began: nfhil.train(resume=...)."
        )
    bench = load_bench(folder / folders.BENCH, drivers=drivers)
    if devices is not None:
        other = load_bench(devices, uncalibrated=True, nominal=plan.kind == "manifold", drivers=drivers)
        bench = _with_devices_of(bench, other)
    _require_map_was_applied(folder, plan, bench)
    return JobSpec(bench=bench, plan=plan, folder=folder, resumes=True)


def strategies_of(names: list[str], given: Sequence[str | Strategy] | None, option: str) -> list[Strategy]:
    """A run folder may not choose what code is run, so the user's own must be given again on resuming."""
    if given is None and not any(map(names_code, names)):
        given = names
    if given is None:
        raise InputError(
            f"The run names the code '{', '.join(names)}', and a file may not choose what is run.",
            f"If you trust it, add {option} {','.join(names)}",
        )
    if list(map(strategy_name, given)) != names:
        raise InputError(f"The run uses the strategy '{', '.join(names)}'.", "Name the same, or none.")
    return list(map(find_strategy, given))


def _require_map_was_applied(folder: Path, plan: Plan, bench: Bench) -> None:
    board, order = bench.settings.board, bench.driver_order
    has_mapped_driver = plan.source == "devices" and board and board.driver and (np.diff(order) != 1).any()
    if plan.version < 3 and has_mapped_driver and not (folder / folders.RESULT).exists():
        raise InputError(
            f"The run in {folder} was taken while array.channel_of_element was ignored for this board, so "
            "its readings are of other beams than it records.",
            "Start a new run.",
        )


def _with_devices_of(bench: Bench, other: Bench) -> Bench:
    names = ("identity", "region", "is_simulated")
    if any(getattr(other, name) != getattr(bench.stated, name) for name in names):
        raise InputError(
            f"The bench '{other.name}' has another array, region or kind of devices than the run.",
            "Leave the bench out: the run folder holds its own.",
        )
    tables = {
        name: getattr(other.settings, name)
        for name in ("board", "tiles", "receiver", "meter", "positioner", "digital", "simulation")
    }
    tables["positioner"] = tables["positioner"] or bench.settings.positioner
    settings = bench.settings.model_copy(update=tables)
    return replace(
        bench, settings=settings, profile=other.profile, meter_profile=other.meter_profile, tiles=other.tiles
    )
