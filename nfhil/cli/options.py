"""Arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nfhil.errors import InputError

BENCH_HELP = "A bench file, or a shipped bench: lab64, lab256, paper, opensource-ris or cn0566."

BenchName = Annotated[str, typer.Argument(metavar="BENCH", help=BENCH_HELP, show_default=False)]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.", show_default=False)]
Calibration = Annotated[
    Path | None, typer.Option(metavar="FILE", help="From `nfhil calibrate`, or one to import.")
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Seeds nfhil's choices, and the simulated room.")]
Simulate = Annotated[bool, typer.Option("--simulate", help="Use the virtual bench, not the bench's devices.")]
_OWN = "Your own {0} class as module:Name, or an installed driver, in place of the bench's."
OwnBoard = Annotated[str | None, typer.Option("--board", metavar="NAME", help=_OWN.format("board"))]
OwnMeter = Annotated[str | None, typer.Option("--meter", metavar="NAME", help=_OWN.format("meter"))]
OwnPositioner = Annotated[
    str | None, typer.Option("--positioner", metavar="NAME", help=_OWN.format("positioner"))
]
BenchUnlessResumed = Annotated[
    str | None, typer.Argument(metavar="[BENCH]", help=BENCH_HELP, show_default=False)
]
SeedUnlessResumed = Annotated[
    int | None,
    typer.Option(metavar="N", help="Seeds nfhil's choices, but not a live run's noise. Default: 0."),
]
Codebook = Annotated[Path | None, typer.Option(metavar="FILE", help="A file from `nfhil design`.")]
BeamFile = Annotated[
    Path | None, typer.Option("--beam", metavar="FILE", help="A beam from `nfhil design --cover`.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder. Default: under runs/.")]
Resume = Annotated[Path | None, typer.Option(metavar="DIR", help="Finish this interrupted run.")]
Watch = Annotated[bool, typer.Option("--watch", help="Serve a live page, and print its address.")]
Angles = Annotated[str | None, typer.Option(metavar="LIST", help="Azimuths, as -20,0,20 or FROM:TO:STEP.")]
Ranges = Annotated[str | None, typer.Option(metavar="LIST", help="Ranges, written likewise.")]
Elevations = Annotated[str | None, typer.Option(metavar="LIST", help="Elevations, likewise. Default: 0.")]
Trials = Annotated[int, typer.Option(metavar="N", help="Users for each point.")]
Jobs = Annotated[int | None, typer.Option(min=1, metavar="N", help="Worker processes. Default: every core.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Show the bytes on the wire.")]


class ImageFormat(StrEnum):
    png = "png"
    svg = "svg"
    pdf = "pdf"


Plots = Annotated[ImageFormat, typer.Option(help="The plots' format.")]


def number_lists(**options: str | None) -> dict[str, list[float]]:
    """The options that were given, each a list such as 0,2.5,5. Whole numbers stay whole."""
    lists = {}
    for key, text in options.items():
        try:
            values = [float(cell) for cell in text.split(",")] if text else []
        except ValueError:
            raise InputError(
                f"--{key.replace('_', '-')} {text} is not a list of numbers.",
                "Separate them with commas, as in 1,2.",
            ) from None
        if values:
            lists[key] = [int(value) if value.is_integer() else value for value in values]
    return lists
