"""Stored beams: a list of where they point, or a table of their powers. See docs/stored-beams.md."""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from nfhil import limits
from nfhil.errors import InputError
from nfhil.files.tables import read_columns, write_csv
from nfhil.files.text import read_text
from nfhil.model.manifold import Table
from nfhil.model.stored_patterns import ListedPatterns, MeasuredPatterns
from nfhil.model.types import Integers, Reals

_PLACE = ("angle_deg", "elevation_deg", "range_m")
_LEVEL = re.compile(r"beam_?(\d+)(?:_(db|dbm|dbi|dbfs))?")
_FORMS = "Give the columns beam,angle_deg for a list, or angle_deg,beam0_db,beam1_db,... for a table."
_MOST_NUMBER = 0xFFFF
_DEEPEST_DB = 120
_ANY_RANGE_M = 5.0
_FAR_FIELD = 4  # times the farthest focus

Columns = dict[str, Reals]


def read_beams(path: Path, wavelength_m: float = 1.0) -> MeasuredPatterns:
    """A row behind the array is left out. So is a listed beam with no angle, and a table's row with a gap."""
    return _patterns(path, hash(read_text(path)), wavelength_m)


# A large table takes a second to read, and a script may train on it again and again.
@lru_cache(maxsize=2)
def _columns(path: Path, version: int) -> Columns:
    found = read_columns(path, "angle_deg", "beam,angle_deg", allow_gaps=True)
    return {name: np.array(values) for name, values in found.items()}


@lru_cache(maxsize=4)
def _patterns(path: Path, version: int, wavelength_m: float) -> MeasuredPatterns:
    columns = _columns(path, version)
    if not len(columns["angle_deg"]):
        raise InputError(f"{path} has no rows.", _FORMS)
    points, is_usable = _points(path, columns)
    kind: type[MeasuredPatterns]
    if levels := _level_columns(path, columns):
        kind, numbers = MeasuredPatterns, _checked(path, np.array(sorted(levels), float))
        levels_db = np.column_stack([levels[number] for number in numbers])
        is_usable &= np.isfinite(levels_db).all(axis=1)
        _require_places(path, points, is_usable)
        levels_db = np.maximum(levels_db[is_usable] - levels_db[is_usable].max(), -_DEEPEST_DB)
        order = np.lexsort(points[is_usable].T[::-1])
        table = Table(points[is_usable][order], 10 ** (levels_db[order] / 20) + 0j)
    elif "beam" in columns:
        _require_places(path, points, is_usable)
        kind, numbers = ListedPatterns, _checked(path, columns["beam"][is_usable])
        table = Table(points[is_usable][np.argsort(numbers)], np.zeros((len(numbers), 0), complex))
    else:
        raise InputError(f"{path} has no column 'beam', and none such as 'beam0_db'.", _FORMS)
    spacing_m = (wavelength_m / 2, wavelength_m / 2)
    patterns = kind(1, len(numbers), wavelength_m, spacing_m, table=table, numbers=np.sort(numbers))
    if patterns.is_measured and len(patterns.aims) < 2:
        raise InputError(
            f"Every beam of {path} is strongest at the same place.",
            "Give each beam's own levels, over the angles that the beams point at.",
        )
    return patterns


def region_covered(patterns: MeasuredPatterns) -> dict[str, list[float]]:
    """The keys of [region] that span the file. With no range in it, any will do."""
    sines, inverse_ranges = patterns.table.points[:, :2], patterns.table.points[:, 2]
    angles, elevations = np.degrees(np.arcsin([sines.min(axis=0), sines.max(axis=0)])).round(6).T.tolist()
    ranges_m = 1 / inverse_ranges[inverse_ranges > 0] if inverse_ranges.any() else np.array([_ANY_RANGE_M])
    far_m = ranges_m.max() * (_FAR_FIELD if 0 < len(ranges_m) < len(sines) and inverse_ranges.any() else 1)
    region = {"angle_deg": angles, "range_m": [float(ranges_m.min()), float(far_m)]}
    return region | ({"elevation_deg": elevations} if patterns.axes[1] else {})


def write_beam_table(path: Path, places: Reals, numbers: Integers, levels_db: Reals) -> None:
    """`places` (P, 3) are azimuth, elevation and range, and `levels_db` is (P, B)."""
    header = [*_PLACE, *(f"beam{number}_db" for number in numbers)]
    write_csv(path, header, np.column_stack([places, levels_db.round(2)]).tolist())


def _points(path: Path, columns: Columns) -> tuple[Reals, np.ndarray]:
    """Each row's point, and whether it has one in front of the array."""
    for name, meant in (("elevation", "elevation_deg"), ("range", "range_m"), ("distance", "range_m")):
        if meant not in columns and (near := [each for each in columns if each.startswith(name)]):
            raise InputError(
                f"{path} has a column '{near[0]}'.", f"Name it {meant}, and give it in that unit."
            )
    angle = (columns["angle_deg"] + 180) % 360 - 180  # a turntable may count from 0 to 360
    elevation, distance = columns.get("elevation_deg", 0 * angle), columns.get("range_m", np.inf + 0 * angle)
    if (distance <= 0).any():
        raise InputError(f"{path} has a range_m of {np.nanmin(distance):g}.", "Give ranges above 0.")
    if "beam" in columns:  # a far-field beam among focused ones
        elevation, distance = np.nan_to_num(elevation), np.where(np.isnan(distance), np.inf, distance)
    points = np.column_stack([np.sin(np.radians([angle, elevation])).T + 0.0, 1 / distance])
    return points, (abs(angle) <= 90) & (abs(elevation) <= 90) & np.isfinite(points).all(axis=1)


def _level_columns(path: Path, columns: Columns) -> dict[int, Reals]:
    levels: dict[int, Reals] = {}
    for name, values in columns.items():
        if not (found := _LEVEL.fullmatch(name)):
            continue
        if not found[2]:
            raise InputError(f"{path} has a column '{name}' with no unit.", f"Give it in dB, as {name}_db.")
        if levels.setdefault(int(found[1]), values) is not values:
            raise InputError(f"{path} has two columns for beam {int(found[1])}.", "Remove one.")
    return levels


def _require_places(path: Path, points: Reals, is_usable: np.ndarray) -> None:
    if len(np.unique(points[is_usable, 0].round(3))) < 2:
        raise InputError(
            f"{path} has {is_usable.sum()} usable row(s) of {len(points)}, at fewer than two angles.",
            "Give whole rows at angles from -90 to 90.",
        )


def _checked(path: Path, numbers: Reals) -> Integers:
    limits.require_within(len(numbers), limits.STORED_BEAMS, f"The count of beams in {path}", "List fewer.")
    remedy = f"Give two beams or more, each once, by the board's own number from 0 to {_MOST_NUMBER:,}."
    if len(wrong := numbers[~((numbers >= 0) & (numbers <= _MOST_NUMBER) & (numbers == numbers.round()))]):
        raise InputError(f"{path} has a beam numbered {wrong[0]:g}.", remedy)
    values, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1 or len(values) < 2:
        how = "more than once" if counts.max() > 1 else "and no other"
        raise InputError(f"{path} has beam {values[counts.argmax()]:g} {how}.", remedy)
    return numbers.astype(int)
