from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli import options
from nfhil.cli.output import command
from nfhil.cli.progress import watching_run
from nfhil.cli.watch import watched


def scan(
    bench: options.BenchUnlessResumed = None,
    angle_deg: options.Angles = None,
    range_m: options.Ranges = None,
    elevation_deg: options.Elevations = None,
    at: Annotated[
        str | None, typer.Option(metavar="AZ[,EL],RANGE", help="Scan the beam focused there.")
    ] = None,
    layer: Annotated[
        int | None, typer.Option(metavar="N", help="Scan this layer of the tree, from 1.")
    ] = None,
    codeword: Annotated[
        int | None, typer.Option(metavar="N", help="Only this one of the layer, from 0.")
    ] = None,
    run: Annotated[Path | None, typer.Option(metavar="DIR", help="Scan this run's final beam.")] = None,
    beam: options.BeamFile = None,
    manifold: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Measure each element or stored beam, into a .csv, .npz or .mat."),
    ] = None,
    budget: Annotated[int | None, typer.Option(metavar="N", help="Readings a place, for --manifold.")] = None,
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
    """Move the receiver, and measure a beam's pattern or every element's response.

    \b
    Examples:
      nfhil scan lab64 --at=10,2 --angle-deg=5:15:0.5
      nfhil scan lab256 --beam beam.npz --angle-deg=5:15:0.1 --range-m=2,2.6
      nfhil scan lab64 --manifold measured.csv --angle-deg=-60:60:10 --range-m=3
    """
    with command(as_json, verbose) as output:
        from nfhil.api import campaigns

        with watched(watch, "scan", out, resume) as out, watching_run(plain=verbose) as observer:
            result = campaigns.scan(
                bench,
                angle_deg=angle_deg,
                range_m=range_m,
                elevation_deg=elevation_deg,
                at=at,
                layer=layer,
                codeword=codeword,
                run=run,
                beam=beam,
                manifold=manifold,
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
        output.table_result(result)
