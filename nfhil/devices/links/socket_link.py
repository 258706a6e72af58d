"""A TCP socket, such as an instrument's SCPI port."""

import socket

from nfhil.devices.links.link import LinkLost, LinkSettings
from nfhil.devices.links.ports import Address
from nfhil.errors import InputError

_CONNECT_S = 3.0


class SocketLink:
    reopen_after_timeout = False

    def __init__(self, table: str, port: str, address: Address, settings: LinkSettings) -> None:
        if not 0 < address.number < 65536:
            raise InputError(f"{table}.port '{port}' has no valid port number.", "SCPI is usually on 5025.")
        self.name, self._address, self._settings = port, address, settings
        self._remedy = f"Check that the device is on and listening, and {table}.port."
        self._socket: socket.socket | None = None

    def open(self) -> None:
        try:
            self._socket = socket.create_connection(self._address, _CONNECT_S)
            # Otherwise a write that follows a write waits some 40 ms for TCP's delayed acknowledgement.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, UnicodeError) as error:
            raise LinkLost(f"Cannot open {self.name}: {error}.", self._remedy) from None

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    def write(self, data: bytes) -> None:
        try:
            self._connection(self._settings.write_limit_s(len(data))).sendall(data)
        except TimeoutError:
            raise LinkLost(f"{self.name} does not take what is written to it.", self._remedy) from None
        except OSError as error:
            raise self._lost(error) from None

    def read(self, timeout_s: float) -> bytes:
        try:
            data = self._connection(timeout_s).recv(1 << 16)
        except (TimeoutError, BlockingIOError):
            return b""
        except OSError as error:
            raise self._lost(error) from None
        if not data:
            raise self._lost("the other end closed it")
        return data

    def pending(self) -> bytes:
        return self.read(0)

    def _connection(self, timeout_s: float) -> socket.socket:
        if self._socket is None:
            raise self._lost("it is closed")
        self._socket.settimeout(timeout_s)
        return self._socket

    def _lost(self, reason: object) -> LinkLost:
        return LinkLost(f"Lost the connection to {self.name}: {reason}.", self._remedy)
