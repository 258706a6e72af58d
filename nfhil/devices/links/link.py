"""What a link does, and which kind a port needs."""

import logging
import time
from typing import Protocol

from nfhil.devices.links.faults import LinkLost
from nfhil.devices.links.port_names import needs_visa, serial_name, socket_address
from nfhil.devices.links.settings import LinkSettings

wire_log = logging.getLogger("nfhil.wire")  # what --verbose shows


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
