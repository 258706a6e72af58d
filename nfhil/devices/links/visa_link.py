"""A VISA resource, through pyvisa-py or a vendor's library. It never lists resources: that broadcasts."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pyvisa
from pyvisa.constants import AccessModes, Parity, SerialTermination, StatusCode, StopBits

from nfhil.devices.links.link import LinkLost, LinkSettings
from nfhil.errors import InputError

_SERIAL_CHUNK_BYTES = 1024  # so that one time-out serves every write
_SERIAL_POLL_S = 0.001


class VisaLink:
    def __init__(
        self, table: str, resource: str, settings: LinkSettings, library: str, line_end: str
    ) -> None:
        self._settings, self._line_end = settings, line_end
        self._remedy = (
            f"Check that the instrument is on and listening, and the resource name in {table}.port."
        )
        self._resource: Any = None
        try:
            # PyVISA shares one manager for each library, so it is not ours to close.
            self._manager = pyvisa.ResourceManager(library)
            if library == "@py":
                pyvisa.rname.parse_resource_name(resource)
            self.name = self._manager.resource_info(resource).resource_name or resource
        except (OSError, ValueError, pyvisa.Error) as error:
            raise InputError(
                f"Cannot use '{resource}' with the VISA library '{library}': {error}",
                f"Give a name such as TCPIP::host::5025::SOCKET, and check {table}.visa_library.",
            ) from None
        self._is_serial = self.name.upper().startswith("ASRL")
        self._is_socket = self.reopen_after_timeout = self.name.upper().endswith("::SOCKET")

    def open(self) -> None:
        access = AccessModes.exclusive_lock if self._is_serial else AccessModes.no_lock
        try:
            self._resource = self._manager.open_resource(self.name, access, open_timeout=3000)
            for name, value in self._attributes().items():
                setattr(self._resource, name, value)
        except Exception as error:  # pyvisa-py raises plain Exception for some refusals
            self.close()
            if "PyUSB" in str(error):
                raise InputError(
                    f"Opening {self.name} needs PyUSB and libusb, and one of them is missing.",
                    "Install both: pip install pyusb libusb-package",
                ) from None
            raise LinkLost(f"Cannot open {self.name}: {error}.", self._remedy) from None

    def _attributes(self) -> dict[str, Any]:
        link = self._settings
        if not self._is_serial:
            return {"read_termination": self._line_end} if self._line_end else {}
        # Each change reconfigures the port, and may glitch its lines. So these are set once.
        return {
            "baud_rate": link.baud,
            "data_bits": link.data_bits,
            "parity": Parity[link.parity],
            "stop_bits": StopBits.one if link.stop_bits == 1 else StopBits.two,
            "end_input": SerialTermination.none,
            "timeout": 1000 * link.write_limit_s(_SERIAL_CHUNK_BYTES),
        }

    def close(self) -> None:
        with suppress(Exception):
            self._resource.close()
        self._resource = None

    def write(self, data: bytes) -> None:
        size = _SERIAL_CHUNK_BYTES if self._is_serial else len(data)
        for first in range(0, len(data), size):
            limit_s = self._settings.write_limit_s(size)
            if (
                self._call(limit_s, lambda resource, at=first: resource.write_raw(data[at : at + size]))
                is None
            ):
                raise LinkLost(f"{self.name} does not take what is written to it.", self._remedy)

    def read(self, timeout_s: float) -> bytes:
        if self._is_serial:
            deadline = time.perf_counter() + timeout_s
            while not (data := self.pending()) and time.perf_counter() < deadline:
                time.sleep(_SERIAL_POLL_S)
            return data
        if self._is_socket and not self._line_end:
            return self._call(timeout_s, lambda resource: resource.read_bytes(1)) or b""
        # `read_raw` stops at a line end even inside a block; the framing then asks for the rest.
        return self._call(timeout_s, lambda resource: resource.read_raw()) or b""

    def pending(self) -> bytes:
        if self._is_serial:
            return self._call(0, lambda resource: resource.read_bytes(resource.bytes_in_buffer)) or b""
        data = b""  # on GPIB, USB and VXI-11, reading unasked is an error that the instrument logs
        while self._is_socket and len(data) < 4096:
            if not (byte := self._call(0, lambda resource: resource.read_bytes(1))):
                break
            data += byte
        return data

    def _call(self, timeout_s: float, action: Callable[..., Any]) -> Any:
        """The result of `action(resource)`, or None after a time-out."""
        try:
            if not self._is_serial:
                self._resource.timeout = 1000 * timeout_s
            return action(self._resource)
        except Exception as error:
            if isinstance(error, pyvisa.VisaIOError) and error.error_code == StatusCode.error_timeout:
                return None
            raise LinkLost(f"Cannot reach {self.name}: {error}.", self._remedy) from None
