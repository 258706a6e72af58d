"""Which beams a scan holds: a focused one, codewords of the tree, or a run's final beam."""

import numpy as np

from nfhil import limits
from nfhil.bench.load import Bench, PathLike
from nfhil.bench.places import Place, position_of
from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.store.plan import ScannedBeam
from nfhil.store.records import beam_fields
from nfhil.store.run import load_run
from nfhil.strategies.hierarchical import tree_for

_MOST_BEAMS = 1024


def focused_beam(bench: Bench, at: Place) -> list[ScannedBeam]:
    return [ScannedBeam(**beam_fields(bench.array.focus(position_of(at, bench.array.geometry).point), 0))]


def codewords(bench: Bench, layer: int, codeword: int | None) -> list[ScannedBeam]:
    """Layers count from 1, and codewords from 0, as in a codebook file."""
    tree = tree_for(bench.task(0))
    if not 1 <= layer <= len(tree.grids):
        raise InputError(f"There is no layer {layer}.", f"The tree has layers 1 to {len(tree.grids)}.")
    grid, split = tree.grids[layer - 1], tree.layers[layer - 1]
    if codeword is not None and not 0 <= codeword < grid.size:
        raise InputError(f"There is no codeword {codeword}.", f"Layer {layer} has 0 to {grid.size - 1}.")
    if codeword is None:
        limits.require_within(
            grid.size, _MOST_BEAMS, f"Layer {layer}'s count of codewords", "Give --codeword."
        )
    beams = []
    for cell in grid.cells() if codeword is None else grid.cells(codeword, codeword + 1):
        low, high = map(Position.at, grid.bounds(cell))
        fields = beam_fields(
            tree.beams(layer - 1, cell // split), int(np.ravel_multi_index(cell % split, split))
        )
        beams.append(ScannedBeam(**fields, cell=[low.angle_deg, high.angle_deg, high.range_m, low.range_m]))
    return beams


def final_beam(bench: Bench, folder: PathLike) -> list[ScannedBeam]:
    result, array = load_run(folder).result, bench.array
    if result is None:
        raise InputError(f"The run in {folder} has no final beam.", "Name a training that finished.")
    codes = np.atleast_2d(result.codes)[None]
    beam: Beams | None = None
    if codes.shape[2] == array.elements and codes.max() <= array.shifter.off_code:
        is_whole = len(result.digital) == (codes.shape[1] if array.fully_connected else array.chains)
        beam = array.assemble(codes, result.digital[None], normalise=False) if is_whole else None
    if beam is None or not np.allclose(beam.weights[0], result.weights, atol=1e-4):
        raise InputError(f"The run in {folder} is for another array.", "Scan with the bench that it used.")
    return [ScannedBeam(**beam_fields(beam, 0))]
