"""A GRBL 1.1 controller, in machine coordinates.

Nothing is retried: after a fault, nobody knows where it is.
"""

import re
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from nfhil.devices.links.link import Link, LinkSettings, logged, printable, quoted
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.errors import DeviceError, InputError
from nfhil.model.geometry import Position

AXES = "XYZABC"
_NUMBER = re.compile(r"-?\d{1,9}(?:\.\d{1,9})?")
_NUMBERS = re.compile(rf"{_NUMBER.pattern}(,{_NUMBER.pattern}){{0,8}}")
_PARAMETER = re.compile(rf"(\$\d+)=({_NUMBER.pattern})")
_REHOME = (
    "Clear its way and reset it. Then home it with $H, or set positioner.home = true, with which nfhil homes "
    "it before the first move."
)
_ALARMS = {
    1: "a limit switch was hit, so its position is lost",
    2: "the move lay beyond its soft limits",
    3: "it was reset while moving, so its position is lost",
    **dict.fromkeys((4, 5), "a probe cycle failed"),
    6: "homing was stopped by a reset",
    7: "homing was stopped by the safety door",
    8: "homing failed, since a switch stayed closed after the pull-off ($27)",
    9: "homing found no switch. A stock GRBL needs one on each of X, Y and Z",
    14: "it has not been homed",
}
_ERRORS = {
    5: "homing is switched off ($22=0)",
    9: "it is locked by an alarm",
    15: "that is beyond its travel",
    20: "it does not know that command or axis",
    22: "it has no feed rate",
}
_ASK_EVERY_S = 0.2  # more often disturbs its motion
_STALL_S = 5.0
_SILENT_BOOT_S = 12.0
_LONGEST_BOOT_S = 60.0  # FluidNC looks for its WiFi for up to 40 s, and says so meanwhile
_DEFAULTS = {"$20": 0.0, "$23": 0.0, "$24": 25.0, "$25": 500.0, "$26": 250.0, "$27": 1.0}
_DEFAULT_TRAVEL = 200.0
_REPORTS_PER_OFFSET = 32
_LONGEST_LINE = 4096
_HOLD, _RESET = b"!", b"\x18"


class _Silent(DeviceError):
    """It does not report its status."""


class _Refused(DeviceError):
    """It answered a command with an error."""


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
        return _Refused(f"The positioner refused '{command}' with {line}: {meaning}.", "Check [positioner].")
    if re.search(r"Grbl\w* \d|MSG:INFO: FluidNC v", line):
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
        self._is_open = self._is_moving = self._is_homing = False
        self._needs_homing = settings.home
        self._remarks: deque[str] = deque(maxlen=512)  # lines that are neither an ok nor a report
        self._parameters = dict(_DEFAULTS)
        self._range_m = 0.0

    def identify(self) -> str:
        """Opening the port may reset it.

        It may also be held, or still moving, from a run that was stopped.
        """
        self._link.open()
        status = self._await_boot()
        while status.state in ("Run", "Jog", "Home", "Hold:1"):
            status = self._status()
        if status.state == "Hold:0":  # at rest, so a reset drops the unfinished move and keeps the position
            self._write(_RESET)
            self._asked_s = time.perf_counter()
            status = self._status(self._timing.boot_s)
        self._is_open = True
        if not (self._needs_homing and status.state == "Alarm"):
            self._require_ready(status, "Idle")
        self._axes(status)
        self._parameters |= {
            found[1]: float(found[2]) for line in self._ask("$$") if (found := _PARAMETER.match(line))
        }
        if self._needs_homing and self._parameters.get("$22") == 0:
            raise InputError(
                "positioner.home is true, and the controller's homing is switched off ($22=0).",
                "Fit its switches and set $22=1, or remove positioner.home.",
            )
        if self._needs_homing or self._parameters["$20"]:
            self._require_within_travel()
        return "GRBL"

    def move_to(self, angle_deg: float, range_m: float, elevation_deg: float = 0.0) -> None:
        self.require_in_place()
        if self._needs_homing:
            self._home()
        settings, self._range_m, self._is_moving = self._settings, range_m, True
        target = " ".join(
            f"{axis}{value:.3f}"
            for axis, value in settings.axes_at(Position(angle_deg, range_m, elevation_deg)).items()
        )
        self._send(
            f"G21 G90 G53 G0 {target}"
            if settings.feed_rate is None
            else f"G21 G90 G94 G53 G1 {target} F{settings.feed_rate:.3f}"
        )
        self._send("G4 P0.01")  # a move's own ok means only that it is queued
        self._is_moving = False

    def position(self) -> tuple[float, float, float]:
        status = self._status()
        self._require_ready(status, "Idle")
        place = self._settings.place_at(self._axes(status), self._range_m)
        return place.angle_deg, place.range_m, place.elevation_deg

    def require_in_place(self) -> None:
        """Alarms and resets are announced unasked."""
        self._buffer += logged(self._link.pending(), "<")
        for _ in self._reports(0):
            pass

    def hold(self) -> str | None:
        if self._is_homing:
            self._write(_RESET)  # it ignores a hold
            return "The positioner's homing is stopped, so it must be homed again."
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

    def _await_boot(self) -> Status:
        started_s = time.perf_counter()
        try:
            return self._status(_SILENT_BOOT_S)
        except _Silent:
            if not any(line.startswith("[MSG:") for line in self._remarks):
                raise
        return self._status(started_s + _LONGEST_BOOT_S - time.perf_counter())

    def _require_within_travel(self) -> None:
        """Its own limits count from home. A move beyond them would end in an alarm, or at the end stop."""
        settings, build = self._settings, " ".join(self._ask("$I"))
        low, high = (settings.axes_at(corner) for corner in settings.corners)
        for axis in low:
            travel = self._fluidnc_travel(axis) if "FluidNC" in build else self._grbl_travel(axis, build)
            least, most = sorted((low[axis], high[axis]))
            if travel is not None and (least < travel[0] - 1e-3 or most > travel[1] + 1e-3):
                raise InputError(
                    f"The limits in [positioner] take axis {axis} from {least:g} to {most:g}, and the "
                    f"controller's own travel is {travel[0]:g} to {travel[1]:g}. Nothing was moved.",
                    "These are machine coordinates, which after homing are usually negative. Give the place "
                    "at the coordinate 0 as angle_at_zero_deg or range_at_zero_m, or narrow the limits.",
                )

    def _grbl_travel(self, axis: str, build: str) -> tuple[float, float] | None:
        number = AXES.index(axis)
        if not (length := self._parameters.get(f"${130 + number}")):
            return None
        is_zero_at_home = re.search(r"\[OPT:[^,\]]*Z", build)
        homes_downward = int(self._parameters["$23"]) >> number & 1
        return (0.0, length) if is_zero_at_home and homes_downward else (-length, 0.0)

    def _fluidnc_travel(self, axis: str) -> tuple[float, float] | None:
        """Its configuration says what the coordinate at home is."""
        length, home, upward = (
            "".join(
                line.partition("=")[2] for line in self._ask(f"$/axes/{axis.lower()}/{key}") if line[0] == "$"
            )
            for key in ("max_travel_mm", "homing/mpos_mm", "homing/positive_direction")
        )
        if not (_NUMBER.fullmatch(length) and _NUMBER.fullmatch(home) and upward in ("true", "false")):
            return None
        low = float(home) - float(length) if upward == "true" else float(home)
        return low, low + float(length)

    def _home(self) -> None:
        """It answers nothing until it has finished, and then says ok even if it failed."""
        self._is_homing = True
        self._send_and_await("$H", self._longest_homing_s())
        self._require_ready(self._status(), "Idle")
        self._is_homing = self._needs_homing = False

    def _longest_homing_s(self) -> float:
        """For each axis in turn, it seeks over 1.5 travels, pulls off twice, and creeps over 5 pull-offs."""
        creep, seek, pause_ms, pull_off = (self._parameters[f"${number}"] for number in range(24, 28))
        travels = [self._parameters.get(f"${130 + number}", _DEFAULT_TRAVEL) for number in range(len(AXES))]
        minutes = sum(
            (1.5 * travel + 2 * pull_off) / max(seek, 1) + 5 * pull_off / max(creep, 1) for travel in travels
        )
        return 60 * minutes + 4 * len(travels) * pause_ms / 1000

    def _ask(self, command: str) -> list[str]:
        """What it prints before its ok. Nothing, if it does not know that command."""
        self._remarks.clear()
        try:
            self._send_and_await(command, self._timing.boot_s)
        except _Refused:
            return []
        return list(self._remarks)

    def _send_and_await(self, command: str, patience_s: float) -> None:
        self._send_line(command)
        for _ in self._reports(patience_s, until_answered=True):
            pass
        if self._unanswered:
            raise DeviceError(
                f"The positioner has not finished '{command}' within {patience_s:.0f} s.",
                "Check its cable, and that no other program is using it.",
            )

    def _send_line(self, command: str) -> None:
        self._command, self._unanswered = command, 1
        self._write(command.encode() + b"\n")  # a carriage return would earn a second reply

    def _send(self, command: str) -> None:
        """Wait for its ok, for as long as the axes keep moving."""
        self._send_line(command)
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
                raise _Silent(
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
                elif line not in ("", "ok"):
                    self._remarks.append(line)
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
