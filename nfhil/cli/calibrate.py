from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import (
    BenchUnlessResumed,
    Json,
    OwnBoard,
    OwnMeter,
    OwnPositioner,
    Resume,
    Seed,
    Simulate,
    Verbose,
    Watch,
)
from nfhil.cli.output import Output, command, facts, warn
from nfhil.cli.progress import watching_run
from nfhil.cli.watch import watched
from nfhil.errors import InputError
from nfhil.warning import warning_fields


def calibrate(
    bench: BenchUnlessResumed = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The calibration file to write.")] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="AZ[,EL],RANGE",
            help="The receiver's place. Repeat it, or give `auto`, to learn the wiring too.",
        ),
    ] = None,
    imported: Annotated[
        Path | None,
        typer.Option(
            "--import", metavar="PATH", help="Measure nothing: read a CSV, or a folder of Touchstone files."
        ),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(metavar="N", help="Readings. Default: 8 an element a spot; 2 if coherent."),
    ] = None,
    seed: Seed = 0,
    run_dir: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: under runs/.")] = None,
    resume: Resume = None,
    watch: Watch = False,
    board: OwnBoard = None,
    meter: OwnMeter = None,
    positioner: OwnPositioner = None,
    simulate: Simulate = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Learn each element's error at a known place; at several, the wiring too.

    \b
    Examples:
      nfhil calibrate cn0566 --at=0,1 --out cal.json
      nfhil calibrate cn0566 --at auto --out cal.json
    """
    with command(as_json, verbose) as output:
        from nfhil.api import training
        from nfhil.store.folder import read_plan

        if imported is not None:
            if bench is None or out is None or len(at or ()) > 1:
                raise InputError("--import needs a bench, --out, and at most one --at.", "Give those.")
            _import(output, bench, imported, at[0] if at else None, out)
            return
        with (
            watched(watch, "calibration", run_dir, resume) as run_dir,
            watching_run(plain=verbose) as observer,
        ):
            result = training.calibrate(
                bench,
                at=at,
                out=out,
                budget=budget,
                seed=seed,
                run_dir=run_dir,
                simulate=simulate,
                progress=observer,
                board=board,
                meter=meter,
                positioner=positioner,
                resume=resume,
            )
        assert result.run_dir is not None
        output.run_result(result, calibration=read_plan(result.run_dir).calibration_out or "")


def _import(output: Output, name: str, source: Path, at: str | None, out: Path) -> None:
    from nfhil.bench.calibration_file import import_calibration, require_replaceable
    from nfhil.bench.load import load_bench
    from nfhil.bench.places import position_of
    from nfhil.codebook.stored import require_elements
    from nfhil.files.atomic import write_json
    from nfhil.model.element_errors import error_warnings

    bench = load_bench(name, uncalibrated=True)
    require_elements(bench.array, "A calibration")
    require_replaceable(out)
    spot = None if at is None else position_of(at, bench.array.geometry)
    content = import_calibration(source, bench.array, bench.identity, spot).model_dump()
    write_json(out, content)
    path, warned = str(out.absolute()), warning_fields(error_warnings(content))
    output.result({"calibration": path, **warned}, facts({"Calibration": path}))
    warn(warned["warnings"])
