from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nfhil.cli.options import BenchName, Calibration, Json, number_lists
from nfhil.cli.output import Output, command, facts, table, warn
from nfhil.cli.progress import watching_work
from nfhil.errors import InputError

if TYPE_CHECKING:
    from nfhil.bench.load import Bench
    from nfhil.codebook.full_design import Layer

_OUT = (
    ".npz or .mat, which `train --codebook` and `steer --beam` take; .json for a beam; .csv; or the board's "
    "own words as .txt or .bin."
)
_COVER = (
    "A place as AZ[,EL],RANGE, with LOW:HIGH for a sector; a box as x=LOW:HIGH,z=LOW:HIGH; a CSV of points; "
    "or a training's run folder. Repeat it for more."
)
_Span = Annotated[str | None, typer.Option(metavar="LOW,HIGH", help="Cover this span of the bench's region.")]


def design(
    bench: BenchName,
    out: Annotated[Path, typer.Option(metavar="FILE", help=_OUT)],
    cover: Annotated[list[str] | None, typer.Option(metavar="TARGET", help=_COVER)] = None,
    avoid: Annotated[
        list[str] | None, typer.Option(metavar="TARGET", help="A null, written likewise.")
    ] = None,
    levels_db: Annotated[str | None, typer.Option(metavar="LIST", help="Each --cover's level.")] = None,
    null_db: Annotated[
        float | None, typer.Option(metavar="DB", help="The nulls' least depth. Default: -30.")
    ] = None,
    sidelobe_db: Annotated[float | None, typer.Option(metavar="DB", help="A ceiling on sidelobes.")] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="optimise, the default; or paper, as published.")
    ] = None,
    angle_deg: _Span = None,
    range_m: _Span = None,
    elevation_deg: _Span = None,
    calibration: Calibration = None,
    as_json: Json = False,
) -> None:
    """Design a beam of any shape; or with no target, the whole codebook.

    A codebook's table gives medians over 24 cells: the mean gain against a focused beam; the ripple from the
    5th to the 95th percentile; and the leakage, which is the strongest lobe outside against the mean inside.

    \b
    Examples:
      nfhil design lab256 --cover=10,2 --avoid=10,2.6 --out beam.npz
      nfhil design paper --cover=x=-5:15,z=55:75 --out box.npz
      nfhil design lab64 --cover=-10:20,2:4 --sidelobe-db=-12 --out wide.csv
      nfhil design lab64 --out codebook.npz
    """
    with command(as_json) as output:
        from nfhil.bench.load import load_bench

        loaded = load_bench(bench, calibration)
        spans = number_lists(angle_deg=angle_deg, range_m=range_m, elevation_deg=elevation_deg)
        given = {"avoid": avoid or None, "null_db": null_db, "sidelobe_db": sidelobe_db, "method": method}
        wishes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        wishes |= number_lists(levels_db=levels_db)
        if cover or spans:
            _design_beam(output, bench, loaded, out, spans, cover or [], calibration=calibration, **wishes)
        elif wishes:
            raise InputError(f"--{min(wishes).replace('_', '-')} needs something to cover.", "Give --cover.")
        else:
            _design_codebook(output, loaded, out)


def _design_codebook(output: Output, bench: "Bench", out: Path) -> None:
    from dataclasses import replace

    from nfhil.bench.codebook_export import export_codewords, require_exportable
    from nfhil.codebook.full_design import design_tree
    from nfhil.strategies.hierarchical import tree_for

    require_exportable(bench, out)
    tree = tree_for(replace(bench, codebook_path=None).task(0))
    with watching_work("designing") as advance:
        layers = design_tree(tree, advance)
        qualities, text = _judged(bench, layers)
        export_codewords(bench, out, layers, tree)
    output.result({"file": str(out.absolute()), "layers": qualities}, f"{text}\nWrote {out}")


def _design_beam(
    output: Output,
    name: str,
    bench: "Bench",
    out: Path,
    spans: dict[str, Any],
    cover: list[Any],
    **wishes: Any,
) -> None:
    """`spans` make one more sector to cover, which is also judged as a codebook's cell would be."""
    from nfhil.api import beams
    from nfhil.bench.codebook_export import export_codewords, require_exportable
    from nfhil.codebook.full_design import Layer
    from nfhil.files.atomic import require_writable
    from nfhil.model.grid import Region
    from nfhil.report.wording import describe_beam, target_rows
    from nfhil.shaping.targets import Sector, middle_of
    from nfhil.store.beam import BEAM_SUFFIXES, formed

    is_beam_file = out.suffix.lower() in BEAM_SUFFIXES
    if is_beam_file:
        require_writable(out)
    else:
        require_exportable(bench, out)
    region = bench.changed(region=spans).region if spans else bench.region
    with watching_work("designing"):
        beam = beams.design(name, cover=[Sector(**vars(region)), *cover] if spans else cover, **wishes)
    if beam._places and not spans:  # a .csv says where its beam points
        region = Region(**{key: (at, at) for key, at in vars(middle_of(beam._places[0][1])).items()})
    layer = Layer.of_one(region, beam.ideal_weights, formed(beam, bench))
    if is_beam_file:
        beam.save(out)
    else:
        export_codewords(bench, out, [layer], None)

    keys = ("method", "targets", "gain_lost_db", "warnings", "warning_codes")
    content = {"file": str(out.absolute()), **{key: getattr(beam, key) for key in keys}}
    parts = [table(target_rows(beam)), facts(describe_beam(beam))]
    if spans:
        content["layers"], text = _judged(bench, [layer])
        parts.append(text)
    output.result(content, "\n\n".join(parts) + f"\nWrote {out}")
    warn(beam.warnings)


def _judged(bench: "Bench", layers: list["Layer"]) -> tuple[list[dict[str, float | None]], str]:
    qualities = [layer.quality(bench.array) for layer in layers]
    rows = [["layer", "codewords", "gain in cell", "ripple", "leakage", "quantization error"]]
    for number, quality in enumerate(qualities, 1):
        count, *levels = quality.values()
        rows.append([str(number), f"{count:,}", *("-" if dB is None else f"{dB:.1f} dB" for dB in levels)])
    return qualities, table(rows)
