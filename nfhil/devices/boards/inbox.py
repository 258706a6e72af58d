"""What a board sends, sorted into replies and chatter: echoes, prompts and log lines."""

import re
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress

from nfhil.devices.boards.faults import Garbled, NoReply, Refused
from nfhil.devices.boards.language.command_set import CommandSet, Step
from nfhil.devices.boards.language.framing import Frame
from nfhil.devices.boards.language.template import Values
from nfhil.devices.links.link import Link, PassingFault, logged, printable, quoted

_COLOUR = re.compile(rb"\x1b\[[0-9;?]*[A-Za-z]")
_USUAL_PROMPT = re.compile(rb"\S{0,24}(?:>+ ?|[$#] )")
_BOOT_WORDS = re.compile(
    rb"boot|re?se?t\b|restart|ready|\bstart|\binit|brown.?out|watchdog|wdt|power.?(on|up)|welcome|firmware|"
    rb"version|\bv\d+\.\d|panic|[\x00-\x08\x0e-\x1a\xf5-\xff]",  # a reset often garbles a byte or two
    re.IGNORECASE,
)
_LOG_MARK = re.compile(rb"\s*([\[(<#*/]|[IWEDV] \(|(dbg|debug|info|log|warn|trace)\b)", re.IGNORECASE)
_BLANK = b"\r\n\t "
_PROMPTS_KEPT = 4
_REPEATS_TO_TRUST = 3
_LOG_LINES_NOTED = 1000
QUIET_S = 0.03  # a board that is silent for this long has finished what it was saying
_TEXT = re.compile(rb"[\t\r\x1b -~]*\n?")


class Chatter:
    """`note(kind, text)` is told of the first echo, the first prompt, and each log line."""

    def __init__(self, banner: str | None, note: Callable[[str, str], None]) -> None:
        self._banner, self._note = (banner or "").encode(), note
        self._sent: deque[bytes] = deque(maxlen=32)
        self._prompts: deque[re.Pattern[bytes]] = deque(maxlen=_PROMPTS_KEPT)
        self._noted: Counter[str] = Counter()
        self._harmless: Counter[bytes] = Counter()

    def expect_echo(self, frame: bytes) -> None:
        self._sent.append(frame.strip(_BLANK))

    def learn_prompt(self, text: bytes) -> None:
        """From text that a board left with no line end. A counter in it may change."""
        self._prompts.append(re.compile(re.sub(rb"\d+", rb"\\d+", re.escape(text.strip(_BLANK)))))
        self.skip("prompt", text)

    def bare(self, line: bytes, *, guess_prompt: bool = False) -> bytes:
        """The line without its colours, and without any prompts and echoes at its start."""
        line = _COLOUR.sub(b"", line)
        prompts = [*self._prompts, *([_USUAL_PROMPT] if guess_prompt else [])]
        while line := line.lstrip(_BLANK):
            if echo := next((sent for sent in reversed(self._sent) if _starts_line(sent, line)), None):
                self.skip("echo", echo)
                line = line[len(echo) :]
            elif found := next(filter(None, (prompt.match(line) for prompt in prompts)), None):
                self.skip("prompt", found[0])
                line = line[found.end() :]
            else:
                break
        return line

    def skip(self, kind: str, text: bytes) -> None:
        self._noted[kind] += 1
        if self._noted[kind] <= (_LOG_LINES_NOTED if kind == "log line" else 1):
            self._note(kind, printable(text[:200]))

    def is_banner(self, line: bytes) -> bool:
        """The profile's banner, or a line that reads like one and has not proved to be routine."""
        if self._banner and self._banner in line:
            return True
        return bool(_BOOT_WORDS.search(line)) and self._harmless[without_numbers(line)] < _REPEATS_TO_TRUST

    def is_routine(self, line: bytes) -> bool:
        """Whether lines that start like this one have come before, and have done no harm."""
        return self._harmless[_first_word(line)] >= _REPEATS_TO_TRUST and not self.is_banner(line)

    def count_harmless(self, line: bytes) -> None:
        if len(self._harmless) < _LOG_LINES_NOTED or _first_word(line) in self._harmless:
            self._harmless[_first_word(line)] += 1
        if _BOOT_WORDS.search(line) and len(self._harmless) < _LOG_LINES_NOTED:
            self._harmless[without_numbers(line)] += 1


def looks_like_log(line: bytes) -> bool:
    return _LOG_MARK.match(line) is not None


def without_numbers(line: bytes) -> bytes:
    return re.sub(rb"[-+]?[\d.]+", b"#", line.strip())


def _first_word(line: bytes) -> bytes:
    return b"first word " + re.split(rb"[\s=:]", without_numbers(line), maxsplit=1)[0]


def _starts_line(sent: bytes, line: bytes) -> bool:
    return bool(sent) and line.startswith(sent) and line[len(sent) : len(sent) + 1] in (b"", b"\r", b"\n")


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
