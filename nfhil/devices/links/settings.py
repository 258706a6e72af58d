"""A profile's [link] table."""

from typing import Annotated, Literal

from pydantic import Field

from nfhil.files.settings import Count, Positive, Section

USB_PACKET_BYTES = 64

_Seconds = Annotated[float, Field(ge=0, le=60)]


class LinkSettings(Section):
    baud: Count = 115_200
    data_bits: Literal[7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    timeout_s: Annotated[Positive, Field(le=600)] = 1.0
    open_wait_s: _Seconds = 0.0
    boot_s: _Seconds = 3.5
    settle_s: _Seconds = 0.0
    chunk_bytes: Count | None = None
    chunk_pause_s: _Seconds = 0.0
    banner: str | None = None

    @property
    def seconds_per_byte(self) -> float:
        return (1 + self.data_bits + (self.parity != "none") + self.stop_bits) / self.baud

    def write_limit_s(self, size: int) -> float:
        """How long a write of `size` bytes may take. A peer that stops reading would block it for ever."""
        return self.timeout_s + 2 * size * self.seconds_per_byte
