"""What a GRBL 1.1 controller says."""

import re
from typing import NamedTuple

from nfhil.devices.links.faults import quoted
from nfhil.errors import DeviceError

AXES = "XYZABC"
_NUMBERS = re.compile(r"-?\d{1,9}(\.\d{1,9})?(,-?\d{1,9}(\.\d{1,9})?){0,8}")
_REHOME = "Clear its way, reset it, and home it yourself with $H: nfhil never homes or unlocks it."
_ALARMS = {
    1: "a limit switch was hit, so its position is lost",
    2: "the move lay beyond its soft limits",
    3: "it was reset while moving, so its position is lost",
    **dict.fromkeys((4, 5), "a probe cycle failed"),
    **dict.fromkeys(range(6, 10), "homing failed"),
}
_ERRORS = {
    9: "it is locked by an alarm",
    15: "that is beyond its travel",
    20: "it does not know that command or axis",
    22: "it has no feed rate",
}


class Status(NamedTuple):
    """A report has either machine or work coordinates, and only now and then the offset between them."""

    state: str  # such as Idle, Run, Hold:0 or Alarm
    machine: list[float] | None
    work: list[float] | None
    offset: list[float] | None


def parse_status(line: str) -> Status | None:
    """None if the line is not a whole report."""
    if not (line.startswith("<") and line.endswith(">")):
        return None
    state, *parts = line[1:-1].split("|")
    if "," in state:
        raise DeviceError(
            f"The positioner's report {quoted(line.encode())} is from before GRBL 1.1.", "Update it."
        )
    fields = {
        name: text for name, _, text in (part.partition(":") for part in parts) if _NUMBERS.fullmatch(text)
    }
    machine, work, offset = (
        [float(cell) for cell in fields[name].split(",")] if name in fields else None
        for name in ("MPos", "WPos", "WCO")
    )
    return Status(state, machine, work, offset) if machine or work else None


def trouble_in(line: str, command: str) -> DeviceError | None:
    """An alarm, a refusal or a reset, with its meaning."""
    if found := re.fullmatch(r"ALARM:(\d{1,3})", line):
        return DeviceError(
            f"The positioner raised {line}: {_ALARMS.get(int(found[1]), 'see its manual')}.", _REHOME
        )
    if found := re.fullmatch(r"error:(\d{1,3})", line):
        meaning = _ERRORS.get(int(found[1]), "see its manual")
        return DeviceError(
            f"The positioner refused '{command}' with {line}: {meaning}.", "Check [positioner]."
        )
    if re.search(r"Grbl\w* \d", line):
        return DeviceError(
            "The positioner was reset, so its position may be lost.", f"Check its power. {_REHOME}"
        )
    return None


def locked() -> DeviceError:
    return DeviceError("The positioner is locked: it has raised an alarm, or has not been homed.", _REHOME)
