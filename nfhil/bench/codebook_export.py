"""Designed codewords in the formats that other programs and boards take."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nfhil.bench.codebook_file import codebook_arrays
from nfhil.bench.load import Bench
from nfhil.codebook.full_design import Layer
from nfhil.codebook.tree import Tree
from nfhil.files.arrays import write_arrays
from nfhil.files.atomic import replacing, require_suffix, require_writable
from nfhil.files.tables import write_csv
from nfhil.model.geometry import Position

_SUFFIXES = (".npz", ".mat", ".csv", ".txt", ".bin")


def require_exportable(bench: Bench, path: Path) -> None:
    if require_suffix(path, _SUFFIXES) in (".txt", ".bin"):
        bench.commands.wire_bytes(bench.commands.blank())
    require_writable(path)


def export_codewords(bench: Bench, path: Path, layers: list[Layer], tree: Tree | None) -> None:
    """`tree` is None for a single beam, whose .npz and .mat are `Beam.save`'s to write."""
    suffix = require_suffix(path, _SUFFIXES)
    if suffix == ".csv":
        header = [
            "layer",
            "index",
            "angle_deg",
            "elevation_deg",
            "range_m",
            "chain",
            "digital_re",
            "digital_im",
        ]
        kinds = ["code"] if bench.array.gain_steps is None else ["code", "gain_code"]
        header += [f"{kind}_{n}" for kind in kinds for n in range(bench.array.elements)]
        write_csv(path, header, _rows(bench, layers))
    elif suffix in (".txt", ".bin"):
        as_hex = suffix == ".txt" and bench.profile.frame.binary
        with replacing(path) as file:
            for beam in (beam for layer in layers for beam in layer.beams):
                words = bench.commands.wire_bytes(bench.commands.values_of(beam))
                file.write(words.hex(" ").encode() + b"\n" if as_hex else words)
    else:
        assert tree is not None
        write_arrays(path, codebook_arrays(tree, [layer.beams for layer in layers]))


def _rows(bench: Bench, layers: list[Layer]) -> Iterator[list[object]]:
    """One row for each chain in use. A chain's cell is empty at an element that it does not feed."""
    chain_of_element = bench.array.chain_of_element
    for number, layer in enumerate(layers, 1):
        for index, point in enumerate(layer.grid.centres(layer.grid.cells())):
            place, codes = Position.at(point), layer.beams.codes[index]
            gains = [] if layer.beams.gains is None else layer.beams.gains[index].tolist()
            for chain, weight in enumerate(layer.beams.digital[index]):
                if chain_of_element is not None:
                    cells = np.where(
                        chain_of_element == chain, codes[0].astype(object), np.array(None)
                    ).tolist()
                elif weight:
                    cells = codes[chain].tolist()
                else:
                    continue
                where = (place.angle_deg, place.elevation_deg, place.range_m)
                yield [number, index, *where, chain, weight.real, weight.imag, *cells, *gains]
