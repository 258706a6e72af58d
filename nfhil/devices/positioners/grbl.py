"""A GRBL 1.1 controller, in machine coordinates.

Nothing is retried: after a fault, nobody knows where it is.
"""

import re
import time
from collections.abc import Iterator
from typing import NamedTuple

from nfhil.devices.links.link import Link, LinkSettings, logged, printable, quoted
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.errors import DeviceError
from nfhil.model.geometry import Position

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
_ASK_EVERY_S = 0.2  # more often disturbs its motion
_STALL_S = 5.0
_REPORTS_PER_OFFSET = 32
_LONGEST_LINE = 4096
_HOLD, _RESET = b"!", b"\x18"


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


class Grbl:
    def __init__(self, settings: PositionerSettings, link: Link, timing: LinkSettings) -> None:
        self._settings, self._link, self._timing = settings, link, timing
        self._buffer, self._command, self._asked_s = b"", "", 0.0
        self._offset: list[float] | None = None
        self._unanswered = 0  # lines that still await their ok
        self._is_open = self._is_moving = False
        self._range_m = 0.0

    def identify(self) -> str:
        """Opening the port may reset it.

        It may also be held, or still moving, from a run that was stopped.
        """
        self._link.open()
        status = self._status(self._timing.boot_s)
        while status.state in ("Run", "Jog", "Home", "Hold:1"):
            status = self._status()
        if status.state == "Hold:0":  # at rest, so a reset drops the unfinished move and keeps the position
            self._write(_RESET)
            self._asked_s = time.perf_counter()
            status = self._status(self._timing.boot_s)
        self._is_open = True
        self._require_ready(status, "Idle")
        self._axes(status)
        return "GRBL"

    def move_to(self, angle_deg: float, range_m: float) -> None:
        self.require_in_place()
        settings, self._range_m, self._is_moving = self._settings, range_m, True
        target = " ".join(
            f"{axis}{value:.3f}" for axis, value in settings.axes_at(Position(angle_deg, range_m)).items()
        )
        self._send(
            f"G21 G90 G53 G0 {target}"
            if settings.feed_rate is None
            else f"G21 G90 G94 G53 G1 {target} F{settings.feed_rate:.3f}"
        )
        self._send("G4 P0.01")  # a move's own ok means only that it is queued
        self._is_moving = False

    def position(self) -> tuple[float, float]:
        status = self._status()
        self._require_ready(status, "Idle")
        place = self._settings.place_at(self._axes(status), self._range_m)
        return place.angle_deg, place.range_m

    def require_in_place(self) -> None:
        """Alarms and resets are announced unasked."""
        self._buffer += logged(self._link.pending(), "<")
        for _ in self._reports(0):
            pass

    def hold(self) -> str | None:
        if not self._is_moving:
            return None
        self._write(_HOLD)
        deadline = time.perf_counter() + _STALL_S
        while time.perf_counter() < deadline:
            self._is_open = False  # whatever else it says no longer matters
            if self._status().state in ("Hold:0", "Idle", "Alarm"):
                return "The positioner's motion is held."
        raise DeviceError("It has not come to rest.", "")

    def close(self) -> None:
        self._link.close()

    def _send(self, command: str) -> None:
        """Wait for its ok, for as long as the axes keep moving."""
        self._command, self._unanswered = command, 1
        self._write(command.encode() + b"\n")  # a carriage return would earn a second reply
        last, since_s = None, time.perf_counter()
        while True:
            for _ in self._reports(_ASK_EVERY_S, until_answered=True):
                pass
            if not self._unanswered:
                return
            status = self._status()
            self._require_ready(status, "Idle", "Run")
            if status[1:3] != last:
                last, since_s = status[1:3], time.perf_counter()
            elif self._unanswered and time.perf_counter() > since_s + _STALL_S:
                raise DeviceError(
                    f"The positioner has stood still for {_STALL_S:g} s, and has not finished '{command}'.",
                    "Check its cable, and that no other program is using it.",
                )

    def _status(self, patience_s: float | None = None) -> Status:
        deadline = time.perf_counter() + (patience_s or self._timing.timeout_s)
        while True:
            for _ in self._reports(self._asked_s + _ASK_EVERY_S - time.perf_counter()):
                pass  # these are older than the question
            self._write(b"?")
            self._asked_s = time.perf_counter()
            if status := next(self._reports(_ASK_EVERY_S * 2), None):
                return status
            if time.perf_counter() > deadline:
                raise DeviceError(
                    f"The positioner on {self._link.name} does not report its status.",
                    "Check positioner.port and baud, and its power. After a limit alarm it is silent until "
                    "reset.",
                )

    def _reports(self, seconds: float, *, until_answered: bool = False) -> Iterator[Status]:
        """Reads for so long. Every other line is an ok, trouble, or a remark."""
        deadline = time.perf_counter() + seconds
        while True:
            while b"\n" in self._buffer:
                raw, _, self._buffer = self._buffer.partition(b"\n")
                line = printable(raw)
                if self._is_open and (trouble := trouble_in(line, self._command)):
                    raise trouble
                self._unanswered -= line == "ok" and self._unanswered > 0
                if status := parse_status(line):
                    self._offset = status.offset or self._offset
                    yield status
            if (left_s := deadline - time.perf_counter()) <= 0 or (until_answered and not self._unanswered):
                return
            self._buffer = self._buffer[-_LONGEST_LINE:] + logged(self._link.read(left_s), "<")

    def _axes(self, status: Status) -> dict[str, float]:
        for _ in range(_REPORTS_PER_OFFSET):
            if status.machine or self._offset:
                break
            status = self._status()
        values = status.machine or [
            sum(pair) for pair in zip(status.work or [], self._offset or [], strict=False)
        ]
        axes = dict(zip(AXES, values, strict=False))
        if missing := set(self._settings.axes_at(Position(0, 1))) - set(axes):
            raise DeviceError(
                f"The positioner reports no axis {min(missing)}.", "Check [positioner], and set $10=1."
            )
        return axes

    def _require_ready(self, status: Status, *states: str) -> None:
        if status.state == "Alarm":
            raise locked()
        if status.state not in states:
            raise DeviceError(
                f"The positioner is in the state {status.state:.20}.",
                "Somebody may have held it, or opened its safety door. Clear that, and resume the run.",
            )

    def _write(self, data: bytes) -> None:
        self._link.write(logged(data, ">"))
