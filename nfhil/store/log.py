"""Beams that were played elsewhere, and their powers: from arrays, a file or a run. See docs/logs.md."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.stored import StoredBeams, require_elements
from nfhil.errors import InputError
from nfhil.files.arrays import read_arrays
from nfhil.files.tables import read_lists
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.store import folder as folders
from nfhil.store.run import load_run
from nfhil.warning import RunWarning, inherited_warnings

_FEWEST_READINGS = 6
_MOST_DB = 1000
_EXAMPLE = "power_db,code0,code1"
_NEEDS = "Give `powers` or `powers_db`, and one of `weights`, `codes`, `phases_deg` and `beams`."
# What each of `fit`'s arguments may be called in a file
_NAMES = {
    "powers": r"powers?(_(w|mw|linear))?",
    "powers_db": r"(powers?|rssi?|rsrp)_(db|dbm|dbfs)",
    "weights": r"weights",
    "codes": r"codes",
    "phases_deg": r"phases?(_deg)?",
    "beams": r"beams?(_(index|number|id))?",
    "digital": r"digital(_re_im)?",
    "gain_codes": r"gain_codes",
    "pose": r"pose(_angle_deg)?",
}
# and each element's own column, with the element's number in the first group
_COLUMNS = {
    "codes": r"code_?(\d+)",
    "phases_deg": r"phase(?:_deg)?_?(\d+)(?:_deg)?",
    "phases_rad": r"phase(?=.*rad)(?:_rad)?_?(\d+)(?:_rad)?",
    "real": r"re(?:al)?_?(\d+)",
    "imaginary": r"im(?:ag)?_?(\d+)",
    "gain_codes": r"gain_code_?(\d+)",
    "amplitudes": r"(?:amp|amplitude|mag|magnitude|gain)(?:_db)?_?(\d+)(?:_db)?",
}


class Log(NamedTuple):
    beams: Beams
    powers: Reals
    has_own_weights: bool = False  # they need not be those that the beams' codes form
    warnings: tuple[RunWarning, ...] = ()


def read_log(path: Path, array: FrontEnd) -> Log:
    try:
        if path.is_dir() or path.name == folders.JOURNAL:
            return _from_run(path if path.is_dir() else path.parent, array)
        is_text = path.suffix.lower() not in (".npz", ".mat")
        parts = _from_table(path) if is_text else _named(read_arrays(path, _NEEDS))
        # An export has each in two forms.
        parts.pop("powers_db" if "powers" in parts else "", None)
        if "weights" in parts and "codes" in parts:
            parts = {name: parts[name] for name in parts.keys() - {"codes", "digital", "gain_codes"}}
        poses = np.nan_to_num(parts.pop("pose", np.zeros(1)))
        if poses.size and np.ptp(poses, axis=0).any():
            raise _moved()
        return log_of(array, parts)
    except InputError as error:
        raise InputError(
            error.cause if str(path) in error.cause else f"{path}: {error.cause}", error.remedy
        ) from None


def log_of(array: FrontEnd, given: Mapping[str, Any]) -> Log:
    """From `fit`'s arguments. A reading with no power, written as NaN, is left out."""
    parts = {name: _numbers(name, value) for name, value in given.items() if value is not None}
    forms = [name for name in ("weights", "codes", "phases_deg", "beams") if name in parts]
    if len(forms) != 1 or ("powers" in parts) == ("powers_db" in parts):
        raise InputError(f"The log has {', '.join(f'`{name}`' for name in parts) or 'nothing'}.", _NEEDS)
    if forms != ["codes"] and (extra := parts.keys() & {"digital", "gain_codes"}):
        raise InputError(f"`{min(extra)}` can only go with `codes`.", "Leave it out.")
    powers = _powers(parts)
    limits.require_within(
        len(powers) * array.elements,
        limits.BATCH_WEIGHTS,
        "The log's readings x elements",
        "Give a part of it.",
    )
    is_read = ~np.isnan(powers)
    if is_read.sum() < _FEWEST_READINGS:
        raise InputError(f"The log has {is_read.sum()} reading(s).", f"Give at least {_FEWEST_READINGS}.")

    def rows(name: str, width: int | None = None) -> np.ndarray:
        return _by_reading(name, parts[name], len(powers), width)[is_read]

    (form,) = forms
    if isinstance(array, StoredBeams) and form != "phases_deg":
        beams = (
            array.realise(rows(form, array.elements)) if form == "weights" else array.numbered(rows(form, 1))
        )
        return Log(beams, powers[is_read])
    require_elements(array, "A log of phases")
    if form == "beams":
        raise InputError(
            "The log names stored beams, and the bench has no array.beams.", "Give that, or codes."
        )
    if form == "codes":
        digital = rows("digital") if "digital" in parts else None
        gains = rows("gain_codes", array.elements) if "gain_codes" in parts else None
        codes = rows("codes", None if array.fully_connected else array.elements)
        return Log(_of_codes(array, codes, digital, gains), powers[is_read])
    values = rows(form, array.elements)
    return Log(_of_weights(array, values if form == "weights" else _phasors(values)), powers[is_read], True)


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in ("biufc" if name in ("weights", "digital") else "biuf"):
        raise InputError(
            f"`{name}` is not an array of plain numbers.", "Give rows of equal length, with no text."
        )
    return numbers.astype(complex if numbers.dtype.kind == "c" else float)


def _powers(parts: Mapping[str, np.ndarray]) -> Reals:
    is_linear = "powers" in parts
    values = np.atleast_1d(np.squeeze(parts["powers" if is_linear else "powers_db"]))
    if values.ndim != 1:
        raise InputError(
            f"The powers have shape {values.shape}.", "Give one for each beam, all at one place."
        )
    if is_linear and (values < 0).any():
        raise InputError(
            f"A power is {np.nanmin(values):g}, and linear power is never negative.",
            "If they are in dB, name them `powers_db`, or the column `power_db`.",
        )
    if (values > (1e100 if is_linear else _MOST_DB)).any():
        raise InputError(f"A power is {np.nanmax(values):g}.", "Correct it, or write NaN to leave it out.")
    return values if is_linear else 10 ** (values / 10)


def _by_reading(name: str, values: np.ndarray, count: int, width: int | None) -> np.ndarray:
    """Shape (count, width). MATLAB's users keep a beam in each column."""
    if values.ndim == 2 and len(values) != count == values.shape[1]:
        values = values.T
    if not values.ndim or len(values) != count or values[0].size != (width or values[0].size):
        raise InputError(
            f"`{name}` has shape {values.shape}, for {count} powers"
            + (f" and {width} value(s) a beam." if width else "."),
            "Give a row for each power, and check the bench's [array].",
        )
    return values.reshape(count, -1)


def _whole(name: str, values: Reals, count: int) -> Integers:
    is_code = (values >= 0) & (values < count) & (values == values.round())
    if not is_code.all():
        raise InputError(
            f"The log has a {name} of {values[~is_code][0]:g}, and the array's run from 0 to {count - 1}.",
            "Check the bench's [array]. Phases in degrees go in `phases_deg`.",
        )
    return values.astype(np.uint16)


def _of_codes(array: FrontEnd, codes: Reals, digital: Complexes | None, gains: Reals | None) -> Beams:
    states = _whole("code", codes, array.shifter.off_code + array.shifter.switchable)
    rows, rest = divmod(states.shape[1], array.elements)
    chains = rows if array.fully_connected else array.chains
    digital = np.ones((len(states), 1), complex) if digital is None else digital
    if rest or not 0 < rows <= array.chains or digital.shape[1] != chains or not np.isfinite(digital).all():
        raise InputError(
            f"Each beam has {states.shape[1]} codes and {digital.shape[1]} digital weight(s), for "
            f"{array.elements} elements and {array.chains} RF chain(s).",
            "Give `digital` with a finite weight for each chain, or give `weights` in place of both.",
        )
    if gains is not None and array.gain_steps is None:
        raise InputError("The log has gain codes, and the bench has no array.gain_steps_db.", "Give that.")
    steps = (
        None
        if gains is None or array.gain_steps is None
        else _whole("gain code", gains, len(array.gain_steps))
    )
    return array.assemble(states.reshape(len(states), rows, -1), digital + 0j, steps, normalise=False)


def _phasors(phases_deg: Reals) -> Complexes:
    if 0 < abs(phases_deg).max() < 2 * np.pi + 0.01:
        raise InputError(
            f"No phase in the log is beyond {abs(phases_deg).max():.3g} degrees, so they may be radians.",
            "Give them in degrees.",
        )
    return np.exp(1j * np.radians(np.where(np.isfinite(phases_deg), phases_deg, np.nan)))


def _of_weights(array: FrontEnd, weights: Complexes) -> Beams:
    """They keep their amplitudes against each other. The codes are only the nearest that the bench has."""
    if not np.isfinite(weights).all() or not weights.any():
        raise InputError("The log's beams have a gap, or are all zero.", "Give every element's value, or 0.")
    weights = weights / abs(weights).max() + 0j
    weights /= np.linalg.norm(weights, axis=1).max()
    return replace(array.realise(np.where(weights.any(axis=1, keepdims=True), weights, 1)), weights=weights)


def _from_run(folder: Path, array: FrontEnd) -> Log:
    run = load_run(folder)
    if folders.read_plan(folder).command != "train" or run.info.get("further_spots"):
        raise _moved()
    ending = vars(run.result) if run.result else run.events[-1]
    if ending.get("readings_void"):
        raise InputError(f"Its readings failed their check. {ending['cause']}", "Take them again.")
    warnings = inherited_warnings(ending.get("warnings", []), ending.get("warning_codes", []))
    return log_of(array, {"weights": run.weights, "powers": run.powers})._replace(warnings=warnings)


def _moved() -> InputError:
    return InputError("The receiver moved during these readings.", "Give those of one place.")


def _named(found: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    parts = {}
    for part, pattern in _NAMES.items():
        names = [name for name in found if re.fullmatch(pattern, name.lower())]
        if len(names) > 1:
            raise InputError(f"It has both '{names[0]}' and '{names[1]}'.", "Remove or rename one.")
        if names:
            parts[part] = found[names[0]]
    return parts


def _from_table(path: Path) -> dict[str, np.ndarray]:
    wanted = "|".join([*_NAMES.values(), *_COLUMNS.values()])
    columns = read_lists(path, f"{_NAMES['powers']}|{_NAMES['powers_db']}", _EXAMPLE, wanted)
    parts = _named(columns)
    for part, pattern in _COLUMNS.items():
        if numbered := sorted(
            (int(found[1]), name) for name in columns if (found := re.fullmatch(pattern, name))
        ):
            for due, (number, name) in enumerate(numbered, min(numbered[0][0], 1)):
                if number != due:
                    raise InputError(
                        f"It has '{name}' where element {due} is due.", "Give each a column, once."
                    )
            parts[part] = np.hstack([columns[name] for _, name in numbered])
    if "amplitudes" in parts:
        raise InputError("It has each element's amplitude.", "Give the whole weights, as re0,im0,re1,im1,...")
    if "phases_rad" in parts:
        parts["phases_deg"] = np.degrees(parts.pop("phases_rad"))
    if parts.keys() & {"real", "imaginary"}:
        real, imaginary = (parts.pop(name, np.zeros(0)) for name in ("real", "imaginary"))
        if real.shape != imaginary.shape:
            raise InputError(
                "Its columns re0, re1, ... and im0, im1, ... do not pair up.", "Give both parts."
            )
        parts["weights"] = real + 1j * imaginary
    if "digital" in parts and parts["digital"].shape[1] % 2 == 0:
        parts["digital"] = parts["digital"].view(complex)
    if parts.keys() & {"weights", "codes", "phases_deg"}:
        parts.pop("beams", None)  # it only counts the rows
    return parts
