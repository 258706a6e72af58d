"""A manifold file: a row for each place, with every element's response there. See docs/arrays.md."""

import re
from pathlib import Path

import numpy as np

from nfhil.errors import InputError
from nfhil.files.arrays import read_arrays, write_arrays
from nfhil.files.atomic import require_suffix
from nfhil.files.tables import read_columns, write_csv
from nfhil.model.manifold import Table
from nfhil.model.types import Complexes, Reals

SUFFIXES = (".csv", ".npz", ".mat")
_PLACE = ("angle_deg", "elevation_deg", "range_m")
_PART = re.compile(r"(re|im)(?:al|ag)?_?(\d+)")
_EXAMPLE = "angle_deg,re0,im0,re1,im1"

Columns = dict[str, Reals]


def read_manifold(path: Path) -> Table:
    """Rows with a gap, rows of zeros and rows behind the array are left out."""
    is_text = path.suffix.lower() not in SUFFIXES[1:]
    columns, responses = _from_table(path) if is_text else _from_arrays(path)
    angle = (columns["angle_deg"] + 180) % 360 - 180  # a turntable may count from 0 to 360
    elevation, distance = (columns.get(name, np.full(len(angle), np.nan)) for name in _PLACE[1:])
    if (distance <= 0).any():
        raise InputError(f"{path} has a range_m of {np.nanmin(distance):g}.", "Give ranges above 0.")
    elevation = np.zeros(len(angle)) if np.isnan(elevation).all() else elevation
    inverse_range = np.zeros(len(angle)) if np.isnan(distance).all() else 1 / distance
    is_whole = np.isfinite(responses).all(axis=1) & np.isfinite(inverse_range) & responses.any(axis=1)
    usable = is_whole & (abs(angle) <= 90) & (abs(elevation) <= 90)
    if len(np.unique(angle[usable])) < 2:
        raise InputError(
            f"{path} has {usable.sum()} usable row(s) of {len(angle)}, at fewer than two angles.",
            "Give whole rows at angles from -90 to 90. Write 0 for an element that is not used.",
        )
    points = np.column_stack([np.sin(np.radians([angle, elevation])).T, inverse_range])[usable]
    order = np.lexsort(points.T[::-1])
    return Table(points[order], responses[usable][order] / abs(responses[usable]).max())


def write_manifold(path: Path, places: Reals, responses: Complexes) -> None:
    """`places` (P, 3) are azimuth, elevation and range."""
    if require_suffix(path, SUFFIXES) != ".csv":
        write_arrays(path, dict(zip(_PLACE, places.T, strict=True)) | {"response": responses})
        return
    parts = [f"{part}{element}" for element in range(responses.shape[1]) for part in ("re", "im")]
    numbers = np.column_stack([places, np.ascontiguousarray(responses, complex).view(float)])
    write_csv(path, [*_PLACE, *parts], numbers.tolist())


def _from_table(path: Path) -> tuple[Columns, Complexes]:
    columns = read_columns(path, "angle_deg", _EXAMPLE, allow_gaps=True)
    arrays = {name: np.array(values) for name, values in columns.items()}
    return arrays, _joined(path, arrays)


def _joined(path: Path, columns: Columns) -> Complexes:
    parts = {(found[1], int(found[2])): columns[name] for name in columns if (found := _PART.fullmatch(name))}
    if not parts:
        raise InputError(f"{path} has no columns of responses.", f"Name them as in: {_EXAMPLE}")
    numbers = range(min(1, *(number for _, number in parts)), max(number for _, number in parts) + 1)
    for number in numbers[: len(parts) + 1]:
        for part in ("re", "im"):
            if (part, number) not in parts:
                raise InputError(
                    f"{path} has no numbers in a column '{part}{number}'.",
                    "Give both parts of every element. Write 0 for one that is not used.",
                )
    return np.column_stack([parts["re", number] + 1j * parts["im", number] for number in numbers])


def _from_arrays(path: Path) -> tuple[Columns, Complexes]:
    remedy = "Save `angle_deg` with one value for each place, and `response` as places x elements."
    arrays = {name.lower(): np.squeeze(value) for name, value in read_arrays(path, remedy).items()}
    arrays = {name: value for name, value in arrays.items() if value.dtype.kind in "fiuc"}
    if np.ndim(arrays.get("angle_deg", 0)) != 1:
        raise InputError(f"{path} has no list `angle_deg`.", remedy)
    count = len(arrays["angle_deg"])
    columns = {
        name: np.broadcast_to(value.real, count).astype(float)
        for name, value in arrays.items()
        if value.shape in ((), (count,))
    }
    for name in _PLACE[1:]:
        if name in arrays and name not in columns:
            raise InputError(f"{path} has {arrays[name].size} values of {name}, for {count} places.", remedy)
    matrices = {name: value for name, value in arrays.items() if value.ndim == 2 and count in value.shape}
    if not matrices and any(map(_PART.fullmatch, columns)):
        return columns, _joined(path, columns)
    responses = matrices.get("response", next(iter(matrices.values())) if len(matrices) == 1 else None)
    if responses is None or responses.dtype.kind != "c":
        raise InputError(f"{path} has no complex `response` for its {count} places.", remedy)
    return columns, (responses if len(responses) == count else responses.T).astype(complex)
