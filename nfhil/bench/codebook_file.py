"""A whole designed codebook as named arrays, and back."""

from pathlib import Path
from typing import Any

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.tree import Tree
from nfhil.errors import InputError
from nfhil.files.arrays import read_arrays
from nfhil.files.settings import require_version
from nfhil.model.geometry import FINGERPRINT_TOLERANCE
from nfhil.model.grid import Region, shape_of

VERSION = 1
_REMEDY = "Run `nfhil design BENCH --out FILE.npz` with this bench and calibration."


def _made_for(array: FrontEnd, region: Region) -> dict[str, Any]:
    """The values themselves and no digest, so that rounding on another machine cannot spoil a match."""
    geometry = array.geometry
    return {
        "elements": [geometry.rows, geometry.columns],
        "wavelength_m": [geometry.wavelength_m],
        "spacing_m": geometry.spacing_m,
        "feed_m": geometry.feed_m or [],
        "model": geometry.fingerprint,
        "states": array.shifter.states,
        "rf_chains": [array.chains],
        "chain_of_element": [] if array.chain_of_element is None else array.chain_of_element,
        "calibration": [] if array.element_gains is None else array.element_gains,
        "region": [*region.angle_deg, *region.elevation_deg, *region.range_m],
    }


def codebook_arrays(tree: Tree, layers: list[Beams]) -> dict[str, Any]:
    arrays = {name: np.asarray(value) for name, value in _made_for(tree.array, tree.region).items()}
    arrays |= {"version": np.array([VERSION]), "layers": np.array(tree.layers)}
    arrays["range_in_metres"] = np.array([int(tree.range_spacing == "metres")])
    small = np.uint8 if tree.array.shifter.off_code < 256 else np.uint16
    for number, (grid, beams) in enumerate(zip(tree.grids, layers, strict=True), 1):
        points = grid.centres(grid.cells())
        arrays[f"layer{number}_codes"] = beams.codes.astype(small)
        arrays[f"layer{number}_digital"] = beams.digital
        arrays[f"layer{number}_weights"] = beams.weights.astype(np.complex64)
        arrays[f"layer{number}_centres"] = np.column_stack(
            [np.degrees(np.arcsin(points[:, :2])), 1 / points[:, 2]]
        )
    return arrays


def read_codebook(path: Path, array: FrontEnd, region: Region) -> Tree:
    try:
        saved = read_arrays(path, _REMEDY, skip="_weights")
        require_version(int(saved["version"].item()), VERSION, path)
        for name, wanted in _made_for(array, region).items():
            found = saved.get(name, np.zeros(0)).ravel() if name == "model" else saved[name].ravel()
            tolerance = FINGERPRINT_TOLERANCE if name == "model" else 1e-9
            if found.size != len(wanted) or not np.allclose(found, wanted, rtol=1e-6, atol=tolerance):
                raise InputError(f"{path} was designed for another bench: its {name} differs.", _REMEDY)
        shapes = tuple(shape_of(layer) for layer in saved["layers"])
        bare = Tree(array, region, shapes, "metres" if saved["range_in_metres"].item() else "inverse")
        layers = [_layer(saved, number, grid.size, array) for number, grid in enumerate(bare.grids, 1)]
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, ArithmeticError):
        raise InputError(
            f"{path} is damaged, or is no whole codebook in .npz or .mat form.", _REMEDY
        ) from None
    return Tree(array, region, shapes, bare.range_spacing, layers)


def _layer(saved: dict[str, Any], number: int, size: int, array: FrontEnd) -> Beams:
    codes = saved[f"layer{number}_codes"].reshape(size, -1, array.elements).astype(np.uint16)
    digital = saved[f"layer{number}_digital"].reshape(size, -1).astype(complex)
    highest = array.shifter.off_code - (not array.shifter.switchable)
    if codes.max() > highest or digital.shape[1] > array.chains or not np.isfinite(digital).all():
        raise ValueError
    parts = (slice(first, first + 256) for first in range(0, size, 256))
    return Beams.join([array.assemble(codes[part], digital[part], normalise=False) for part in parts])
