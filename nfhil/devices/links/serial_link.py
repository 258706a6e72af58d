"""A serial port, or a pyserial URL."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial

from nfhil.devices.links.link import USB_PACKET_BYTES, LinkLost, LinkSettings
from nfhil.errors import InputError

_READ_SLICE_S = 0.02  # changing the time-out reconfigures a real port, so it stays fixed and we loop


class SerialLink:
    reopen_after_timeout = False

    def __init__(self, table: str, port: str, settings: LinkSettings) -> None:
        self.name, self._table, self._settings = port, table, settings
        self._bounds_writes = not port.lower().startswith("rfc2217:")  # which refuses a write time-out
        try:
            self._port = serial.serial_for_url(
                port,
                do_not_open=True,
                baudrate=settings.baud,
                bytesize=settings.data_bits,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                timeout=_READ_SLICE_S,
                write_timeout=settings.write_limit_s(4096) if self._bounds_writes else None,
                exclusive=True,
            )
        except (ValueError, serial.SerialException) as error:
            raise InputError(
                f"{table}.port '{port}' cannot be used: {error}.",
                "Give a device such as /dev/ttyUSB0 or COM3, socket://host:port, or a VISA resource name.",
            ) from None

    @contextmanager
    def _failing_as(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # by call and platform: SerialException, OSError, termios.error and more
            raise LinkLost(
                f"{what} {self.name}: {error.__context__ or error}.",
                f"Check the cable and {self._table}.port (`python -m serial.tools.list_ports` lists the "
                "ports), that no other program holds it, and on Linux that you are in the dialout group.",
            ) from None

    def open(self) -> None:
        with self._failing_as("Cannot open the port"):
            self._port.open()
        with suppress(Exception):  # saves 16 ms a round trip on FTDI adapters; most other ports refuse it
            self._port.set_low_latency_mode(True)

    def close(self) -> None:
        with suppress(Exception):
            self._port.close()

    def write(self, data: bytes) -> None:
        with self._failing_as("Lost the port"):
            limit_s = self._settings.write_limit_s(len(data))
            if self._bounds_writes and limit_s > (self._port.write_timeout or 0):
                self._port.write_timeout = 2 * limit_s
            # Some USB firmware takes a transfer as ended only when a short packet comes.
            for part in (data,) if len(data) % USB_PACKET_BYTES else (data[:-1], data[-1:]):
                self._port.write(part)

    def read(self, timeout_s: float) -> bytes:
        deadline = time.perf_counter() + timeout_s
        with self._failing_as("Lost the port"):
            while not (first := self._port.read(1)):
                if time.perf_counter() >= deadline:
                    return b""
        return first + self.pending()

    def pending(self) -> bytes:
        with self._failing_as("Lost the port"):
            return self._port.read(self._port.in_waiting)
