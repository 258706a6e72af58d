"""Where the elements are: a table or an array of x, y and z, in any unit of length."""

import re
from pathlib import Path

import numpy as np

from nfhil.errors import InputError
from nfhil.files import arrays
from nfhil.files.tables import read_columns
from nfhil.model.types import Reals

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
X_COLUMN = r"x(_(m|cm|mm))?"
_COORDINATE = re.compile(r"([xyz])(?:_(m|cm|mm))?")
_POSSIBLE_SPACING, _USUAL_SPACING = (0.01, 20), (0.15, 3)  # in wavelengths
_FARTHEST = 1e6  # wavelengths: single precision holds no phase beyond this


def count_positions(path: Path) -> int:
    return _as_saved(path)[0].shape[1]


def read_positions(path: Path, wavelength_m: float) -> Reals:
    """In metres, shape (3, N). With no unit named, it is whichever of m and mm gives a usual spacing."""
    xyz, has_unit = _as_saved(path)
    if (farthest := abs(xyz).max(initial=0)) > _FARTHEST * wavelength_m / (1 if has_unit else METRES["mm"]):
        raise InputError(
            f"{path} has an element {farthest:.3g} from the origin.",
            "Count the places from the array's centre.",
        )
    if xyz.shape[1] < 2:
        return xyz
    if not np.ptp(xyz[0]) and np.ptp(xyz[2]):
        raise InputError(
            f"The elements of {path} all have the same x, and differ in z, which is the way the array faces.",
            "Give them in the x-y plane. From an array in the y-z plane, y becomes x and z becomes y.",
        )
    nearest = np.linalg.norm(np.diff(xyz), axis=0).min() / wavelength_m
    least, most = _POSSIBLE_SPACING if has_unit else _USUAL_SPACING
    for scale in (1.0,) if has_unit else (1.0, METRES["mm"]):
        if least <= nearest * scale <= most:
            return xyz * scale
    raise InputError(
        f"The nearest two consecutive elements of {path} are {nearest:.3g} wavelengths apart"
        + ("." if has_unit else ", if it is in metres."),
        "Give each its own place, and name the unit, as in x_m and y_m, or x_mm and y_mm.",
    )


def coordinates_in(path: Path, columns: dict[str, Reals]) -> tuple[dict[str, Reals], bool]:
    """Those of x, y and z that are there, and whether their unit is named. If so, they are in metres."""
    named = [(found, values) for name, values in columns.items() if (found := _COORDINATE.fullmatch(name))]
    if len({found[1] for found, _ in named}) < len(named) or len({not found[2] for found, _ in named}) > 1:
        raise InputError(
            f"{path} has the columns {', '.join(found[0] for found, _ in named)}.",
            "Give each of x, y and z once, and each with its unit, as in x_mm.",
        )
    coordinates = {found[1]: values * METRES[found[2] or "m"] for found, values in named}
    return coordinates, all(found[2] for found, _ in named)


def _as_saved(path: Path) -> tuple[Reals, bool]:
    if path.suffix.lower() in arrays.SUFFIXES:
        coordinates, has_unit = coordinates_in(path, _from_arrays(path))
    else:
        columns = read_columns(path, X_COLUMN, "x_m,y_m")
        coordinates, has_unit = coordinates_in(path, {name: np.array(each) for name, each in columns.items()})
        if "y" not in coordinates:
            raise InputError(f"{path} has no 'y_m' column of numbers.", "Add one; for a line, it is all 0.")
    zeros = np.zeros(len(coordinates["x"]))
    return np.array([coordinates.get(axis, zeros) for axis in "xyz"]), has_unit


def _from_arrays(path: Path) -> dict[str, Reals]:
    """Lists that are named as a table's columns, or one matrix whose name may end in its unit."""
    remedy = "Save one array of elements x 2 or elements x 3, or the lists x_m and y_m."
    saved = {name.lower(): np.squeeze(value) for name, value in arrays.read_arrays(path, remedy).items()}
    saved = {
        name: value.astype(float) for name, value in saved.items() if value.dtype.kind in "fiu" and value.ndim
    }
    columns = {name: value for name, value in saved.items() if _COORDINATE.fullmatch(name)}
    candidates = [name for name in saved if re.search("pos|xy", name)] or list(saved)
    if not columns and len(candidates) == 1 and (matrix := saved[candidates[0]]).ndim <= 2:
        rows = matrix.T if matrix.ndim == 2 and matrix.shape[1] <= 3 else np.atleast_2d(matrix)
        unit = re.search(r"_(m|cm|mm)$", candidates[0] or path.stem.lower())
        if len(rows) <= 3:
            columns = {axis + (unit[0] if unit else ""): row for axis, row in zip("xyz", rows, strict=False)}
    shapes = {value.shape for value in columns.values()}
    if not any(name[0] == "x" for name in columns) or len(shapes) > 1 or len(shapes.pop()) > 1:
        raise InputError(f"{path} holds no positions.", remedy)
    if not np.isfinite(list(columns.values())).all():
        raise InputError(f"{path} holds a position that is no number.", "Give every element its place.")
    return columns
