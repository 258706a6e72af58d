"""GNU Radio's wire formats: serialised polymorphic types (PMTs), and a stream sink's tag header."""

import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nfhil import limits
from nfhil.devices.radio.settings import BadMessage

_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NIL, _PAIR = range(8)
_VECTOR, _DICT, _UNIFORM, _UINT64, _TUPLE, _INT64 = range(8, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _DOUBLE: ">d", _UINT64: ">Q", _INT64: ">q"}
_KINDS = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")
_HEADER_LAYOUT = "<HBQQ"
_MAGIC, _VERSION = 0x5FF0, 1
_HEADER_START = struct.pack("<HB", _MAGIC, _VERSION)


@dataclass(frozen=True)
class Pair:
    first: Any
    second: Any


class PmtReader:
    """Reads big-endian PMTs as Python values: a vector is a list, and a uniform vector an array."""

    def __init__(self, data: bytes, position: int = 0, *, ends_message: bool = False) -> None:
        self.position = position
        self._data, self._ends_message = memoryview(data), ends_message
        self._items = 0

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def value(self, depth: int = 0) -> Any:
        self._items += 1
        if depth > limits.PMT_DEPTH or self._items > limits.PMT_ITEMS:
            raise BadMessage(
                f"A PMT is nested over {limits.PMT_DEPTH} deep, or has over {limits.PMT_ITEMS:,} parts."
            )
        (code,) = self._take(1)
        if code in _CONSTANTS:
            return _CONSTANTS[code]
        if code in _NUMBERS:
            return self.unpack(_NUMBERS[code])[0]
        if code == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if code == _SYMBOL:
            return bytes(self._take(*self.unpack(">H"))).decode(errors="replace")
        if code == _PAIR:
            return Pair(self.value(depth + 1), self.value(depth + 1))
        if code in (_VECTOR, _TUPLE):
            items = [self.value(depth + 1) for _ in range(*self.unpack(">I"))]
            return items if code == _VECTOR else tuple(items)
        if code == _DICT:
            return self._dictionary(depth)
        if code == _UNIFORM:
            return self._uniform_vector()
        raise BadMessage(f"The byte 0x{code:02x} starts no PMT.")

    def _dictionary(self, depth: int) -> dict[Any, Any]:
        """A chain of links, read in a loop so that its length does not count as depth."""
        entries = {}
        link = _DICT
        while link in (_DICT, _PAIR):
            entry = self.value(depth + 1)
            if not isinstance(entry, Pair):
                break
            entries[entry.first if isinstance(entry.first, str | int) else repr(entry.first)] = entry.second
            (link,) = self._take(1)
        if link != _NIL:
            raise BadMessage("A PMT dictionary is malformed.")
        return entries

    def _uniform_vector(self) -> np.ndarray:
        kind, count, padding = self.unpack(">BIB")
        if kind >= len(_KINDS):
            raise BadMessage(f"A PMT uniform vector has the unknown kind {kind}.")
        self._take(padding)
        item = np.dtype(">" + _KINDS[kind])
        is_doubled = len(self._data) - self.position == 2 * count * item.itemsize
        if self._ends_message and is_doubled and _KINDS[kind] in ("f4", "c8"):
            item = np.dtype(">" + _KINDS[kind + 1])  # as GNU Radio 3.8 writes them
        return np.frombuffer(self._take(count * item.itemsize), item)

    def _take(self, size: int) -> memoryview:
        if self.position + size > len(self._data):
            raise BadMessage("A message ends in the middle of a header or a PMT.")
        self.position += size
        return self._data[self.position - size : self.position]


def decode_pmt(message: bytes) -> Any:
    """A message sink's one PMT."""
    reader = PmtReader(message, ends_message=True)
    value = reader.value()
    if reader.position != len(message):
        raise BadMessage("A message holds more than one PMT.")
    return value


def encode_pmt(value: Any) -> bytes:
    """The few types that nfhil sends: nil, real and complex numbers, pairs, lists and arrays."""
    if value is None:
        return bytes([_NIL])
    if isinstance(value, Pair):
        return bytes([_PAIR]) + encode_pmt(value.first) + encode_pmt(value.second)
    if isinstance(value, list):
        return struct.pack(">BI", _VECTOR, len(value)) + b"".join(map(encode_pmt, value))
    if isinstance(value, np.ndarray):
        kind = value.dtype.str[1:]
        header = struct.pack(">BBIBx", _UNIFORM, _KINDS.index(kind), value.size, 1)
        return header + value.astype(">" + kind).tobytes()
    if isinstance(value, complex):
        return struct.pack(">Bdd", _COMPLEX, value.real, value.imag)
    return struct.pack(">Bd", _DOUBLE, value)


class Tag(NamedTuple):
    offset: int
    key: Any
    value: Any
    source: Any


class Header(NamedTuple):
    """What a stream sink puts before its items when it passes tags."""

    offset: int  # the first item's index
    tags: list[Tag]
    size: int  # in bytes; it is not sent, so every tag has to be parsed


def read_header(message: bytes) -> Header:
    if not message.startswith(_HEADER_START):
        raise BadMessage(
            "The stream has no tag header, and the bench says that it has.",
            "Set receiver.pass_tags = false, or turn on Pass Tags in the sink.",
        )
    reader = PmtReader(message)
    _, _, offset, count = reader.unpack(_HEADER_LAYOUT)
    tags = [Tag(reader.unpack("<Q")[0], reader.value(), reader.value(), reader.value()) for _ in range(count)]
    return Header(offset, tags, reader.position)


def has_header(message: bytes) -> bool:
    if not message.startswith(_HEADER_START):
        return False
    try:
        read_header(message)
    except BadMessage:
        return False
    return True


def write_header(offset: int) -> bytes:
    return struct.pack(_HEADER_LAYOUT, _MAGIC, _VERSION, offset, 0)
