"""Designed beams, kept in memory and on disk under a key of all that affects them."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from threading import RLock
from typing import Any, Protocol, TypeVar

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.files.atomic import replacing
from nfhil.files.locate import cache_folder
from nfhil.model.types import Complexes, Integers

_MEMORY_BYTES = 256 << 20


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Value = TypeVar("Value", bound=Sized)
Assemble = Callable[[Integers, Complexes], Beams]  # from codes and digital weights


def digest(model: object) -> str:
    """A key from every field of `model`, and of all that it holds, so that none can be forgotten."""
    return hashlib.sha256(repr(_contents(model)).encode()).hexdigest()[:24]


def _contents(value: object) -> object:
    if is_dataclass(value):
        return [type(value).__name__, *(_contents(getattr(value, field.name)) for field in fields(value))]
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return list(map(_contents, value)) if isinstance(value, tuple | list) else value


class _Memory:
    """The most recently used values, up to a size in bytes."""

    def __init__(self) -> None:
        self._values: OrderedDict[object, Any] = OrderedDict()
        self._bytes = 0
        self._lock = RLock()

    def fetch(self, key: object, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._values:
                self._values[key] = made = make()
                self._bytes += made.nbytes
            self._values.move_to_end(key)
            while self._bytes > _MEMORY_BYTES and len(self._values) > 1:
                self._bytes -= self._values.popitem(last=False)[1].nbytes
            return self._values[key]

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
            self._bytes = 0


memory = _Memory()


def stored(key: str, name: str, make: Callable[[], Beams], assemble: Assemble) -> Beams:
    """The beams called `name` in the codebook `key`, designed by `make` if no store has them."""
    return memory.fetch((key, name), lambda: _from_disk(cache_folder() / key / f"{name}.npz", make, assemble))


def _from_disk(path: Path, make: Callable[[], Beams], assemble: Assemble) -> Beams:
    # A damaged archive fails its CRC or breaks the parser in any of a dozen ways; all mean "design again".
    with suppress(Exception), path.open("rb") as source, np.load(source, allow_pickle=False) as saved:
        return assemble(saved["codes"], saved["digital"])
    beams = make()
    with suppress(InputError), replacing(path, durable=False) as file:  # a read-only cache only costs time
        np.savez(file, codes=beams.codes, digital=beams.digital)
    # Assembled as from disk, so that a warm cache and a cold one agree to the last bit.
    return assemble(beams.codes, beams.digital)
