"""From an instrument's text to a reading."""

import re

import numpy as np

from nfhil.devices.links.faults import PassingFault, quoted
from nfhil.devices.meters.profile import Reply, Status

NO_DATA_FROM = 9e37  # SCPI's 9.91E37 means not a number, and 9.9E37 infinity
_MOST_DBM = 100
_LEAST_DBM = -400  # analysers fill an empty trace with -500, -901 or -1000
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_CHECK_PROFILE = "Check that the profile is this instrument's; --verbose shows what is sent."


def parse_reading(text: str, reply: Reply) -> complex | float:
    """The mean of a trace's points: a complex ratio, or else milliwatts."""
    numbers = _numbers(text, reply)
    columns = reply.columns or reply.width
    if not len(numbers) or len(numbers) % columns:
        raise _unreadable(text, f"is not rows of {columns} number(s)")
    values = numbers.reshape(-1, columns)[: reply.points, reply.first : reply.first + reply.width]
    is_data = abs(values) < NO_DATA_FROM
    if reply.unit == "dbm":
        is_data &= (values > _LEAST_DBM) & (values < _MOST_DBM)
    if not is_data.all():
        raise PassingFault(
            f"The meter has no valid reading: it sent {values[~is_data][0]:g}.",
            "Check that its sweep ends, that its level is in range, and that it uses the profile's unit.",
        )
    if reply.unit == "complex":
        return complex(*values.mean(axis=0))
    if reply.unit == "dbm":
        return float(np.mean(10 ** (values / 10)))
    return max(1000 * float(values.mean()), 0.0)  # near its noise floor a sensor reads below zero


def _numbers(text: str, reply: Reply) -> np.ndarray:
    for old, new in reply.replace.items():
        text = text.replace(old, new)
    cells = [cell for cell in re.split(r"[\s,;\[\]]+", text) if cell]
    if not all(len(cell) < 64 and _NUMBER.fullmatch(cell) for cell in cells):
        raise _unreadable(text, "is a binary block" if text.startswith("#") else "is not numbers")
    return np.array([float(cell) for cell in cells])


def parse_status(text: str) -> int:
    """The number that an answer starts with: +1, TRUE and -113,"Undefined header" all have one."""
    word = re.split(r"[\s,;]", text.strip().upper(), maxsplit=1)[0]
    if word in ("TRUE", "FALSE"):
        return int(word == "TRUE")
    if not re.fullmatch(r"[-+]?\d{1,9}(\.0*)?(E\+?0+)?", word):
        raise _unreadable(text, "is no whole number")
    return int(float(word))


def is_raised(text: str, status: Status) -> bool:
    return bool(parse_status(text) & (status.bits or -1))


def _unreadable(text: str, finding: str) -> PassingFault:
    return PassingFault(f"The meter's answer {quoted(text.encode())} {finding}.", _CHECK_PROFILE)
