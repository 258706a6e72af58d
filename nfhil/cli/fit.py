from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import BenchName, Calibration, Json, Out
from nfhil.cli.output import command

_LOG = "Beams and their powers, as .csv, .npz or .mat; or a training's run folder."


def fit(
    bench: BenchName,
    log: Annotated[Path, typer.Argument(metavar="LOG", help=_LOG, show_default=False)],
    calibration: Calibration = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find the receiver and its best beam from readings that were already taken.

    \b
    Example:
      nfhil fit lab64 last-year.csv
    """
    with command(as_json) as output:
        from nfhil.api import fitting

        output.run_result(fitting.fit(bench, log, calibration=calibration, out=out))
