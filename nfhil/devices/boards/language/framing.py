"""What surrounds a body on the wire: start marks, sequence number, length, checksum and line end."""

import binascii
import re
from collections.abc import Callable, Sequence
from functools import reduce
from operator import xor
from typing import NamedTuple

from nfhil import limits
from nfhil.devices.boards.faults import Garbled
from nfhil.devices.boards.language.profile import FrameSettings, bad_profile
from nfhil.devices.boards.language.template import Template, split_template
from nfhil.devices.links.link import quoted

_BLOCK = re.compile(rb"#([1-9])(\d{1,9})")


class Frame(NamedTuple):
    body: bytes
    sequence: int | None


class Framing:
    """One direction's frames. Text frames end in a terminator; binary ones have a length or a known size."""

    def __init__(self, text: str | None, settings: FrameSettings, *, has_blocks: bool) -> None:
        text = text or ("{body}" if settings.binary else "{body}\n")
        self._settings, self._has_blocks = settings, has_blocks
        self._parts = list(split_template(text, settings.binary))
        names = [part for part in self._parts if isinstance(part, str)]
        self._sizes: dict[str, int] = {"sequence": 1, "length": settings.length_bytes}
        if settings.checksum:
            self._sizes["checksum"] = CHECKSUMS[settings.checksum][0]
        if "body" not in names or len(set(names)) < len(names) or set(names) - {"body", *self._sizes}:
            raise bad_profile(
                f"the frame {text!r} needs one {{body}}, and may have one each of {{sequence}}, {{length}} "
                "and, with frame.checksum, {checksum}"
            )
        if "length" in names[names.index("body") :]:
            raise bad_profile("{length} must come before {body}")
        if not settings.binary and not isinstance(self._parts[-1], bytes):
            raise bad_profile(f"the text frame {text!r} must end in a terminator such as \\n")
        self.numbered = "sequence" in names
        first, last = self._parts[0], self._parts[-1]
        self.start = first if isinstance(first, bytes) else b""
        self.line_end = last[-1:] if isinstance(last, bytes) and not settings.binary else b""
        self.needs_known_sizes = settings.binary and "length" not in names
        self._pattern = re.compile(b"".join(map(self._pattern_of, self._parts)), re.DOTALL)

    def _pattern_of(self, part: bytes | str) -> bytes:
        if isinstance(part, bytes):
            return re.escape(part)
        if part == "body":
            return b"(?P<body>.*)"
        size = self._sizes[part]
        value = b".{%d}" % size if self._settings.binary else b"[0-9A-Fa-f]{%d}" % (2 * size)
        return b"(?P<%s>%s)" % (part.encode(), value)

    def wrap(self, body: bytes, sequence: int) -> bytes:
        frame = b""
        for part in self._parts:
            if isinstance(part, bytes) or part == "body":
                frame += part if isinstance(part, bytes) else body
                continue
            if part == "checksum":
                value = self._checksum(frame)
            else:
                value = sequence % 256 if part == "sequence" else len(body) + self._settings.length_extra
            if value >> 8 * self._sizes[part]:
                raise bad_profile(f"a body of {len(body)} bytes does not fit frame.length_bytes")
            data = value.to_bytes(self._sizes[part], self._settings.byte_order)
            frame += data if self._settings.binary else data.hex().upper().encode()
        return frame

    def take(self, buffer: bytearray, expected: Sequence[Template]) -> Frame | None:
        """Remove the first frame from `buffer`; None if it is not all there. `Garbled` also removes bytes."""
        if not buffer:
            return None
        if self._settings.binary:
            return self._take_binary(buffer, expected)
        line = self.take_line(buffer)
        return None if line is None else self.unwrap(line)

    def take_line(self, buffer: bytearray) -> bytes | None:
        """Remove the first line of a text protocol from `buffer`, whatever it holds."""
        end = self.find(buffer, self.line_end)
        if end < 0:
            if len(buffer) > limits.MESSAGE_BYTES:
                buffer.clear()
                raise Garbled("The board sends an endless line.")
            return None
        line = bytes(buffer[: end + 1])
        del buffer[: end + 1]
        return line

    def _take_binary(self, buffer: bytearray, expected: Sequence[Template]) -> Frame | None:
        sizes = [len(part) if isinstance(part, bytes) else self._sizes.get(part, 0) for part in self._parts]
        candidates: list[tuple[int, Template | None]] = []
        if not buffer.startswith(self.start[: len(buffer)]):
            pass
        elif self.needs_known_sizes:
            candidates = [(template.size or 0, template) for template in expected]
        else:
            at = sum(sizes[: self._parts.index("length")])
            field = buffer[at : at + self._settings.length_bytes]
            if len(field) < self._settings.length_bytes:
                return None
            length = int.from_bytes(field, self._settings.byte_order) - self._settings.length_extra
            candidates = [(length, None)] if 0 <= length <= limits.MESSAGE_BYTES else []
        incomplete = False
        for length, template in candidates:
            end = sum(sizes) + length
            if len(buffer) < end:
                incomplete = True
                continue
            try:
                frame = self.unwrap(bytes(buffer[:end]))
            except Garbled:
                continue
            if end and (template is None or template.matches(frame.body)):
                del buffer[:end]
                return frame
        if incomplete:
            return None
        junk = bytes(buffer[:81])
        del buffer[:1]  # the next frame may start anywhere
        raise Garbled(f"The board sent a damaged or unknown frame: {quoted(junk)}.")

    def unwrap(self, data: bytes) -> Frame:
        found = self._pattern.fullmatch(data)
        if found is None and not self._settings.binary:
            found = self._pattern.fullmatch(data[:-1].removesuffix(b"\r") + data[-1:])
        if found is None:
            raise Garbled(f"The board sent {quoted(data)}, which is not framed as the profile says.")
        numbers = {
            name: int.from_bytes(
                value if self._settings.binary else bytes.fromhex(value.decode()), self._settings.byte_order
            )
            for name, value in found.groupdict().items()
            if name != "body"
        }
        if "checksum" in numbers and numbers["checksum"] != self._checksum(data[: found.start("checksum")]):
            raise Garbled(f"The board sent {quoted(data)}, whose checksum is wrong.")
        return Frame(found["body"], numbers.get("sequence"))

    def _checksum(self, before: bytes) -> int:
        assert self._settings.checksum is not None
        head, tail = self._settings.checksum_skip
        return CHECKSUMS[self._settings.checksum][1](before[head : len(before) - tail])

    def find(self, data: bytes | bytearray, mark: bytes, start: int = 0) -> int:
        """Where `mark` first stands outside an IEEE 488.2 block, whose data may hold any byte; or -1."""
        while (at := data.find(mark, start)) >= 0:
            block = _BLOCK.search(data, start, at) if self._has_blocks else None
            if block is None:
                return at
            digits = int(block[1])
            whole = len(block[2]) >= digits
            start = block.start(2) + digits + int(block[2][:digits]) if whole else block.end()
        return -1

    def split(self, body: bytes, most: int | None = None) -> list[bytes]:
        """The commands or replies that frame.join holds together, in `most` pieces at most."""
        mark = (self._settings.join or "").encode()
        pieces: list[bytes] = []
        while mark and len(pieces) + 1 != most and (at := self.find(body, mark)) >= 0:
            pieces.append(body[:at])
            body = body[at + len(mark) :]
        return [*pieces, body]


def _crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (0x07 if crc & 0x80 else 0)) & 0xFF
    return crc


def _modbus(data: bytes) -> int:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


# Each with its size in bytes.
CHECKSUMS: dict[str, tuple[int, Callable[[bytes], int]]] = {
    "sum8": (1, lambda data: sum(data) & 0xFF),
    "sum8-negated": (1, lambda data: -sum(data) & 0xFF),
    "xor8": (1, lambda data: reduce(xor, data, 0)),
    "crc8": (1, _crc8),
    "crc16-ccitt": (2, lambda data: binascii.crc_hqx(data, 0xFFFF)),
    "crc16-xmodem": (2, lambda data: binascii.crc_hqx(data, 0)),
    "crc16-modbus": (2, _modbus),
    "crc32": (4, binascii.crc32),
}
