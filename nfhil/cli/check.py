from typing import Annotated

import typer

from nfhil.cli.options import (
    BenchName,
    Calibration,
    Json,
    OwnBoard,
    OwnMeter,
    OwnPositioner,
    Simulate,
    Verbose,
)
from nfhil.cli.output import command, say


def check(
    bench: BenchName,
    at: Annotated[
        str | None,
        typer.Option(metavar="AZ[,EL],RANGE", help="The receiver's place: try the common wirings too."),
    ] = None,
    calibration: Calibration = None,
    board: OwnBoard = None,
    meter: OwnMeter = None,
    positioner: OwnPositioner = None,
    simulate: Simulate = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Test the board and the radio or meter, and say what to mend.

    \b
    Examples:
      nfhil check lab64
      nfhil check lab64 --at=20,1.5
    """
    with command(as_json, verbose) as output:
        from nfhil.api import checking
        from nfhil.bench.load import load_bench

        is_virtual = simulate or (not (board or meter) and load_bench(bench, uncalibrated=True).is_simulated)
        say("Checking the virtual bench ..." if is_virtual else "Checking ...")
        found = checking.check(
            bench,
            at=at,
            calibration=calibration,
            simulate=simulate,
            progress=lambda now: say(now.stage),
            board=board,
            meter=meter,
            positioner=positioner,
        )
        output.result(found, "\n".join(_in_columns(**finding) for finding in found["checks"]))
    raise typer.Exit(0 if found["ok"] else 1)


def _in_columns(status: str, step: str, detail: str, remedy: str) -> str:
    return "\n".join([f"{status:<8}{step:<24}{detail}", *(f"{'':<32}{line}" for line in remedy.splitlines())])
