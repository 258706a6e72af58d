"""The kinds of item that a sink can send."""

from typing import Literal, NamedTuple

import numpy as np

ItemName = Literal["complex64", "int16", "int8", "uint8", "float32", "float32-db"]


class Item(NamedTuple):
    dtype: np.dtype  # of one value
    values: int  # 2 where I and Q are separate integers
    is_iq: bool
    full_scale: float = 1.0
    zero: float = 0.0

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.values


ITEMS: dict[str, Item] = {
    "complex64": Item(np.dtype("<c8"), 1, True),
    "int16": Item(np.dtype("<i2"), 2, True, 32768.0),
    "int8": Item(np.dtype("i1"), 2, True, 128.0),
    "uint8": Item(np.dtype("u1"), 2, True, 127.5, zero=127.5),
    "float32": Item(np.dtype("<f4"), 1, False),
    "float32-db": Item(np.dtype("<f4"), 1, False),
}
