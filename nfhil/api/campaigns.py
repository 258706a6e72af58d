"""Scans and experiments, which move the receiver with a positioner."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.api.choices import BoardChoice, MeterChoice, PositionerChoice, require_no_settings, run_job
from nfhil.bench.load import BenchLike, PathLike, load_bench
from nfhil.bench.places import Place, position_of
from nfhil.campaign import beams_to_scan
from nfhil.campaign.experiment import Experiment
from nfhil.campaign.manifold_scan import ManifoldScan
from nfhil.campaign.pattern_scan import PatternScan
from nfhil.campaign.planning import campaign_spec, new_manifold_path
from nfhil.campaign.route import Values
from nfhil.campaign.table_scan import TableScan
from nfhil.codebook.stored import StoredBeams
from nfhil.engine.equipment import Equipment
from nfhil.engine.job import Observer
from nfhil.engine.planning import resumed_spec, strategies_of
from nfhil.errors import InputError
from nfhil.store.beam import Beam, load_beam
from nfhil.store.plan import Kind
from nfhil.store.tables import ExperimentResult, ScanResult
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import strategy_name


def scan(
    bench: BenchLike | None = None,
    *,
    angle_deg: Values | None = None,
    range_m: Values | None = None,
    elevation_deg: Values | None = None,
    at: Place | None = None,
    layer: int | None = None,
    codeword: int | None = None,
    run: PathLike | None = None,
    beam: Beam | PathLike | None = None,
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
    """Move the receiver to every place of a grid, and measure a pattern or each element's response.

    Give one of `at`, `layer`, `run`, `beam` and `manifold`.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        angle_deg: The azimuths in degrees: one, a list, or "FROM:TO:STEP" with both ends included.
        range_m: The ranges in metres, given in the same ways. Default: that of `at`, those of the places that
            `beam` covers and avoids, or the positioner's only one.
        elevation_deg: The elevations in degrees, given in the same ways. Default: 0. With any other, each row
            has its `elevation_deg`.
        at: Scan the beam that is focused on (azimuth, range) or (azimuth, elevation, range).
        layer: Scan this layer of the tree, counted from 1.
        codeword: Scan only this codeword of the layer, counted from 0.
        run: Scan the final beam of the run in this folder.
        beam: Scan this `Beam`, or the one in this file.
        manifold: Measure each element's response, into this new .csv, .npz or .mat file. With
            `array.beams`, measure the table of every stored beam's power, into a new .csv.
        budget: The readings at each place, for `manifold`. Default: as for `calibrate`.
        calibration: A file from `calibrate`, or a CSV or a folder of Touchstone files to import, in
            place of the bench's.
        codebook: A file from `nfhil design`, in place of the bench's.
        seed: Seeds nfhil's choices and the simulated room, but not a live run's noise. Default: 0.
        out: The run folder, which must be new or empty. Default: a new one under runs/.
        simulate: Use the virtual bench. Nothing real is then opened or called.
        resume: The folder of an interrupted run to finish, with its own settings. `bench` may then say
            where the devices are now.
        progress: Called as the run goes, with an object that has `stage`, `measurements`, `planned` and
            `best_power`.
        board: Your own `Board` in place of the bench's: an object, its class, an installed driver's name,
            or "module:Name". For tiles, a list with one for each.
        meter: Your own `Meter` in place of the bench's radio or meter, given in the same ways.
        positioner: Your own `Positioner` in place of the bench's, given in the same ways.

    Returns:
        A row in `points` for each place and beam, and each beam's lobes in `beams`; with `manifold`,
        `warnings`, `warning_codes` and `run_dir`.

    Raises:
        InputError: An argument or a file is wrong, or a place is beyond the limits. Nothing has moved.
        DeviceError: A device failed, and retrying did not help.
        SignalError: The power does not follow the beam.

    Example:
        >>> import nfhil
        >>> nfhil.scan("lab64", at=(10, 2), angle_deg="9:11:1").beams[0]["peak_angle_deg"]
        10.0
    """
    own = Equipment(board=board, meter=meter, positioner=positioner)
    choices = {"at": at, "layer": layer, "run": run, "beam": beam, "manifold": manifold}
    if resume is not None:
        require_no_settings(**choices, angle_deg=angle_deg, range_m=range_m, codeword=codeword, budget=budget)
        require_no_settings(
            seed=seed, calibration=calibration, codebook=codebook, out=out, elevation_deg=elevation_deg
        )
        spec = resumed_spec(Path(resume), "scan", bench, own, simulate)
    else:
        if sum(choice is not None for choice in choices.values()) != 1:
            raise InputError(
                "A scan needs one thing to measure.",
                "Give one of --at, --layer, --run, --beam and --manifold.",
            )
        if (codeword is not None and layer is None) or (budget is not None and manifold is None):
            raise InputError("--codeword goes with --layer, and --budget with --manifold.", "Leave it out.")
        if manifold is not None and calibration is not None:
            raise InputError("A manifold takes the place of a calibration.", "Leave --calibration out.")
        is_raw = manifold is not None
        loaded = load_bench(
            _named(bench), calibration, codebook, uncalibrated=is_raw, nominal=is_raw, drivers=own.drivers
        )
        what: dict[str, Any]
        if at is not None:
            what = {"beams": beams_to_scan.focused_beam(loaded, at)}
            range_m = position_of(at, loaded.array.geometry).range_m if range_m is None else range_m
        elif layer is not None:
            what = {"beams": beams_to_scan.codewords(loaded, layer, codeword)}
        elif run is not None:
            what = {"beams": beams_to_scan.final_beam(loaded, run)}
        elif beam is not None:
            beam = beam if isinstance(beam, Beam) else load_beam(beam)
            what = {"beams": beams_to_scan.designed_beam(loaded, beam)}
            range_m = beams_to_scan.ranges_of(loaded, beam) if range_m is None else range_m
        else:
            what = {"manifold": new_manifold_path(manifold or "")}
        kind: Kind = "manifold" if is_raw else "scan"
        spec = campaign_spec(
            loaded,
            kind,
            angle_deg,
            range_m,
            elevation_deg,
            out,
            simulate,
            what,
            seed=seed or 0,
            budget=budget,
        )
    measuring = TableScan if isinstance(spec.bench.array, StoredBeams) else ManifoldScan
    return run_job(measuring(spec) if spec.plan.kind == "manifold" else PatternScan(spec), own, progress)


def experiment(
    bench: BenchLike | None = None,
    *,
    strategies: Sequence[str | Strategy] | None = None,
    angle_deg: Values | None = None,
    range_m: Values | None = None,
    elevation_deg: Values | None = None,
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
    """Move the receiver to every place of a grid, and train there with each strategy and budget.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        strategies: Each as for `train`. Two of one name are numbered. Default: "hierarchical" and "adaptive".
        angle_deg: The azimuths in degrees: one, a list, or "FROM:TO:STEP" with both ends included.
        range_m: The ranges in metres, given in the same ways. Default: the positioner's only one.
        elevation_deg: The elevations in degrees, given in the same ways. Default: 0. With any other, each row
            has its `elevation_deg`.
        budget: The most measurements for a training, or a list to try. Default: no limit.
        repeats: The trainings of each kind at each place. Default: 1.
        calibration: A file from `calibrate`, or a CSV or a folder of Touchstone files to import, in
            place of the bench's.
        codebook: A file from `nfhil design`, in place of the bench's.
        seed: Seeds nfhil's choices and the simulated room, but not a live run's noise. Default: 0.
        out: The run folder, which must be new or empty. Default: a new one under runs/.
        simulate: Use the virtual bench. Nothing real is then opened or called.
        resume: The folder of an interrupted run to finish, with its own settings. `bench` may then say
            where the devices are now. Your own `strategies` must be given again.
        progress: Called as the run goes, with an object that has `stage`, `measurements`, `planned` and
            `best_power`.
        board: Your own `Board` in place of the bench's: an object, its class, an installed driver's name,
            or "module:Name". For tiles, a list with one for each.
        meter: Your own `Meter` in place of the bench's radio or meter, given in the same ways.
        positioner: Your own `Positioner` in place of the bench's, given in the same ways.

    Returns:
        A row in `results` for each training; with `warnings`, `warning_codes` and `run_dir`.

    Raises:
        InputError: An argument or a file is wrong, or a place is beyond the limits. Nothing has moved.
        DeviceError: A device failed, and retrying did not help.
        SignalError: The power does not follow the beam.

    Example:
        >>> import nfhil
        >>> (row,) = nfhil.experiment("lab64", strategies=["adaptive"], angle_deg=10, range_m=2).results
        >>> abs(row["angle_error_deg"]) < 0.5
        True
    """
    own = Equipment(board=board, meter=meter, positioner=positioner)
    strategies = strategies.split(",") if isinstance(strategies, str) else strategies
    strategies = strategies and list(dict.fromkeys(strategies))
    if resume is not None:
        require_no_settings(angle_deg=angle_deg, range_m=range_m, budget=budget, repeats=repeats)
        require_no_settings(
            seed=seed, calibration=calibration, codebook=codebook, out=out, elevation_deg=elevation_deg
        )
        spec = resumed_spec(Path(resume), "experiment", bench, own, simulate)
    else:
        strategies = strategies or ["hierarchical", "adaptive"]
        what = {
            "strategies": list(map(strategy_name, strategies)),
            "budgets": list(dict.fromkeys(np.ravel(np.array(budget, object)).tolist())),
            "repeats": 1 if repeats is None else repeats,
        }
        loaded = load_bench(_named(bench), calibration, codebook, drivers=own.drivers)
        spec = campaign_spec(
            loaded, "experiment", angle_deg, range_m, elevation_deg, out, simulate, what, seed=seed or 0
        )
    assert spec.plan.campaign is not None
    found = strategies_of(spec.plan.campaign.strategies, strategies, "--strategies")
    return run_job(Experiment(spec, found), own, progress)


def _named(bench: BenchLike | None) -> BenchLike:
    if bench is None:
        raise InputError("The bench is missing.", "Name a bench file, or give --resume.")
    return bench
