"""From a sink's messages to numbered samples, refusing a stream that is not what the bench says."""

from typing import Any, NamedTuple

import numpy as np

from nfhil.devices.radio import wire
from nfhil.devices.radio.settings import ITEMS, BadMessage, ReceiverSettings

_OVERFLOW_TAGS = ("rx_time", "rx_rate")  # a source repeats these after losing samples
_MISMATCHES = 6  # this many in a row, all alike, are no run of dropped messages


class Block(NamedTuple):
    offset: int  # the first item's index
    items: np.ndarray  # (items, values in each), as sent; integers have I and Q side by side
    overflowed: bool = False  # the radio says that it lost samples, though the index runs on


class StreamDecoder:
    def __init__(self, settings: ReceiverSettings) -> None:
        self._settings = settings
        item = ITEMS[settings.item]
        self._dtype, self._item_bytes = item.dtype, item.size * settings.vector_length
        # A sink of integers may count single values, and cut between I and Q; two messages show if it does.
        self._cut_bytes = item.dtype.itemsize if item.values == 2 else self._item_bytes
        self._index_bytes = None if item.values == 2 and settings.pass_tags else self._item_bytes
        self._next_byte, self._remainder = 0, b""
        self._last: tuple[int, int] | None = None
        self._mismatch = (0.0, 0)

    def decode(self, message: bytes) -> Block | None:
        first_byte, overflowed = self._next_byte, False
        if self._settings.pass_tags:
            header = wire.read_header(message)
            message = message[header.size :]
            self._compare_sizes(header.offset, len(message))
            if self._index_bytes is None:
                return None
            first_byte = header.offset * self._index_bytes
            overflowed = any(
                tag.offset and isinstance(tag.key, str) and tag.key in _OVERFLOW_TAGS for tag in header.tags
            )
        elif wire.has_header(message):
            raise BadMessage(
                "The stream has tag headers, and the bench says that it has none.",
                "Set receiver.pass_tags = true.",
            )
        if len(message) % self._cut_bytes:
            raise self._wrong_item(f"A message of {len(message)} bytes is no whole number of items")
        data = self._remainder + message if first_byte == self._next_byte else message
        self._next_byte = first_byte + len(message)
        first_byte = self._next_byte - len(data)
        skipped = -first_byte % self._item_bytes
        count = max(len(data) - skipped, 0) // self._item_bytes
        self._remainder = data[skipped + count * self._item_bytes :]
        if not count:
            return None
        items = np.frombuffer(data, self._dtype, count * self._item_bytes // self._dtype.itemsize, skipped)
        return Block((first_byte + skipped) // self._item_bytes, items.reshape(count, -1), overflowed)

    def _compare_sizes(self, offset: int, size: int) -> None:
        """The index's step over a message's bytes is the true size of an item."""
        last, self._last = self._last, (offset, size)
        if last is None or offset <= last[0] or not last[1]:
            return
        found = last[1] / (offset - last[0])
        repeats = self._mismatch[1] + 1 if found == self._mismatch[0] else 1
        self._mismatch = (found, repeats)
        if self._index_bytes is None and repeats >= 2 and found in (self._cut_bytes, self._item_bytes):
            self._index_bytes = int(found)
        if found != self._index_bytes and repeats >= _MISMATCHES:
            raise self._wrong_item(f"The stream's index shows items of {found:g} bytes")

    def _wrong_item(self, finding: str) -> BadMessage:
        return BadMessage(
            f"{finding}, and the bench's '{self._settings.item}' items have {self._item_bytes} bytes.",
            "Set receiver.item and receiver.vector_length as in the sink.",
        )


class MessageDecoder:
    """A message sink's numbers or PDUs."""

    def __init__(self, settings: ReceiverSettings) -> None:
        self._settings, self._count = settings, 0

    def decode(self, message: bytes) -> Block | None:
        try:
            values = _numbers_in(wire.decode_pmt(message))
        except BadMessage as fault:
            raise BadMessage(fault.cause, 'If it is a stream sink, set receiver.sink = "stream".') from None
        item = self._settings.item
        sent = {"c": "complex64", "f": "float32"}.get(
            values.dtype.kind, values.dtype.name if values.ndim else "float32"
        )
        if not item.startswith(sent):
            raise BadMessage(
                f"The messages hold {sent} values, and receiver.item is '{item}'.",
                f'Set receiver.item = "{sent}"' + (', or "float32-db".' if sent == "float32" else "."),
            )
        width = self._settings.vector_length * ITEMS[item].values
        if values.size % width:
            raise BadMessage(f"A message of {values.size} values is no whole number of items of {width}.")
        with np.errstate(all="ignore"):
            items = values.astype(ITEMS[item].dtype).reshape(-1, width)
        self._count += len(items)
        return Block(self._count - len(items), items) if len(items) else None


def _numbers_in(value: Any) -> np.ndarray:
    if isinstance(value, wire.Pair):  # a PDU, or a named number
        value = value.second
    if isinstance(value, bool) or not isinstance(value, int | float | complex | np.ndarray):
        raise BadMessage(f"A message holds {value!r:.40}, which is neither a number nor a PDU.")
    if isinstance(value, np.ndarray) and value.dtype.kind in "ui" and value.dtype.name not in ITEMS:
        raise BadMessage(f"A PDU holds {value.dtype.name} values, which are neither IQ nor power.")
    return np.asarray(value)
