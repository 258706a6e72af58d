from typing import Annotated

import typer

from nfhil.cli.options import (
    BENCH_HELP,
    Calibration,
    Codebook,
    Json,
    Out,
    OwnBoard,
    OwnMeter,
    OwnPositioner,
    Resume,
    SeedUnlessResumed,
    Simulate,
    Verbose,
    Watch,
)
from nfhil.cli.output import command
from nfhil.cli.progress import watching_run
from nfhil.cli.watch import watched

_STRATEGIES = (
    "hierarchical (the default), adaptive, exhaustive, exhaustive-inverse, far-exhaustive, far-hierarchical, "
    "two-stage, or your own as module:function."
)


def train(
    bench: Annotated[
        str | None, typer.Argument(metavar="[BENCH]", help=f"{BENCH_HELP} Default: lab64.")
    ] = None,
    strategy: Annotated[str | None, typer.Option(metavar="NAME", help=_STRATEGIES)] = None,
    budget: Annotated[int | None, typer.Option(metavar="N", help="The most measurements to use.")] = None,
    calibration: Calibration = None,
    codebook: Codebook = None,
    seed: SeedUnlessResumed = None,
    out: Out = None,
    resume: Resume = None,
    watch: Watch = False,
    board: OwnBoard = None,
    meter: OwnMeter = None,
    positioner: OwnPositioner = None,
    simulate: Simulate = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Find the best beam, and leave it on the board.

    \b
    Example:
      nfhil train lab64 --strategy adaptive --budget 48
    """
    with command(as_json, verbose) as output:
        from nfhil.api import training

        with (
            watched(watch, strategy or "hierarchical", out, resume) as out,
            watching_run(plain=verbose) as observer,
        ):
            result = training.train(
                bench,
                strategy=strategy,
                budget=budget,
                calibration=calibration,
                codebook=codebook,
                seed=seed,
                out=out,
                simulate=simulate,
                resume=resume,
                progress=observer,
                board=board,
                meter=meter,
                positioner=positioner,
            )
        output.run_result(result)
