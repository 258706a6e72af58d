"""Scans and experiments, which move the receiver with a positioner."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from nfhil.api.choices import BoardChoice, MeterChoice, PositionerChoice, require_no_settings, with_simulation
from nfhil.bench.load import PathLike, load_bench
from nfhil.bench.places import Place, position_of
from nfhil.campaign import beams_to_scan
from nfhil.campaign.experiment import Experiment
from nfhil.campaign.jobs import campaign_job, new_manifold_path, strategies_of
from nfhil.campaign.manifold_scan import ManifoldScan
from nfhil.campaign.pattern_scan import PatternScan
from nfhil.campaign.route import Values
from nfhil.campaign.tour import Campaign, Tour
from nfhil.engine.equipment import Equipment
from nfhil.engine.jobs import reopened
from nfhil.engine.recorder import Observer
from nfhil.errors import InputError
from nfhil.store.plan import Kind
from nfhil.store.run import read_table_result
from nfhil.store.tables import ExperimentResult, ScanResult, TableResult
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import strategy_name


def scan(
    bench: PathLike | None = None,
    *,
    angle_deg: Values | None = None,
    range_m: Values | None = None,
    at: Place | None = None,
    layer: int | None = None,
    codeword: int | None = None,
    run: PathLike | None = None,
    manifold: PathLike | None = None,
    budget: int | None = None,
    calibration: PathLike | None = None,
    codebook: PathLike | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    simulate: bool = False,
    resume: PathLike | None = None,
    progress: Observer | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
    positioner: PositionerChoice = None,
) -> ScanResult:
    """Measure a pattern at every pair of `angle_deg` and `range_m`, each numbers or "FROM:TO:STEP".

    The beam is focused `at` a place; or is a `layer` of the tree, or one `codeword` of that; or is the final
    beam of a `run`. With `manifold`, each element's response is measured instead, in `budget` readings a
    place, and written to that file.
    """
    own = Equipment(board=board, meter=meter, positioner=positioner)
    choices = {"at": at, "layer": layer, "run": run, "manifold": manifold}
    if resume is not None:
        given = {
            "angle_deg": angle_deg,
            "range_m": range_m,
            "codeword": codeword,
            "budget": budget,
            "seed": seed,
        }
        require_no_settings(**choices, **given, calibration=calibration, codebook=codebook, out=out)
        job = reopened(Path(resume), "scan", bench, own)
    else:
        if sum(choice is not None for choice in choices.values()) != 1:
            raise InputError(
                "A scan needs one thing to measure.", "Give one of --at, --layer, --run and --manifold."
            )
        if (codeword is not None and layer is None) or (budget is not None and manifold is None):
            raise InputError("--codeword goes with --layer, and --budget with --manifold.", "Leave it out.")
        if manifold is not None and calibration is not None:
            raise InputError("A manifold takes the place of a calibration.", "Leave --calibration out.")
        is_raw = manifold is not None
        loaded = load_bench(
            _named(bench), calibration, codebook, uncalibrated=is_raw, nominal=is_raw, drivers=own.drivers
        )
        spec: dict[str, Any]
        if at is not None:
            spec = {"beams": beams_to_scan.focused_beam(loaded, at)}
            range_m = position_of(at, loaded.array.geometry).range_m if range_m is None else range_m
        elif layer is not None:
            spec = {"beams": beams_to_scan.codewords(loaded, layer, codeword)}
        elif run is not None:
            spec = {"beams": beams_to_scan.final_beam(loaded, run)}
        else:
            spec = {"manifold": new_manifold_path(manifold or "")}
        kind: Kind = "manifold" if is_raw else "scan"
        job = campaign_job(
            loaded, kind, angle_deg, range_m, out, simulate, spec, seed=seed or 0, budget=budget
        )
    campaign = (ManifoldScan if job.plan.strategy == "manifold" else PatternScan)(job)
    return cast(ScanResult, _tour(campaign, own, progress))


def experiment(
    bench: PathLike | None = None,
    *,
    strategies: Sequence[str | Strategy] | None = None,
    angle_deg: Values | None = None,
    range_m: Values | None = None,
    budget: int | Sequence[int] | None = None,
    repeats: int | None = None,
    calibration: PathLike | None = None,
    codebook: PathLike | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    simulate: bool = False,
    resume: PathLike | None = None,
    progress: Observer | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
    positioner: PositionerChoice = None,
) -> ExperimentResult:
    """Train at every pair of `angle_deg` and `range_m`: with each strategy and `budget`, `repeats` times."""
    own = Equipment(board=board, meter=meter, positioner=positioner)
    strategies = strategies.split(",") if isinstance(strategies, str) else strategies
    if resume is not None:
        given = {
            "angle_deg": angle_deg,
            "range_m": range_m,
            "budget": budget,
            "repeats": repeats,
            "seed": seed,
        }
        require_no_settings(**given, calibration=calibration, codebook=codebook, out=out)
        job = reopened(Path(resume), "experiment", bench, own)
    else:
        strategies = list(dict.fromkeys(strategies or ["hierarchical", "adaptive"]))
        spec = {
            "strategies": list(map(strategy_name, strategies)),
            "repeats": 1 if repeats is None else repeats,
        }
        spec["budgets"] = list(dict.fromkeys(np.ravel(np.array(budget, object)).tolist()))
        loaded = load_bench(_named(bench), calibration, codebook, drivers=own.drivers)
        job = campaign_job(loaded, "experiment", angle_deg, range_m, out, simulate, spec, seed=seed or 0)
    return cast(ExperimentResult, _tour(Experiment(job, strategies_of(job.plan, strategies)), own, progress))


def _named(bench: PathLike | None) -> PathLike:
    if bench is None:
        raise InputError("The bench is missing.", "Name a bench file, or give --resume.")
    return bench


def _tour(campaign: Campaign, own: Equipment, progress: Observer | None) -> TableResult:
    job = campaign.job
    if job.resumes and job.folder is not None and (finished := read_table_result(job.folder)):
        finished.warnings.append("This run was already complete, so nothing was touched.")
        return finished
    if job.plan.source == "simulation":
        own = with_simulation(own, job.bench, True, job.plan.seed, campaign.home)
    return Tour(campaign, own, progress).run()
