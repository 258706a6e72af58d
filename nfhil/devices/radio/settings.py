"""The bench's [receiver] table: what the sink is said to send."""

import re
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from nfhil.errors import DeviceError
from nfhil.files.settings import Positive, Section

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


def _is_endpoint(address: str) -> str:
    found = re.fullmatch(r"tcp://([^\s*/]+):(\d{1,5})|ipc://\S+", address)
    if not found or (found[2] and not 0 < int(found[2]) < 65536):
        raise ValueError(f"{address!r} is not an address to connect to, such as tcp://127.0.0.1:5555.")
    return address


Endpoint = Annotated[str, AfterValidator(_is_endpoint)]


class ReceiverSettings(Section):
    address: Endpoint
    socket: Literal["sub", "pull", "req"] = "sub"
    key: str = ""
    sink: Literal["stream", "message"] = "stream"
    item: ItemName = "complex64"
    sample_rate_hz: Annotated[float, Field(ge=1, le=1e10)] | None = None
    pass_tags: bool = False
    vector_length: Annotated[int, Field(ge=1, le=1 << 20)] = 1
    tone_hz: float | None = None
    tone_width_hz: Annotated[float, Field(ge=0)] = 0.0
    window_s: Annotated[Positive, Field(le=5)] | None = None
    guard_s: Annotated[float, Field(ge=0, le=30)] | None = None
    full_scale: float | None = None
    timeout_s: Annotated[Positive, Field(le=600)] = 4.0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.sink == "stream" and self.sample_rate_hz is None:
            raise ValueError("A stream needs sample_rate_hz: the items a second that reach the sink.")
        if self.key and (self.socket != "sub" or self.sink != "stream"):
            raise ValueError("Only a PUB stream sink has a key.")
        if self.pass_tags and self.sink == "message":
            raise ValueError("A message sink passes no tags: remove pass_tags.")
        if self.full_scale is not None and self.full_scale <= 0 and self.item != "float32-db":
            raise ValueError("full_scale must be above 0, unless the items are decibels.")
        if self.tone_hz is not None:
            if not self.is_iq or self.sample_rate_hz is None:
                raise ValueError("tone_hz needs IQ samples and sample_rate_hz.")
            if abs(self.tone_hz) > self.sample_rate_hz / 2:
                raise ValueError("tone_hz is the offset from the centre, within half the sample rate.")
        return self

    @property
    def is_iq(self) -> bool:
        return ITEMS[self.item].is_iq

    @property
    def reading_s(self) -> float:
        """The window: 5 ms unless given, or two items of a slow stream."""
        return self.window_s or max(0.005, 2 / (self.sample_rate_hz or 1e9))


class BadMessage(DeviceError):
    """A message is not what the bench says that the sink sends."""

    def __init__(self, cause: str, remedy: str = "Check [receiver] against the flowgraph's sink.") -> None:
        super().__init__(cause, remedy)
