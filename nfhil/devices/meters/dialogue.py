"""Lines out and answers in, with a SCPI instrument or a shell. No retries here: a fault is raised at once."""

import time

from nfhil import limits
from nfhil.devices.links.faults import PassingFault, printable
from nfhil.devices.links.link import Link, logged
from nfhil.devices.meters.profile import MeterProfile
from nfhil.devices.meters.replies import is_raised

_QUIET_S = 0.03
_QUEUED_ERRORS = 32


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
