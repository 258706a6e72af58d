"""A manifold file: a row for each place, with every element's response there. See docs/arrays.md."""

import re
from pathlib import Path

import numpy as np

from nfhil.bench.positions_file import X_COLUMN, coordinates_in
from nfhil.errors import InputError
from nfhil.files.arrays import read_arrays, write_arrays
from nfhil.files.atomic import require_suffix
from nfhil.files.tables import read_columns, write_csv
from nfhil.model.manifold import Table
from nfhil.model.types import Complexes, Reals

SUFFIXES = (".csv", ".npz", ".mat")
_PLACE = ("angle_deg", "elevation_deg", "range_m")
_PART = re.compile(r"(re|im)(?:al|ag)?_?(\d+)")
_MAGNITUDE = re.compile(r"(^|_)(mag|magnitude|amp|amplitude|abs|gain|level|db|lin|linear)(_|$)")
_PHASE = re.compile(r"(^|_)(phase|ph|arg|ang|deg|degrees|rad)(_|$)")
_FARTHEST_M = 20  # beyond this, places with no unit may as well be in millimetres
_MOST_ABOVE_MEDIAN = 1e6
_EXAMPLE = "angle_deg,re0,im0,re1,im1"

Columns = dict[str, Reals]


def read_manifold(path: Path) -> Table:
    """Rows with a gap, rows of zeros and rows behind the array are left out."""
    is_text = path.suffix.lower() not in SUFFIXES[1:]
    columns, responses = _from_table(path) if is_text else _from_arrays(path)
    if "angle_deg" not in columns:
        columns = _spherical(path, columns)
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
    peaks = abs(responses[usable]).max(axis=1)
    if peaks.max() / _MOST_ABOVE_MEDIAN > np.median(peaks):
        raise InputError(
            f"{path} has a response at {angle[usable][peaks.argmax()]:g} degrees that is over 120 dB above "
            "the usual one.",
            "Correct that row, or remove it.",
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
    columns = read_columns(path, f"angle_deg|{X_COLUMN}", _EXAMPLE, allow_gaps=True)
    arrays = {name: np.array(values) for name, values in columns.items()}
    return arrays, _joined(path, arrays)


def _spherical(path: Path, columns: Columns) -> Columns:
    """From x, y and z, which count from the array's centre, with z along boresight."""
    xyz, has_unit = coordinates_in(path, columns)
    if "z" not in xyz or not np.nanmax(xyz["z"], initial=0) > 0:
        raise InputError(
            f"{path} has no place in front of the array.", "Give z_m, each place's distance along boresight."
        )
    x, y, z = xyz["x"], xyz.get("y", 0 * xyz["x"]), xyz["z"]
    distance = np.sqrt(x**2 + y**2 + z**2)
    if not has_unit and np.nanmax(distance) > _FARTHEST_M:
        raise InputError(
            f"{path} has places up to {np.nanmax(distance):.0f} away, and does not say in which unit.",
            "Name the columns x_m, y_m and z_m, or x_mm, y_mm and z_mm.",
        )
    angle, elevation = np.degrees([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))])
    return dict(zip(_PLACE, (angle, elevation, distance), strict=True))


def _joined(path: Path, columns: Columns) -> Complexes:
    """From each element's two columns: real and imaginary, or else magnitude and phase."""
    parts = {(found[1], int(found[2])): name for name in columns if (found := _PART.fullmatch(name))}
    pair = ("re", "im") if parts else ("mag", "phase")
    parts = parts or _polar_columns(path, list(columns))
    if not parts:
        raise InputError(
            f"{path} has no columns of responses.", f"Name them as in {_EXAMPLE}; or mag0_db,phase0_deg."
        )
    numbers = range(min(1, *(number for _, number in parts)), max(number for _, number in parts) + 1)
    for number in numbers[: len(parts) + 1]:
        for part in pair:
            if (part, number) not in parts:
                raise InputError(
                    f"{path} has no numbers in a column '{part}{number}'.",
                    "Give both parts of every element. Write 0, or -200 dB, for one that is not used.",
                )
    first, second = (np.column_stack([columns[parts[part, n]] for n in numbers]) for part in pair)
    if pair == ("re", "im"):
        return first + 1j * second
    return _from_polar(path, parts["mag", numbers[0]], first, parts["phase", numbers[0]], second)


def _polar_columns(path: Path, names: list[str]) -> dict[tuple[str, int], str]:
    """Such as mag3_db, db_3 or S21 mag 3 (dB). The last number in a name is the element's."""
    parts: dict[tuple[str, int], str] = {}
    for name in names:
        words, numbers = _without_numbers(name), re.findall(r"\d{1,6}", re.sub(r"(^|_)s21_", "_", name))
        part = "mag" if _MAGNITUDE.search(words) else "phase" if _PHASE.search(words) else None
        if part and numbers:
            like = next((other for (kind, _), other in parts.items() if kind == part), name)
            if _without_numbers(like) != words or (part, int(numbers[-1])) in parts:
                raise InputError(
                    f"{path} has both '{like}' and '{name}'.", "Name every element's columns alike."
                )
            parts[part, int(numbers[-1])] = name
    return parts


def _without_numbers(name: str) -> str:
    return "_".join(re.findall("[a-z]+", name))


def _from_polar(
    path: Path, magnitude_name: str, magnitude: Reals, phase_name: str, phase: Reals
) -> Complexes:
    """Where a name has no unit, a negative magnitude is in dB, and a phase over 2 pi is in degrees."""
    units = _without_numbers(f"{magnitude_name}_{phase_name}").split("_")
    if "db" in units or (magnitude < 0).any():
        magnitude = 10 ** (np.minimum(magnitude, 600) / 20)
    elif not {"lin", "linear"} & set(units):
        raise InputError(
            f"{path} does not say whether '{magnitude_name}' is in decibels.",
            "End each such name in _db or _lin.",
        )
    if {"deg", "degrees"} & set(units) or ("rad" not in units and (abs(phase) > 2 * np.pi + 0.01).any()):
        phase = np.radians(phase)
    elif "rad" not in units:
        raise InputError(
            f"{path} does not say the unit of '{phase_name}'.", "End each such name in _deg or _rad."
        )
    return magnitude * np.exp(1j * phase)


def _from_arrays(path: Path) -> tuple[Columns, Complexes]:
    remedy = "Save `angle_deg` with one value for each place, and `response` as places x elements."
    arrays = {name.lower(): np.squeeze(value) for name, value in read_arrays(path, remedy).items()}
    arrays = {name: value for name, value in arrays.items() if value.dtype.kind in "fiuc"}
    key = "angle_deg" if "angle_deg" in arrays else next(filter(re.compile(X_COLUMN).fullmatch, arrays), "")
    if np.ndim(arrays.get(key, 0)) != 1:
        raise InputError(f"{path} has no list `angle_deg`, and no list `x_m`.", remedy)
    count = len(arrays[key])
    columns = {
        name: np.broadcast_to(value.real, count).astype(float)
        for name, value in arrays.items()
        if value.shape in ((), (count,))
    }
    for name in arrays.keys() - columns.keys():
        if name in _PLACE or (key != "angle_deg" and re.fullmatch("[yz](_.?m)?", name)):
            raise InputError(f"{path} has {arrays[name].size} values of {name}, for {count} places.", remedy)
    matrices = {
        name: value if len(value) == count else value.T
        for name, value in arrays.items()
        if value.ndim == 2 and count in value.shape
    }
    if not matrices and any(re.search(r"\d", name) for name in columns):
        return columns, _joined(path, columns)
    responses = matrices.get("response", next(iter(matrices.values())) if len(matrices) == 1 else None)
    if responses is not None and responses.dtype.kind == "c":
        return columns, responses.astype(complex)
    magnitude, phase = (next(filter(words.search, matrices), None) for words in (_MAGNITUDE, _PHASE))
    if magnitude is None or phase is None or matrices[magnitude].shape != matrices[phase].shape:
        raise InputError(
            f"{path} has no complex `response` for its {count} places, nor `mag_db` and `phase_deg`.", remedy
        )
    return columns, _from_polar(path, magnitude, matrices[magnitude].real, phase, matrices[phase].real)
