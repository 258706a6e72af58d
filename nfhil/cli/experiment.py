from typing import Annotated, Any

import typer

from nfhil.cli import options
from nfhil.cli.output import command
from nfhil.cli.progress import watching_run
from nfhil.cli.watch import watched


def experiment(
    bench: options.BenchUnlessResumed = None,
    strategies: Annotated[
        str | None, typer.Option(metavar="A,B", help="Default: hierarchical,adaptive.")
    ] = None,
    angle_deg: options.Angles = None,
    range_m: options.Ranges = None,
    elevation_deg: options.Elevations = None,
    budget: Annotated[str | None, typer.Option(metavar="N,N", help="Budgets to try. Default: none.")] = None,
    repeats: Annotated[
        int | None, typer.Option(metavar="N", help="Trainings of each kind. Default: 1.")
    ] = None,
    calibration: options.Calibration = None,
    codebook: options.Codebook = None,
    seed: options.SeedUnlessResumed = None,
    out: options.Out = None,
    resume: options.Resume = None,
    watch: options.Watch = False,
    board: options.OwnBoard = None,
    meter: options.OwnMeter = None,
    positioner: options.OwnPositioner = None,
    simulate: options.Simulate = False,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Move the receiver, and train with each strategy at each place.

    \b
    Example:
      nfhil experiment lab64 --angle-deg=-20,0,20 --range-m=1:3:1 --budget 16,32
    """
    with command(as_json, verbose) as output:
        from nfhil.api import campaigns

        budgets: Any = options.number_lists(budget=budget).get("budget")
        with watched(watch, "experiment", out, resume) as out, watching_run(plain=verbose) as observer:
            result = campaigns.experiment(
                bench,
                strategies=strategies and [name.strip() for name in strategies.split(",")],
                angle_deg=angle_deg,
                range_m=range_m,
                elevation_deg=elevation_deg,
                budget=budgets,
                repeats=repeats,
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
        output.table_result(result)
