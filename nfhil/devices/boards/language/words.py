"""Fields: runs of words, one word a channel, built from bit slices and written in one format."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil.devices.boards.language.profile import FieldSettings, bad_profile
from nfhil.files.locate import nearest
from nfhil.model.types import Integers, Reals

_SLICE = re.compile(r"([a-zA-Z_]\w*)(?:\[(\d{1,2})(?::(\d{1,2}))?\])?")
_CONSTANT = re.compile(r"0b[01]+|0x[0-9a-fA-F]+")


@dataclass(frozen=True)
class Variables:
    """What a word's bits can come from: lists by state, by gain code and by channel."""

    lists: Mapping[str, Mapping[str, Integers]]  # under "states", "gains" and "channels", each by its name
    state_bits: int
    amplitudes: Reals  # of each gain code, the strongest 1


class Field:
    """A field, bound to the channels that one command carries."""

    def __init__(self, settings: FieldSettings, variables: Variables, channels: range, binary: bool) -> None:
        self.settings = settings
        self.format = settings.format or ("bytes" if binary else "decimal")
        self.channels = np.array(channels[:: settings.every][:: -1 if settings.last_first else 1])
        self.width = 0
        # The slices do not overlap, so a word is its channel's bits or-ed with its state's and its gain's.
        self._of_channel: Integers = np.zeros(len(self.channels), np.uint64)
        self._of_code: dict[str, Integers] = {}
        for token in settings.bits.split():
            self._append(token, variables)
        if not 0 < self.width <= 64:
            raise bad_profile(f"bits = '{settings.bits}' makes {self.width} bits, not 1 to 64")
        if settings.bit_order == "low-first":
            self._of_channel = self._reversed(self._of_channel)
            self._of_code = {codes: self._reversed(words) for codes, words in self._of_code.items()}
        if self.carries and settings.every > 1:
            raise bad_profile("a field that carries the state or the gain cannot skip channels with 'every'")
        if not settings.separator.isascii():
            raise bad_profile("a separator must be ASCII")
        if self.format == "decimal" and (
            settings.packed or (len(self.channels) > 1 and not settings.separator)
        ):
            raise bad_profile("decimal words need a separator, and cannot be packed")

    def _append(self, token: str, variables: Variables) -> None:
        source, width, values = _slice(token, variables)
        self.width += width
        if self.width > 64:
            return
        self._of_channel = self._of_channel << np.uint64(width)
        self._of_code = {codes: words << np.uint64(width) for codes, words in self._of_code.items()}
        if source == "channels":
            self._of_channel |= values.take(self.channels, mode="wrap")
        else:
            self._of_code[source] = self._of_code.get(source, np.uint64(0)) | values

    def _reversed(self, words: Integers) -> Integers:
        return _from_bits(_to_bits(words, self.width)[:, ::-1])

    @property
    def carries(self) -> list[str]:
        """Which of "states" and "gains" its words depend on."""
        return list(self._of_code)

    @cached_property
    def _code_of(self) -> dict[str, dict[int, int]]:
        """The lowest code that has each word."""
        return {
            codes: {word: code for code, word in reversed(list(enumerate(words.tolist())))}
            for codes, words in self._of_code.items()
        }

    @property
    def tells_states_apart(self) -> bool:
        return len(self._code_of["states"]) > 0.75 * len(self._of_code["states"])

    @cached_property
    def constant(self) -> bytes:
        """What it sends if every code is 0."""
        return self.encode(dict.fromkeys(self.carries, np.zeros(self.channels.max() + 1, int)))

    def encode(self, codes: Mapping[str, Integers]) -> bytes:
        """`codes` has those that it carries, each with one for every channel of the board."""
        words = self._of_channel
        for name, of_code in self._of_code.items():
            words = words | of_code[codes[name][self.channels]]
        settings = self.settings
        if self.format == "decimal":
            if (settings.scale, settings.offset) == (1, 0):
                return str(words.tolist())[1:-1].replace(", ", settings.separator).encode()
            values = (words * settings.scale + settings.offset).tolist()
            return settings.separator.join(f"{value:.10g}" for value in values).encode()
        data = self._pack(words)
        if self.format == "hex":
            size = len(data) if settings.packed else self._word_bytes
            digits = -(-self.width * (len(words) if settings.packed else 1) // 4)
            digits += digits % 2 if settings.byte_order == "little" else 0
            groups = (data[at : at + size].hex().upper()[-digits:] for at in range(0, len(data), size))
            return settings.separator.join(groups).encode()
        return self._block_header + data

    def decode(self, data: bytes) -> dict[str, Integers]:
        """The codes that it carries, for `self.channels`. Raises ValueError if `data` is not such a field."""
        settings = self.settings
        words: Integers
        if self.format == "decimal":
            cells = data.split(settings.separator.encode()) if settings.separator else [data]
            plain = (settings.scale, settings.offset) == (1, 0)
            try:
                numbers = [
                    int(cell) if plain else round((float(cell) - settings.offset) / settings.scale)
                    for cell in cells
                ]
                words = np.array(numbers, np.uint64)
            except OverflowError:
                raise ValueError("a word is out of range") from None
        elif self.format == "hex":
            digits = data.replace(settings.separator.encode(), b"").decode("ascii")
            count = 1 if settings.packed else len(self.channels)
            size = max(len(digits) // count, 1)
            groups = (digits[at : at + size].zfill(size + size % 2) for at in range(0, len(digits), size))
            words = self._unpack(bytes.fromhex("".join(groups)))
        else:
            words = self._unpack(data[len(self._block_header) :])
        if len(words) != len(self.channels):
            raise ValueError(f"{len(words)} words for {len(self.channels)} channels")
        words, found = words ^ self._of_channel, {}
        for name, of_code in self._of_code.items():
            own = words & np.bitwise_or.reduce(of_code)
            found[name], words = (
                np.array([self._code_of[name].get(word, -1) for word in own.tolist()]),
                words ^ own,
            )
        if words.any() or any((codes < 0).any() for codes in found.values()):
            raise ValueError("a word is out of range")
        return found

    @cached_property
    def size(self) -> int | None:
        """Its length in bytes, if that is fixed."""
        return None if self.format == "decimal" else len(self.constant)

    @property
    def pattern(self) -> bytes:
        separator = re.escape(self.settings.separator.encode())
        if self.format == "decimal":
            return b"[-+0-9.e " + separator + b"]+"
        if self.format == "hex":
            return b"[0-9a-fA-F" + separator + b"]{%d}" % (self.size or 0)
        return re.escape(self._block_header) + b".{%d}" % self._data_bytes

    @property
    def _word_bytes(self) -> int:
        return -(-self.width // 8)

    @property
    def _data_bytes(self) -> int:
        count = len(self.channels)
        return -(-self.width * count // 8) if self.settings.packed else self._word_bytes * count

    @property
    def _block_header(self) -> bytes:
        """IEEE 488.2: '#', the number of digits in the length, and the length."""
        length = str(self._data_bytes)
        return f"#{len(length)}{length}".encode() if self.format == "block" else b""

    def _pack(self, words: Integers) -> bytes:
        """Padding goes first, where a shift register pushes it out of its far end."""
        if self.settings.packed:
            bits = _to_bits(words, self.width).ravel()
            rows = np.packbits(np.concatenate([np.zeros(-len(bits) % 8, np.uint8), bits]))[None]
        else:
            rows = words.astype(">u8").view(np.uint8).reshape(-1, 8)[:, -self._word_bytes :]
        return rows[:, :: -1 if self.settings.byte_order == "little" else 1].tobytes()

    def _unpack(self, data: bytes) -> Integers:
        if len(data) != self._data_bytes:
            raise ValueError(f"{len(data)} bytes for {len(self.channels)} channels")
        rows = np.frombuffer(data, np.uint8).reshape(1 if self.settings.packed else len(self.channels), -1)
        bits = np.unpackbits(rows[:, :: -1 if self.settings.byte_order == "little" else 1], axis=1)
        if self.settings.packed:
            bits = bits[0, -self.width * len(self.channels) :].reshape(-1, self.width)
        return _from_bits(bits)


def _slice(token: str, variables: Variables) -> tuple[str, int, Integers]:
    """What a part of a word depends on, its width, and its value for each state, gain code or channel."""
    if _CONSTANT.fullmatch(token):
        width = (len(token) - 2) * (4 if token[1] == "x" else 1)
        return "channels", width, np.array([int(token, 0) % (1 << 64)], np.uint64)
    found = _SLICE.fullmatch(token)
    if found is None:
        raise bad_profile(f"'{token}' is neither a slice such as state[5:0] nor a constant such as 0b01")
    name, high = found[1], None if found[2] is None else int(found[2])
    known = {
        each: (source, values) for source, lists in variables.lists.items() for each, values in lists.items()
    }
    if name == "amplitude" and name not in known and high is not None and high < 32:
        source, values = "gains", np.round(variables.amplitudes * (2 ** (high + 1) - 1)).astype(int)
    elif name in known:
        source, values = known[name]
    else:
        raise bad_profile(
            f"'{name}' is unknown. {nearest(name, known)}Known: {', '.join(known)}, amplitude[N:0]"
        )
    low = 0 if high is None else int(found[3] or high)
    if high is None:
        high = max(int(values.max()).bit_length(), variables.state_bits if name == "state" else 1) - 1
    if not low <= high < 64:
        raise bad_profile(f"'{token}' must name its high bit first, as in {name}[7:0]")
    width = high - low + 1
    return source, width, values.astype(np.uint64) >> np.uint64(low) & np.uint64((1 << width) - 1)


def _to_bits(words: Integers, width: int) -> Integers:
    return np.unpackbits(words.astype(">u8").view(np.uint8).reshape(-1, 8), axis=1)[:, -width:]


def _from_bits(bits: Integers) -> Integers:
    padded = np.zeros((len(bits), 64), np.uint8)
    padded[:, -bits.shape[1] :] = bits
    return np.packbits(padded, axis=1).view(">u8")[:, 0].astype(np.uint64)
