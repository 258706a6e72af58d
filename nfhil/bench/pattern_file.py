"""An antenna's pattern, from a plain table or as HFSS, CST or an MSI Planet file has it."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfhil.devices.settings import in_hertz
from nfhil.errors import InputError
from nfhil.files.tables import Column, read_number, read_table
from nfhil.files.text import read_text
from nfhil.model.pattern import Pattern
from nfhil.model.types import Reals

_ANGLE = r"(angle|theta|phi)_(deg|degrees?|rad)"
_FREQUENCY = re.compile(r"freq(?:uency)?(?:_([kmg]?hz))?")
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_GAIN = re.compile(r"gain|dir(ectivity|total|_|$)|grlz|(^|_)(mag|abs|db)_r?e(total)?(_|$)")
_PART = re.compile(r"theta|phi|[lr]hcp|l3[xy]|left|right|co_?pol|cross|horiz|vert")  # of one polarisation
_VARIATION = re.compile(r"([\w$]+)=['\"]([^'\"]*)['\"]")  # HFSS's Freq='28GHz'
_GAP = r"[^\w\n]"  # within one line, or a run of blank lines would be scanned from each of them
_MSI_CUT = re.compile(rf"(?im)^{_GAP}*(HORIZONTAL|VERTICAL){_GAP}+\d+{_GAP}*$")
_MSI_FREQUENCY = re.compile(rf"(?im)^{_GAP}*FREQUENCY{_GAP}+(\d+(?:[.,]\d+)?){_GAP}*+(?:(GHz|MHz){_GAP}*)?$")
_FREQUENCY_TOLERANCE = 0.1
_SAME_DEG = 0.01


class _Samples(NamedTuple):
    """Gains in the file's own coordinates. A cut through the axis is theta, with either sign, at one phi."""

    frequency_hz: Reals  # NaN where the file does not say
    theta_deg: Reals
    phi_deg: Reals
    gain_db: Reals

    def where(self, chosen: np.ndarray) -> "_Samples":
        return _Samples(*(column[chosen] for column in self))


class _Cut(NamedTuple):
    angle_deg: Reals
    gain_db: Reals


def read_pattern(
    path: Path, frequency_hz: float, boresight_deg: float | None, boresight_key: str, *, is_line: bool
) -> Pattern:
    """A line of elements sees only the azimuth cut. For anything else, all the cuts are averaged.

    `boresight_deg` is the file's angle at which the antenna faces; None takes 0, if the pattern agrees.
    """
    text = read_text(path)
    samples = _from_msi(path, text) if _MSI_CUT.search(text) else _from_table(path)
    levels_db = np.zeros(1)
    for share, part in _around(path, samples, frequency_hz):
        cuts = _cuts(path, part, boresight_deg or 0.0)
        if boresight_deg is None:
            _require_facing(path, cuts, boresight_key)
        patterns = [Pattern.of_cut(*cut) for cut in (cuts[:1] if is_line else cuts)]
        amplitudes = np.maximum([pattern.amplitudes for pattern in patterns], 1e-15)
        levels_db = levels_db + share * 20 * np.log10(amplitudes).mean(axis=0)
    return Pattern(patterns[0].cosines, tuple((10 ** ((levels_db - levels_db.max()) / 20)).tolist()))


def _around(path: Path, samples: _Samples, wanted_hz: float) -> list[tuple[float, _Samples]]:
    """The samples at the nearest frequency to either side, each with its share in the interpolation."""
    if np.isnan(samples.frequency_hz).all():
        return [(1.0, samples)]
    held_hz = np.unique(samples.frequency_hz)
    if not held_hz[0] / (1 + _FREQUENCY_TOLERANCE) <= wanted_hz <= held_hz[-1] * (1 + _FREQUENCY_TOLERANCE):
        raise InputError(
            f"{path} holds the pattern at {', '.join(map(in_hertz, held_hz[:6]))}, and array.frequency_hz is "
            f"{in_hertz(wanted_hz)}.",
            "Export it at that frequency.",
        )
    shares = [float(np.interp(wanted_hz, held_hz, held_hz == each_hz)) for each_hz in held_hz]
    return [
        (share, samples.where(samples.frequency_hz == each_hz))
        for share, each_hz in zip(shares, held_hz, strict=True)
        if share > 1e-6
    ]


def _cuts(path: Path, samples: _Samples, boresight_deg: float) -> list[_Cut]:
    """The cuts through boresight, with their angles from it. The one in azimuth comes first."""
    _, theta_deg, phi_deg, gain_db = samples
    if np.ptp(theta_deg) < _SAME_DEG:  # phi was swept
        cuts = [_Cut(phi_deg - boresight_deg, gain_db)]
    else:
        plane_deg = ((phi_deg + _SAME_DEG) % 180 - _SAME_DEG).round(2)
        angle_deg = np.where(abs(_wrapped(phi_deg - plane_deg)) > 90, -theta_deg, theta_deg)
        planes_deg = sorted(set(plane_deg.tolist()), key=lambda plane: min(plane, 180 - plane))
        cuts = []
        if boresight_deg % 180:  # only the plane of the peak goes through it
            peak = np.where(abs(_wrapped(angle_deg - boresight_deg)) < 45, gain_db, -np.inf).argmax()
            planes_deg = [plane_deg[peak]]
            on_horizon = abs(theta_deg - 90) < _SAME_DEG
            if abs(boresight_deg) == 90 and len(np.unique(phi_deg[on_horizon])) >= 12:  # it stands upright
                facing_deg = plane_deg[peak] + (180 if boresight_deg < 0 else 0)
                cuts = [_Cut(phi_deg[on_horizon] - facing_deg, gain_db[on_horizon])]
        cuts += [
            _Cut(angle_deg[plane_deg == at] - boresight_deg, gain_db[plane_deg == at]) for at in planes_deg
        ]
    cuts = [_Cut(_wrapped(cut.angle_deg), cut.gain_db) for cut in cuts if len(np.unique(cut.angle_deg)) > 1]
    if not cuts:
        raise InputError(f"{path} has no gain at two angles or more.", "Give a cut through the axis.")
    return cuts


def _require_facing(path: Path, cuts: list[_Cut], boresight_key: str) -> None:
    """Theta counts from the model's z axis, and no file says which way the antenna was drawn to face."""
    angle_deg, gain_db = (np.concatenate(column) for column in zip(*cuts, strict=True))
    peak, nearest = gain_db.argmax(), abs(angle_deg).argmin()
    dip_db = gain_db[peak] - gain_db[nearest]
    if abs(angle_deg[nearest]) > 20 or dip_db > (1 if abs(angle_deg[peak]) > 60 else 6):
        raise InputError(
            f"The pattern in {path} peaks at {angle_deg[peak]:g} degrees, and nfhil takes 0 as boresight. "
            "Which way does the antenna face?",
            f"If it faces that way, set {boresight_key} = {angle_deg[peak]:g}. If its peak really is off "
            f"boresight, set {boresight_key} = 0.",
        )


def _from_table(path: Path) -> _Samples:
    """A coordinate is a column, or in HFSS's wide form a part of each gain's title."""
    columns = read_table(path, _ANGLE, "angle_deg,gain_db")
    if not columns[0].values:
        raise InputError(f"{path} has no gain at two angles or more.", "Give a cut through the axis.")
    coordinates = {"freq": np.full(len(columns[0].values), np.nan)}
    coordinates |= dict.fromkeys(("theta", "phi"), np.zeros(len(columns[0].values)))
    for name, _, values in columns:
        if found := re.fullmatch(_ANGLE, name):
            coordinates[found[1].replace("angle", "theta")] = _in_degrees(np.array(values), found[2])
        elif (found := _FREQUENCY.fullmatch(name)) and (found[1] or len(set(values)) > 1):
            coordinates["freq"] = _in_hertz(path, np.array(values), found[1])
    parts = []
    for column, variation in _gain_columns(path, columns):
        here = dict(coordinates)
        for name in here.keys() & variation.keys():
            number, unit = _with_unit(path, variation[name])
            same = np.full(len(column.values), number)
            here[name] = _in_hertz(path, same, unit) if name == "freq" else _in_degrees(same, unit)
        parts.append([here["freq"], here["theta"], here["phi"], _in_decibels(path, column)])
    samples = _Samples(*np.concatenate(parts, axis=1))
    if len(columns) > 2:  # a plain cut may have been measured twice over
        _require_one_design(path, samples)
    return samples


def _gain_columns(path: Path, columns: list[Column]) -> list[tuple[Column, dict[str, str]]]:
    """The columns of one quantity, the total if there is one, each with the variation that it is for."""
    by_quantity: dict[str, list[tuple[Column, dict[str, str]]]] = defaultdict(list)
    for column in columns:
        quantity = _quantity(column)
        if _GAIN.search(quantity) and not quantity.startswith(("phase", "ang_", "cang_", "re_", "im_")):
            variation = {name.lower(): value for name, value in _VARIATION.findall(column.title)}
            by_quantity[quantity].append((column, variation))
    totals = [quantity for quantity in by_quantity if not _PART.search(quantity)]
    if not by_quantity or (not totals and len(by_quantity) > 1):
        raise InputError(
            f"{path} has no 'gain_db' column, nor a total gain or directivity.",
            "Export dB(GainTotal), or its like.",
        )
    return by_quantity[min(totals or by_quantity, key=lambda quantity: not quantity.startswith("gain_db"))]


def _quantity(column: Column) -> str:
    """Its folded name, less HFSS's variation."""
    first = _VARIATION.search(column.title)
    return column.name.partition(f"_{first[1].lower().strip('$')}_")[0] if first else column.name


def _require_one_design(path: Path, samples: _Samples) -> None:
    places = np.nan_to_num(np.column_stack(samples[:3]))
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    if (differences := abs(samples.gain_db - samples.gain_db[first[place.ravel()]])).max() > 0.1:
        raise InputError(
            f"{path} has several gains at {samples.theta_deg[differences.argmax()]:g} degrees, as from a "
            "sweep of a design variable.",
            "Export the one variation that was built.",
        )


def _from_msi(path: Path, text: str) -> _Samples:
    """Keyword lines, and then two cuts of losses. The horizontal one is taken as phi = 0."""
    head, *blocks = _MSI_CUT.split(text)
    stated = _MSI_FREQUENCY.search(head)
    frequency_hz = (
        float(stated[1].replace(",", ".")) * _HERTZ[(stated[2] or "mhz").lower()] if stated else math.nan
    )
    rows = []
    for name, block in zip(blocks[::2], blocks[1::2], strict=True):
        for line in block.split("\n"):
            cells = re.split(r"[\s;|]+", line.replace('"', "").replace(", ", " ").strip(" \t;,|"))
            numbers = [read_number(cell) for cell in (cells if len(cells) > 1 else cells[0].split(","))]
            if len(numbers) == 2 and numbers[0] is not None and numbers[1] is not None:
                rows.append((frequency_hz, numbers[0], 90 * (name.upper() == "VERTICAL"), -numbers[1]))
            elif numbers[0] is not None:
                raise InputError(
                    f"{path} has the line {line!r:.40}.", "Each needs an angle and a loss in dB."
                )
    if not rows or min(row[3] for row in rows) >= 0 or not np.isfinite([row[1:] for row in rows]).all():
        raise InputError(
            f"{path} holds no losses.", "An MSI file gives each angle's loss as a positive number."
        )
    return _Samples(*np.array(rows, float).T)


def _with_unit(path: Path, text: str) -> tuple[float, str]:
    found = re.fullmatch(r"(.*?) ?([kmg]?hz|deg|rad)", text.lower())
    if found is None or (number := read_number(found[1])) is None:
        raise InputError(
            f"{path} has {text!r:.40} in its header.", "Give a number and a unit, as in '28GHz'."
        )
    return number, found[2]


def _in_hertz(path: Path, values: Reals, unit: str | None) -> Reals:
    if unit not in _HERTZ:
        raise InputError(f"{path} does not say the unit of its frequencies.", "Name the column `Freq [GHz]`.")
    return values * _HERTZ[unit]


def _in_degrees(values: Reals, unit: str) -> Reals:
    return np.degrees(values) if unit == "rad" else values


def _in_decibels(path: Path, column: Column) -> Reals:
    """With no dB in its name, a gain is a ratio of powers, and a field is an amplitude."""
    values, quantity = np.array(column.values), _quantity(column)
    if re.search(r"(^|_)db(i|ic|d|v|10|20|10normalize|20normalize)?(_|$)", quantity):
        return values
    is_exported = re.search(r"[(\[]", column.title) is not None
    if values.min() < 0 or not is_exported:
        raise InputError(
            f"{path} does not say whether its column {column.title!r:.40} is in decibels.",
            "Name it `gain_db`, or `gain [linear]` for a ratio of powers.",
        )
    return (10 if re.search("gain|dir|grlz", quantity) else 20) * np.log10(np.maximum(values, 1e-20))


def _wrapped(angle_deg: Reals) -> Reals:
    return (angle_deg + 180) % 360 - 180
