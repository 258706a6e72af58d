import time
from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import BenchName, Json, Seed
from nfhil.cli.output import command, say


def emulate(
    bench: BenchName = "lab64",
    at: Annotated[str | None, typer.Option(metavar="AZ[,EL],RANGE", help="Where the receiver is.")] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the bench file here.")] = None,
    pty: Annotated[bool, typer.Option("--pty", help="Serve the board on a pseudo-terminal.")] = False,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to serve on.")] = "127.0.0.1",
    as_json: Json = False,
) -> None:
    """Serve the virtual bench to other programs. It prints a bench that reaches it, and runs until Ctrl-C.

    \b
    Example:
      nfhil emulate lab64 --at=20,2 --out emulated.toml
    """
    with command(as_json) as output:
        from nfhil.bench.load import load_bench
        from nfhil.engine.interrupts import interruptible
        from nfhil.report.wording import describe_place
        from nfhil.sim.emulator import serve

        loaded = load_bench(bench)
        with (
            interruptible(),
            serve(loaded.changed(simulation={"link": "pty"} if pty else {}), seed, at, out, host) as served,
        ):
            truth = served.lab.air.channel.position
            output.result({"bench": served.text, "truth": vars(truth)}, served.text)
            output.as_json = False  # the one object is out
            say(f"Serving, with the receiver at {describe_place(truth)}. Ctrl-C stops.")
            try:
                while True:
                    time.sleep(0.2)
            finally:
                say(f"The beam on the board loses {served.lab.loss_db():.2f} dB against the best.")
