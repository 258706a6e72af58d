"""Lines out and answers in, with a SCPI instrument or a shell. No retries here: a fault is raised at once."""

import re
import time

import numpy as np

from nfhil import limits
from nfhil.devices.links.link import Link, PassingFault, logged, printable, quoted
from nfhil.devices.meters.profile import MeterProfile, Reply, Status

_QUIET_S = 0.03
_QUEUED_ERRORS = 32
NO_DATA_FROM = 9e37  # SCPI's 9.91E37 means not a number, and 9.9E37 infinity
_MOST_DBM = 100
_LEAST_DBM = -400  # analysers fill an empty trace with -500, -901 or -1000
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_CHECK_PROFILE = "Check that the profile is this instrument's; --verbose shows what is sent."


class Refusal(PassingFault):
    def __init__(self, command: str, reason: str) -> None:
        super().__init__(
            f"The meter refused '{command}': {reason:.120}.",
            "Check that the profile is this instrument's, and that it covers meter.frequency_hz.",
        )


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
        while logged(self._link.pending(), "<") and time.perf_counter() < deadline:
            time.sleep(_QUIET_S)
        answer = self.ask(self._profile.identify)
        if self._profile.prompt is not None and not answer:  # the empty line's prompt came late
            answer = self._answer_to(self._profile.identify)
        while identity is not None and answer != identity:  # the late answer to something else
            answer = self._answer_to(self._profile.identify)
        return answer

    def _write(self, command: str) -> None:
        self._link.write(logged((command + self._profile.line_end).encode("latin-1"), ">"))

    def _answer_to(self, command: str) -> str:
        deadline = time.perf_counter() + self.patience_s
        while self._answer_end not in self._buffer:
            if (left_s := deadline - time.perf_counter()) <= 0 or len(self._buffer) > limits.TEXT_FILE_BYTES:
                raise PassingFault(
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
