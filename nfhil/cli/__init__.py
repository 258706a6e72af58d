"""The `nfhil` command. Each command imports what it needs when it runs, so that help is instant."""

import os
from typing import Annotated

import typer

from nfhil.cli import (
    calibrate,
    check,
    compare,
    design,
    emulate,
    experiment,
    export,
    fit,
    init,
    paper,
    report,
    scan,
    steer,
    track,
    train,
    watch,
)
from nfhil.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"nfhil {__version__}")
        raise typer.Exit


@app.callback()
def _nfhil(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Near-field beam training on a phased-array board and an SDR, or on a virtual bench.

    \b
    Example:
      nfhil train
    """


for _command in (
    train.train,
    fit.fit,
    steer.steer,
    check.check,
    calibrate.calibrate,
    track.track,
    watch.watch,
    scan.scan,
    experiment.experiment,
    design.design,
    compare.compare,
    paper.paper,
    report.report,
    export.export,
    emulate.emulate,
    init.init,
):
    app.command()(_command)


def main() -> None:
    # Our matrices are small: idle BLAS threads would spin, and starve the radio's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="nfhil")
