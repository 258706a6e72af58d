"""What firmware prints beside its replies: echoes, prompts and log lines. A boot banner is none of them."""

import re
from collections import Counter, deque
from collections.abc import Callable

from nfhil.devices.links.faults import printable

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
_SIGHTINGS_TO_TRUST = 3
_LOG_LINES_NOTED = 1000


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
        return bool(_BOOT_WORDS.search(line)) and self._harmless[without_numbers(line)] < _SIGHTINGS_TO_TRUST

    def is_routine(self, line: bytes) -> bool:
        """Whether lines that start like this one have come before, and have done no harm."""
        return self._harmless[_first_word(line)] >= _SIGHTINGS_TO_TRUST and not self.is_banner(line)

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
