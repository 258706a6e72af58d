from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import Json, RunFolder
from nfhil.cli.output import command


def export(
    folder: RunFolder,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, .mat or .npz file.")],
    readings: Annotated[
        bool, typer.Option("--readings", help="Each reading, in place of a run's table.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write a run's measurements for a spreadsheet, MATLAB or NumPy.

    \b
    Example:
      nfhil export runs/first --out first.mat
    """
    with command(as_json) as output:
        from nfhil.store.run import load_run

        load_run(folder).export(out, readings=readings)
        output.result({"file": str(out.absolute())}, f"Wrote {out}")
