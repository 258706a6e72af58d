"""Lines out and answers in, with a SCPI instrument or a shell. No retries here: a fault is raised at once."""

import math
import re
import time

import numpy as np

from nfhil import limits
from nfhil.devices.links.link import Link, PassingFault, logged, printable, quoted
from nfhil.devices.meters.profile import MeterProfile, Reply, Status
from nfhil.errors import DeviceError

_QUIET_S = 0.03
_QUEUED_ERRORS = 32
NO_DATA_FROM = 9e37  # SCPI's 9.91E37 means not a number, and 9.9E37 infinity
_MOST_DBM = 100
_LEAST_DBM = -400  # analysers fill an empty trace with -500, -901 or -1000
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_MOST_DB = 300
_HERTZ = re.compile(rf"(?P<number>{_NUMBER.pattern}) ?(?P<prefix>[kMG]?)Hz", re.IGNORECASE)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_CHECK_PROFILE = "Check that the profile is this instrument's; --verbose shows what is sent."


class Refusal(PassingFault):
    def __init__(self, command: str, reason: str) -> None:
        super().__init__(
            f"The meter refused '{command}': {reason:.120}.",
            "Check that the profile is this instrument's, and that it covers meter.frequency_hz.",
        )


class NoAnswer(PassingFault):
    """The instrument stayed silent."""


class Dialogue:
    def __init__(self, profile: MeterProfile, link: Link, longest_sweep_s: float) -> None:
        self._profile, self._link = profile, link
        self.patience_s = profile.link.timeout_s + longest_sweep_s
        self._answer_end = (profile.prompt or "\n").encode()
        self._buffer = b""

    def send(self, command: str) -> None:
        if self._profile.prompt is None:
            self._write(command)
        else:
            self.ask(command)

    def ask(self, command: str) -> str:
        self._write(command)
        return self._answer_to(command)

    def require_no_error(self, command: str) -> None:
        """Empty the error queue. Anything in it is put down to `command`."""
        errors, complaints = self._profile.errors, list[str]()
        while (
            errors and len(complaints) < _QUEUED_ERRORS and is_raised(answer := self.ask(errors.send), errors)
        ):
            complaints.append(answer if "," in answer else f"{errors.send} gave {answer}")
        if complaints:
            raise Refusal(command, complaints[0])

    def synchronise(self, identity: str | None) -> str:
        """Discard what earlier commands have left, and return the identity: the given one, if any."""
        if self._profile.prompt is not None:
            self._write("")  # ends any half of a command
            time.sleep(_QUIET_S)
        self._buffer, deadline = b"", time.perf_counter() + self.patience_s
        while (left := logged(self._link.pending(), "<")) and time.perf_counter() < deadline:
            self._require_shell(left)
            time.sleep(_QUIET_S)
        answer = self.ask(self._profile.identify)
        if self._profile.prompt is not None and not answer:  # the empty line's prompt came late
            answer = self._answer_to(self._profile.identify)
        while identity is not None and answer != identity:  # the late answer to something else
            answer = self._answer_to(self._profile.identify)
        return answer

    def _require_shell(self, heard: bytes) -> None:
        """A NanoVNA V2 takes a carriage return as its identify command, and other letters as opcodes."""
        if self._profile.prompt is not None and heard in (b"2", b"22"):
            raise DeviceError(
                "The meter answers as a NanoVNA V2 (S-A-A-2 or LiteVNA) does. That has a binary protocol and "
                "no shell, and nfhil does not support it.",
                "Use a NanoVNA-H or -H4, or wrap a library for yours in a class: see docs/devices.md.",
            )

    def _write(self, command: str) -> None:
        self._link.write(logged((command + self._profile.line_end).encode("latin-1"), ">"))

    def _answer_to(self, command: str) -> str:
        deadline = time.perf_counter() + self.patience_s
        while self._answer_end not in self._buffer:
            if (left_s := deadline - time.perf_counter()) <= 0 or len(self._buffer) > limits.TEXT_FILE_BYTES:
                self._require_shell(self._buffer)
                raise NoAnswer(
                    f"The meter did not answer '{command}' within {self.patience_s:g} s.",
                    "Check meter.port, that the profile is this instrument's, that it waits for no external "
                    "trigger, and that no other program uses it. A slow sweep needs a longer link.timeout_s.",
                )
            self._buffer += logged(self._link.read(left_s), "<")
        answer, _, self._buffer = self._buffer.partition(self._answer_end)
        lines = [printable(line.replace(b"\t", b" ")) for line in answer.splitlines() if line.strip()]
        if self._profile.prompt is not None:
            lines = lines[1:] if lines[:1] == [command] else lines  # a shell echoes
            if lines and (lines[0] == command.split()[0] + "?" or lines[0].lower().startswith("usage")):
                raise Refusal(command, lines[0])
        return " ".join(lines)


def parse_reading(text: str, reply: Reply) -> complex | float:
    """The mean of a trace's points: a complex ratio, or else a power, which but for "db" is in milliwatts."""
    numbers = _numbers(text, reply)
    columns = reply.columns or reply.width
    if not len(numbers) or len(numbers) % columns:
        raise _unreadable(text, f"is not rows of {columns} number(s)")
    values = numbers.reshape(-1, columns)[: reply.points, reply.first : reply.first + reply.width]
    is_data = abs(values) < NO_DATA_FROM
    if reply.unit == "dbm":
        is_data &= (values > _LEAST_DBM) & (values < _MOST_DBM)
    if reply.unit == "db":
        is_data &= abs(values) < _MOST_DB * abs(reply.per_db or 1)
    if not is_data.all():
        raise PassingFault(
            f"The meter has no valid reading: it sent {values[~is_data][0]:g}.",
            "Check that its sweep ends, that its level is in range, and that it uses the profile's unit.",
        )
    if reply.unit == "complex":
        return complex(*values.mean(axis=0))
    if reply.unit in ("dbm", "db"):
        return float(np.mean(10 ** (values / (reply.per_db or 1) / 10)))
    return max(1000 * float(values.mean()), 0.0)  # near its noise floor a sensor reads below zero


def _numbers(text: str, reply: Reply) -> np.ndarray:
    for old, new in reply.replace.items():
        text = text.replace(old, new)
    cells = [cell for cell in re.split(r"[\s,;\[\]]+", text) if cell]
    if not all(len(cell) < 64 and _NUMBER.fullmatch(cell) for cell in cells):
        raise _unreadable(text, "is a binary block" if text.startswith("#") else "is not numbers")
    return np.array([float(cell) for cell in cells])


def parse_hertz(text: str) -> float | None:
    """The number before "Hz", as in `bandwidth 3 (1000Hz)`; or else the one that the answer starts with."""
    if found := _HERTZ.search(text[:200]):
        hertz = float(found["number"]) * _PREFIXES[found["prefix"].lower()]
    else:
        hertz = float(found[0]) if (found := _NUMBER.match(text.strip())) else math.nan
    return hertz if math.isfinite(hertz) else None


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
