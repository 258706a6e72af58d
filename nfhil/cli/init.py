from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import Json
from nfhil.cli.output import command


def init(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Default: bench.toml, profile.toml or meter.toml.")
    ] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Write a board's profile, not a bench.")] = False,
    meter: Annotated[bool, typer.Option("--meter", help="Write a meter's profile.")] = False,
    source: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="NAME", help="Copy a shipped bench or profile, 'flowgraphs' or 'firmware'."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a commented bench file or profile to start from.

    \b
    Examples:
      nfhil init my-bench.toml
      nfhil init --profile my-board.toml
      nfhil init --meter my-analyser.toml
      nfhil init --from flowgraphs
    """
    with command(as_json) as output:
        from nfhil.files.starters import write_starter

        kind = "meter" if meter else "profile" if profile else None
        files = [str(path) for path in write_starter(file, source, kind)]
        output.result({"files": files}, "\n".join(f"Wrote {path}" for path in files))
