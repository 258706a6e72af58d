"""Command bodies: literal text or hex, with {placeholders}. One template both writes and reads."""

import re
import string
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil.devices.boards.language.profile import FrameSettings, bad_profile
from nfhil.devices.boards.language.words import Field
from nfhil.model.types import Complexes, Integers

BUILT_IN = ("weights", "index", "text", "byte")


@dataclass
class Values:
    """What placeholders stand for."""

    states: Integers  # one for each channel
    gains: Integers  # likewise; all 0 on an array with no gain steps
    weights: Complexes  # one for each chain
    index: int = 0
    text: bytes = b""

    def copy(self) -> "Values":
        return Values(self.states.copy(), self.gains.copy(), self.weights.copy(), self.index, self.text)


def split_template(text: str, binary: bool) -> Iterator[bytes | str]:
    """Literals as bytes, and placeholders as names."""
    try:
        pieces = list(string.Formatter().parse(text))
        literals = [bytes.fromhex(piece[0]) if binary else piece[0].encode("ascii") for piece in pieces]
    except ValueError:
        wanted = "pairs of hex digits" if binary else "ASCII text"
        raise bad_profile(f"{text!r} is not {wanted} with {{placeholders}}; double a literal brace") from None
    for literal, (_, name, spec, conversion) in zip(literals, pieces, strict=True):
        if spec or conversion:
            raise bad_profile(f"{text!r} has a format in a placeholder; formats go under [fields.{name}]")
        if literal:
            yield literal
        if name is not None:
            yield name


class Template:
    def __init__(
        self, text: str, frame: FrameSettings, chains: int, field_named: Callable[[str], Field]
    ) -> None:
        self._binary, self._byte_order, self._chains = frame.binary, frame.byte_order, chains
        self._floats = np.dtype(">c8" if frame.byte_order == "big" else "<c8")
        self.parts: list[bytes | str | Field] = []
        for part in split_template(text, frame.binary):
            if isinstance(part, bytes) or part in BUILT_IN:
                self.parts.append(part)
            else:
                words = field_named(part)
                self.parts.append(words if words.carries else words.constant)
        self.fields = [part for part in self.parts if isinstance(part, Field)]

    @property
    def takes_any_text(self) -> bool:
        return self.parts == ["text"]

    def uses(self, name: str) -> bool:
        return any(isinstance(part, str) and part == name for part in self.parts)

    def carries(self, codes: str) -> bool:
        """Whether it has the "states", or the "gains"."""
        return any(codes in field.carries for field in self.fields)

    def render(self, values: Values) -> bytes:
        return b"".join(self._render(part, values) for part in self.parts)

    def _render(self, part: bytes | str | Field, values: Values) -> bytes:
        if isinstance(part, bytes):
            return part
        if isinstance(part, Field):
            return part.encode(vars(values))
        if part == "weights":
            if self._binary:
                return values.weights.astype(self._floats).tobytes()
            return ",".join(f"{weight.real:.7g},{weight.imag:.7g}" for weight in values.weights).encode()
        if part == "index":
            return values.index.to_bytes(2, self._byte_order) if self._binary else b"%d" % values.index
        return values.text if part == "text" else (b"\0" if self._binary else b"0")

    def _size_of(self, part: bytes | str | Field) -> int | None:
        if isinstance(part, bytes):
            return len(part)
        if isinstance(part, Field):
            return part.size
        return {"byte": 1, **({"weights": 8 * self._chains, "index": 2} if self._binary else {})}.get(part)

    @cached_property
    def size(self) -> int | None:
        """The body's length in bytes, if that is fixed."""
        sizes = [self._size_of(part) for part in self.parts]
        return None if None in sizes else sum(filter(None, sizes))

    @cached_property
    def _pattern(self) -> re.Pattern[bytes]:
        def pattern(part: bytes | str | Field) -> bytes:
            if isinstance(part, bytes):
                return re.escape(part)
            if isinstance(part, Field):
                return b"(%s)" % part.pattern
            if (size := self._size_of(part)) is not None:
                return b"(.{%d})" % size
            return {"weights": rb"([-+0-9.e,]+)", "index": rb"(\d{1,5})", "text": rb"(.*)"}[part]

        return re.compile(b"".join(map(pattern, self.parts)), re.DOTALL | (0 if self._binary else re.I))

    def matches(self, body: bytes) -> bool:
        return self._pattern.fullmatch(body) is not None

    def read(self, body: bytes, into: Values) -> None:
        """Fill `into` from a body. Raises ValueError if it does not fit."""
        found = self._pattern.fullmatch(body)
        if found is None:
            raise ValueError("not the expected form")
        variable = (part for part in self.parts if not isinstance(part, bytes))
        for part, data in zip(variable, found.groups(), strict=True):
            if isinstance(part, Field):
                for name, codes in part.decode(data).items():
                    getattr(into, name)[part.channels] = codes
            elif part == "weights":
                into.weights = self._read_weights(data)
            elif part == "index":
                into.index = int.from_bytes(data, self._byte_order) if self._binary else int(data)
            elif part == "text":
                into.text = data

    def _read_weights(self, data: bytes) -> Complexes:
        if self._binary:
            weights = np.frombuffer(data, self._floats)
        else:
            weights = np.array([float(cell) for cell in data.split(b",")]).view(complex)
        if len(weights) != self._chains or not np.isfinite(weights).all():
            raise ValueError(f"not {self._chains} finite digital weights")
        return weights.astype(complex)
