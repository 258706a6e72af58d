"""Which beams a scan holds: a focused one, codewords of the tree, a run's final beam, or a designed one."""

import numpy as np

from nfhil import limits
from nfhil.bench.load import Bench, PathLike
from nfhil.bench.places import Place, position_of
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.shaping.targets import middle_of
from nfhil.store.beam import Beam, formed, model_for
from nfhil.store.plan import ScannedBeam
from nfhil.store.records import beam_fields
from nfhil.store.run import load_run
from nfhil.strategies.hierarchical import tree_for

_MOST_BEAMS = 1024
_MOST_RANGES = 4  # that are scanned unasked


def focused_beam(bench: Bench, at: Place) -> list[ScannedBeam]:
    return [ScannedBeam(**beam_fields(bench.array.steer(position_of(at, bench.array.geometry).point), 0))]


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
    result = load_run(folder).result
    if result is None:
        raise InputError(f"The run in {folder} has no final beam.", "Name a training that finished.")
    return [ScannedBeam(**beam_fields(formed(result, bench), 0))]


def designed_beam(bench: Bench, beam: Beam) -> list[ScannedBeam]:
    if model_for(beam, bench) is not bench.array:
        raise InputError(
            "The beam was designed with a calibration, and its designed pattern cannot be drawn without it.",
            "Give the same --calibration.",
        )
    return [ScannedBeam(**beam_fields(formed(beam, bench), 0))]


def ranges_of(bench: Bench, beam: Beam) -> list[float] | None:
    """Those of its targets' middles. None leaves the choice to a positioner that cannot change the range."""
    ranges_m = {round(middle_of(place).range_m, 3) for _, place in beam._places}
    positioner = bench.settings.positioner
    is_fixed = positioner and positioner.range_m and len(set(positioner.range_m)) == 1
    return None if is_fixed or not 0 < len(ranges_m) <= _MOST_RANGES else sorted(ranges_m)
