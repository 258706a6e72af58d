from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import BenchName, Calibration, Json, number_lists
from nfhil.cli.output import command, table
from nfhil.cli.progress import watching_work

_OUT = ".npz or .mat (`train --codebook` takes both), .csv, or the board's own words as .txt or .bin."
_Span = Annotated[str | None, typer.Option(metavar="LOW,HIGH", help="Design one codeword, for this span.")]


def design(
    bench: BenchName,
    out: Annotated[Path, typer.Option(metavar="FILE", help=_OUT)],
    angle_deg: _Span = None,
    range_m: _Span = None,
    elevation_deg: _Span = None,
    calibration: Calibration = None,
    as_json: Json = False,
) -> None:
    """Design the whole codebook, or one codeword for a region.

    \b
    Examples:
      nfhil design lab64 --out codebook.npz
      nfhil design lab64 --angle-deg=-10,20 --range-m=2,4 --out wide.csv
    """
    with command(as_json) as output:
        from dataclasses import replace

        from nfhil.bench.codebook_export import export_codewords, require_exportable
        from nfhil.bench.load import load_bench
        from nfhil.codebook.full_design import design_region, design_tree
        from nfhil.strategies.hierarchical import tree_for

        loaded = replace(load_bench(bench, calibration), codebook_path=None)
        require_exportable(loaded, out)
        region = number_lists(angle_deg=angle_deg, range_m=range_m, elevation_deg=elevation_deg)
        tree = None if region else tree_for(loaded.task(0))
        with watching_work("designing") as advance:
            layers = (
                design_tree(tree, advance)
                if tree
                else [design_region(loaded.array, loaded.changed(region=region).region)]
            )
            qualities = [layer.quality(loaded.array) for layer in layers]
            export_codewords(loaded, out, layers, tree)
        rows = [["layer", "codewords", "gain in cell", "ripple", "leakage", "quantization error"]]
        for number, quality in enumerate(qualities, 1):
            count, *levels = quality.values()
            rows.append(
                [str(number), f"{count:,}", *("-" if dB is None else f"{dB:.1f} dB" for dB in levels)]
            )
        output.result({"file": str(out.absolute()), "layers": qualities}, f"{table(rows)}\nWrote {out}")
