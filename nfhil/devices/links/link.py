"""What a link does, how it can fail, and which kind a port needs."""

import logging
import time
from typing import Annotated, Literal, Protocol

from pydantic import Field

from nfhil.devices.links.ports import needs_visa, serial_name, socket_address
from nfhil.errors import DeviceError
from nfhil.files.settings import Count, Positive, Section

USB_PACKET_BYTES = 64

_Seconds = Annotated[float, Field(ge=0, le=60)]
wire_log = logging.getLogger("nfhil.wire")  # what --verbose shows


class LinkSettings(Section):
    """A profile's [link] table."""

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


class PassingFault(DeviceError):
    """One exchange failed, and a retry may cure it. If it persists, it becomes a plain `DeviceError`."""


class LinkLost(PassingFault):
    """The port itself failed."""


def persisted(first: PassingFault, last: PassingFault, attempts: int) -> str:
    """Why a driver gave up. A failed recovery must not hide the fault that called for it."""
    before = "" if first.cause == last.cause else f"{first.cause} Then: "
    return f"{before}{last.cause} Tried {attempts} times."


def quoted(data: bytes) -> str:
    """Bytes from a device, short and safe to print."""
    return repr(data[:80])[1:] + ("..." if len(data) > 80 else "")


def printable(data: bytes) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in data.strip().decode("latin-1"))


class Link(Protocol):
    """Each method raises `LinkLost` for whatever its library throws when the port fails."""

    name: str  # of the port, with any alias resolved
    reopen_after_timeout: bool  # where a dead peer looks like a time-out, only reopening tells them apart

    def open(self) -> None: ...

    def close(self) -> None: ...

    def write(self, data: bytes) -> None: ...

    def read(self, timeout_s: float) -> bytes:
        """Some bytes, as soon as there are any; nothing if none come in time."""

    def pending(self) -> bytes:
        """Bytes that have come unasked. Never waits."""


def make_link(
    table: str, port: str, settings: LinkSettings, visa_library: str | None = None, line_end: str = "\n"
) -> Link:
    """`table` is the bench's table that names the port. `line_end` ends a reply; "" if replies are binary.

    Sockets and serial ports are opened directly unless a vendor's VISA library is named. pyvisa-py cannot
    bound a socket's write in time, nor keep other programs off a serial port.
    """
    if visa_library not in (None, "@py") or needs_visa(port):
        from nfhil.devices.links.visa_link import VisaLink

        return VisaLink(table, port, settings, visa_library or "@py", line_end)
    if address := socket_address(port):
        from nfhil.devices.links.socket_link import SocketLink

        return SocketLink(table, port, address, settings)
    from nfhil.devices.links.serial_link import SerialLink

    return SerialLink(table, serial_name(port), settings)


def reopen(link: Link, patience_s: float) -> None:
    """A USB port that has vanished takes a while to come back."""
    deadline = time.perf_counter() + patience_s
    while True:
        link.close()
        try:
            link.open()
            link.pending()  # a VISA socket opens even with nobody listening
            return
        except LinkLost:
            if time.perf_counter() >= deadline:
                raise
            time.sleep(0.1)


def logged(data: bytes, direction: str, *, binary: bool = False) -> bytes:
    if data and wire_log.isEnabledFor(logging.DEBUG):
        wire_log.debug("%s %s", direction, data.hex(" ") if binary else repr(data)[2:-1])
    return data
