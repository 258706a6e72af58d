from typing import Annotated

import typer

from nfhil.cli import options
from nfhil.cli.output import command
from nfhil.cli.progress import watching_run
from nfhil.cli.watch import watched


def track(
    bench: Annotated[str, typer.Argument(metavar="[BENCH]", help=options.BENCH_HELP)] = "lab64",
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="How long. Default: until Ctrl-C.")
    ] = None,
    calibration: options.Calibration = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    watch: options.Watch = False,
    board: options.OwnBoard = None,
    meter: options.OwnMeter = None,
    simulate: options.Simulate = False,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Find the receiver, and keep the beam on it as it moves.

    \b
    Example:
      nfhil track lab64 --seconds 20 --watch
    """
    with command(as_json, verbose) as output:
        from nfhil.api import tracking

        with watched(watch, "track", out) as out, watching_run(plain=verbose, level="power") as observer:
            result = tracking.track(
                bench,
                seconds=seconds,
                calibration=calibration,
                seed=seed,
                out=out,
                simulate=simulate,
                progress=observer,
                board=board,
                meter=meter,
            )
        output.table_result(result)
