"""The header that a stream sink puts before its items when it passes tags."""

import struct
from typing import Any, NamedTuple

from nfhil.devices.radio.faults import BadMessage
from nfhil.devices.radio.pmt import PmtReader

_LAYOUT = "<HBQQ"
_MAGIC, _VERSION = 0x5FF0, 1
_START = struct.pack("<HB", _MAGIC, _VERSION)


class Tag(NamedTuple):
    offset: int
    key: Any
    value: Any
    source: Any


class Header(NamedTuple):
    offset: int  # the first item's index
    tags: list[Tag]
    size: int  # in bytes; it is not sent, so every tag has to be parsed


def read_header(message: bytes) -> Header:
    if not message.startswith(_START):
        raise BadMessage(
            "The stream has no tag header, and the bench says that it has.",
            "Set receiver.pass_tags = false, or turn on Pass Tags in the sink.",
        )
    reader = PmtReader(message)
    _, _, offset, count = reader.unpack(_LAYOUT)
    tags = [Tag(reader.unpack("<Q")[0], reader.value(), reader.value(), reader.value()) for _ in range(count)]
    return Header(offset, tags, reader.position)


def has_header(message: bytes) -> bool:
    if not message.startswith(_START):
        return False
    try:
        read_header(message)
    except BadMessage:
        return False
    return True


def write_header(offset: int) -> bytes:
    return struct.pack(_LAYOUT, _MAGIC, _VERSION, offset, 0)
