"""What a board sends, sorted into replies and chatter."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress

from nfhil.devices.boards.chatter import Chatter, without_numbers
from nfhil.devices.boards.faults import Garbled, NoReply, Refused
from nfhil.devices.boards.language.command_set import CommandSet, Step
from nfhil.devices.boards.language.framing import Frame
from nfhil.devices.boards.language.template import Values
from nfhil.devices.links.faults import PassingFault, quoted
from nfhil.devices.links.link import Link, logged

QUIET_S = 0.03  # a board that is silent for this long has finished what it was saying
_TEXT = re.compile(rb"[\t\r\x1b -~]*\n?")


class Inbox:
    def __init__(self, commands: CommandSet, link: Link, chatter: Chatter) -> None:
        self._commands, self._link, self._chatter = commands, link, chatter
        self._framing, self._settings = commands.replying, commands.profile.link
        self._is_binary = commands.profile.frame.binary
        self._buffer = bytearray()
        self.last_sent = b""
        self.identity: bytes | None = None  # once known, it tells an identity from a log line
        self.log_lines: list[bytes] = []  # passed over on the way to a reply; whoever reads them clears them

    def await_reply(self, steps: list[Step], sequence: int, patience_s: float, into: Values) -> None:
        """Fill `into` from the reply to `steps`. A line that is no reply is a fault only if none follows."""
        if any(template.fields for step in steps for template in step.replies + step.errors):
            patience_s += 6 * self._commands.channels * self._settings.seconds_per_byte
        deadline = time.perf_counter() + patience_s
        complaint: PassingFault | None = None
        while True:
            while (line := self._take_line()) is not None:
                try:
                    if self._read_line(line, steps, sequence, into):
                        return
                except Garbled as fault:
                    complaint = fault
                    self.log_lines.append(self._chatter.bare(line).strip())
                except Refused as refusal:
                    if not any(error.takes_any_text for step in steps for error in step.errors):
                        raise
                    # By this profile any log line reads as a refusal, so the true reply may still come.
                    complaint, deadline = refusal, min(deadline, time.perf_counter() + 5 * QUIET_S)
                    self.log_lines.append(self._chatter.bare(line).strip())
            if self._is_binary and self._read_binary(steps, sequence, into):
                return
            if (left_s := deadline - time.perf_counter()) <= 0:
                raise complaint or self._no_reply()
            self._buffer += logged(self._link.read(left_s), "<", binary=self._is_binary)

    def unasked(self) -> list[bytes]:
        """Remove and return the lines that came outside an exchange, less echoes and prompts."""
        lines = list(self._pending_lines())
        deadline = time.perf_counter() + self._settings.timeout_s
        while self._unfinished() and time.perf_counter() < deadline:
            data = logged(self._link.read(QUIET_S), "<", binary=self._is_binary)
            if not data:
                break
            self._buffer += data
            lines += self._pending_lines()
        if rest := self._unfinished():
            if self._is_binary or len(rest) > 40 or self._chatter.is_banner(rest) or self.is_reply(rest):
                lines.append(rest)
            else:
                self._chatter.learn_prompt(rest)
        self._buffer.clear()
        return lines

    def drain(self, quiet_s: float) -> list[bytes]:
        """All the lines until the board falls silent, or only repeats itself as a periodic log does."""
        lines: list[bytes] = []
        shapes: set[bytes] = set()
        now = time.perf_counter()
        quiet_until, deadline = now + quiet_s, now + quiet_s + 2 * self._settings.timeout_s
        while (now := time.perf_counter()) < quiet_until:
            if now > deadline:
                raise Garbled(f"The board keeps sending without being asked: {quoted(lines[-1])}.")
            for line in self.unasked():
                if without_numbers(line) not in shapes or self.is_reply(line):
                    quiet_until = now + quiet_s
                shapes.add(without_numbers(line))
                lines.append(line)
            time.sleep(0.005)
        return lines

    def is_reply(self, line: bytes) -> bool:
        """Whether this answers a command that sets a beam. Unasked, it shows that replies are out of step."""
        if self._is_binary:
            return _TEXT.fullmatch(line) is None or len(line.strip()) < 3
        steps = [step for name in ("set", "latch", "store", "select") for step in self._commands.steps[name]]
        templates = [each for step in steps for each in step.replies + step.errors if not each.takes_any_text]
        with suppress(Garbled):
            body = self._framing.unwrap(line.strip() + self._framing.line_end).body
            return any(template.matches(self._framing.split(body)[0]) for template in templates)
        return False

    def _pending_lines(self) -> Iterator[bytes]:
        self._buffer += logged(self._link.pending(), "<", binary=self._is_binary)
        while (line := self._take_line()) is not None:
            if self._chatter.bare(line, guess_prompt=True):
                yield self._chatter.bare(line).strip()

    def _unfinished(self) -> bytes:
        rest = bytes(self._buffer)
        return rest if self._is_binary else self._chatter.bare(rest).strip()

    def _take_line(self) -> bytes | None:
        """The next line of text. Between binary frames there can be some too, if a start mark shows it."""
        if not self._is_binary:
            return self._framing.take_line(self._buffer)
        if not self._may_be_chatter():
            return None
        if self.last_sent and self._buffer.startswith(self.last_sent):
            self._chatter.skip("echo", self.last_sent.hex(" ").encode())
            del self._buffer[: len(self.last_sent)]
            return self._take_line()
        line = self._leading_text()
        if not line.endswith(b"\n"):
            return None
        del self._buffer[: len(line)]
        return line

    def _may_be_chatter(self) -> bool:
        start = self._framing.start
        return bool(start and self._buffer) and not self._buffer.startswith(start[: len(self._buffer)])

    def _leading_text(self) -> bytes:
        found = _TEXT.match(self._buffer)
        return bytes(found[0]) if found else b""

    def _read_binary(self, steps: list[Step], sequence: int, into: Values) -> bool:
        expected = [template for step in steps for template in step.replies + step.errors]
        while True:
            is_arriving = self.last_sent.startswith(self._buffer) or self._leading_text() == self._buffer
            if self._may_be_chatter() and is_arriving:
                return False
            if (frame := self._framing.take(self._buffer, expected)) is None:
                return False
            if self._read_frame(frame, steps, sequence, into):
                return True

    def _read_line(self, line: bytes, steps: list[Step], sequence: int, into: Values) -> bool:
        """False for a line that holds nothing but an echo or a prompt, or that answers an older command."""
        takes_any_text = any(reply.takes_any_text for step in steps for reply in step.replies)
        if not self._is_binary and not takes_any_text and line.strip():
            # As it stands first: a reply may repeat its command, and a block may hold any byte.
            with suppress(Garbled, Refused):
                return self._read_frame(self._framing.unwrap(line), steps, sequence, into)
        bare, guessed = self._chatter.bare(line), self._chatter.bare(line, guess_prompt=not takes_any_text)
        if not guessed:
            return False
        if self._is_binary:
            raise _unexpected(bare)
        with suppress(Garbled):
            return self._read_frame(self._framing.unwrap(bare), steps, sequence, into)
        return self._read_frame(self._framing.unwrap(guessed), steps, sequence, into)

    def _read_frame(self, frame: Frame, steps: list[Step], sequence: int, into: Values) -> bool:
        if frame.sequence not in (None, sequence):
            return False
        pieces = self._framing.split(frame.body, len(steps))
        if len(pieces) != len(steps):
            raise _unexpected(frame.body)
        for step, piece in zip(steps, pieces, strict=True):
            # Firmware often ends its lines in CR LF; a block may itself end in that byte.
            is_whole = self._is_binary or any(reply.size and reply.matches(piece) for reply in step.replies)
            self._read_piece(step, piece if is_whole else piece.rstrip(b"\r"), into)
        return True

    def _read_piece(self, step: Step, body: bytes, into: Values) -> None:
        for reply in (reply for reply in step.replies if reply.matches(body)):
            is_other = self.identity is not None and without_numbers(body) != without_numbers(self.identity)
            if reply.takes_any_text and is_other and step in self._commands.steps["identify"]:
                raise _unexpected(body)
            try:
                return reply.read(body, into)
            except ValueError as error:
                raise Garbled(f"The board's reply {quoted(body)} does not fit the bench: {error}.") from None
        if any(error.matches(body) for error in step.errors):
            raise Refused(body)
        raise _unexpected(body)

    def _no_reply(self) -> NoReply:
        if rest := self._unfinished():
            return NoReply(f"The board's reply stopped short: {quoted(rest)}.")
        return NoReply(f"The board did not answer within {self._settings.timeout_s:g} s.")


def _unexpected(body: bytes) -> Garbled:
    return Garbled(f"The board answered {quoted(body)}, which the profile does not expect.")
