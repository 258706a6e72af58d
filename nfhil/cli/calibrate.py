from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import At, BenchName, Json, OwnBoard, OwnMeter, Seed, Simulate, Verbose
from nfhil.cli.output import command
from nfhil.cli.progress import watching_run


def calibrate(
    bench: BenchName,
    at: At,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The calibration file to write.")],
    budget: Annotated[
        int | None,
        typer.Option(metavar="N", help="Readings. Default: 8 an element, or at most 2 if coherent."),
    ] = None,
    seed: Seed = 0,
    run_dir: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: under runs/.")] = None,
    board: OwnBoard = None,
    meter: OwnMeter = None,
    simulate: Simulate = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Learn each element's gain and phase error. The receiver must be at a known place.

    \b
    Example:
      nfhil calibrate cn0566 --at=0,1 --out cal.json
    """
    with command(as_json, verbose) as output:
        from nfhil import api

        with watching_run(plain=verbose) as observer:
            result = api.calibrate(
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
            )
        output.run_result(result, calibration=str(out.absolute()))
