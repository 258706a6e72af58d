"""A folder of two-port Touchstone files, in the order of the numbers in their names."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from nfhil.errors import InputError
from nfhil.files.text import read_text

_NUMBER = re.compile(
    r"(?P<sign>[-\u2212]|(?<![a-z])(?:m|n|neg|minus)[_ ]?)?(?P<whole>\d+)"
    r"(?:(?:[.,p]|_(?=\d+ ?m?v(?![a-z]))|v)(?P<fraction>\d+))?(?P<milli> ?mv)?"
)
_PORT_WORD = re.compile(r"(?<![a-z])(port|ch|chan|channel|el|elem|element|ant|antenna|path|rx|tx)[-_ ]*$")
_EDGE_TOLERANCE = 1e-9  # 5.8 GHz in a file and 5.8e9 in a bench differ by rounding


def numbered_files(folder: Path) -> list[Path]:
    """-3V, 0p25V, 0V5, 750mV and state-10 are read as a person would read them."""
    paths = [path for path in folder.iterdir() if path.suffix.lower() == ".s2p" and path.name[0] != "."]
    names = [path.stem.lower() for path in paths]
    numbered = {_numbers_in(name, names): path for name, path in zip(names, paths, strict=True)}
    if len(numbered) != len(paths) or () in numbered or not paths:
        raise InputError(
            f"{folder} does not hold .s2p files with a different number in each name.",
            "Name them by number or control voltage, as in 0.s2p and 1.s2p, or -1.5V.s2p.",
        )
    return [path for _, path in sorted(numbered.items())]


def names_ports(paths: list[Path]) -> bool:
    """Whether the first number that differs among the names counts ports or elements, as in Port1."""
    found = [list(_NUMBER.finditer(path.stem.lower())) for path in paths]
    for numbers in zip(*found, strict=False):
        if len({number[0] for number in numbers}) > 1:
            return all(_PORT_WORD.search(number.string[: number.start("whole")]) for number in numbers)
    return False


def _numbers_in(name: str, names: list[str]) -> tuple[float, ...]:
    numbers = []
    for found in _NUMBER.finditer(name):
        magnitude = float(f"{found['whole']}.{found['fraction'] or 0}") / (1000 if found["milli"] else 1)
        numbers.append(-magnitude if _is_negative(found, names) else magnitude)
    return tuple(numbers)


def _is_negative(found: re.Match[str], names: list[str]) -> bool:
    sign, before = found["sign"], found.string[: found.start()]
    if not sign or len(sign) > 2:
        return bool(sign)
    if sign in "-\u2212" and not before[-1:].isalnum():
        return True
    # In state-1 or n1 it is only part of the name, unless another name has a number with no sign there.
    return any(re.match(rf"{re.escape(before)}(\+|p|pos|plus)?\d", other) for other in names)


def read_transmission(path: Path, frequency_hz: float) -> complex:
    """S21, interpolated in amplitude and phase."""
    try:
        from skrf.io import Touchstone  # not skrf.Network, which would try to unpickle the file
    except ImportError:
        raise InputError(
            "Reading Touchstone files needs scikit-rf.", "Install it: pip install scikit-rf"
        ) from None
    text = io.StringIO(read_text(path))
    text.name = path.name.lower()  # the suffix gives the number of ports
    try:
        with warnings.catch_warnings(action="ignore"):
            frequencies, parameters = Touchstone(text).get_sparameter_arrays()
        through, low, high = parameters[:, 1, 0], frequencies[0], frequencies[-1]
    except Exception as error:  # the parser raises whatever the damage leads to
        raise InputError(f"Cannot read {path}: {error}.", "Save it as two-port Touchstone.") from None
    if not low * (1 - _EDGE_TOLERANCE) <= frequency_hz <= high * (1 + _EDGE_TOLERANCE):
        raise InputError(
            f"{path} covers {low / 1e9:g} to {high / 1e9:g} GHz, not {frequency_hz / 1e9:g} GHz.",
            "Check array.frequency_hz.",
        )
    amplitude, phase = (
        np.interp(frequency_hz, frequencies, x) for x in (abs(through), np.unwrap(np.angle(through)))
    )
    return complex(max(amplitude, 1e-10) * np.exp(1j * phase))
