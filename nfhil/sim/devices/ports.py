"""Where a virtual device can be reached: a TCP socket, or a pseudo-terminal."""

import os
import select
import socket
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from nfhil.errors import InputError

_IDLE_S = 0.01
_UNPLUGGED_S = 0.3


class Unplugged(Exception):
    """The port is to vanish for a moment."""


class Listener(Protocol):
    def hear(self, data: bytes, say: Callable[[bytes], None]) -> None:
        """Take bytes from the port. It is also called with none, whenever the port is idle."""


class Port(ABC):
    """Neither kind has a baud rate, so the wire's time is added here."""

    serial_name: str
    visa_name: str

    def __init__(self, device: Listener, seconds_per_byte: float) -> None:
        self._device, self._seconds_per_byte = device, seconds_per_byte
        self._stop = threading.Event()
        self._plug()
        self._thread = threading.Thread(target=self._serve, name="nfhil-virtual-port", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._unplug()

    def _serve(self) -> None:
        while not self._stop.is_set():
            data = self._read()
            self._stop.wait(len(data) * self._seconds_per_byte)
            try:
                self._device.hear(data, self._say)
            except Unplugged:
                self._unplug()
                time.sleep(_UNPLUGGED_S)
                self._plug()

    def _say(self, data: bytes) -> None:
        self._stop.wait(len(data) * self._seconds_per_byte)
        with suppress(OSError):
            self._write(data)

    @abstractmethod
    def _plug(self) -> None: ...

    @abstractmethod
    def _unplug(self) -> None: ...

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def _write(self, data: bytes) -> None: ...


class SocketPort(Port):
    def __init__(self, device: Listener, seconds_per_byte: float, host: str) -> None:
        try:
            self._server = socket.create_server((host, 0))
        except OSError as error:
            raise InputError(
                f"Cannot serve on {host}: {error}.", "Give an address of this machine."
            ) from None
        number = self._server.getsockname()[1]
        self.serial_name, self.visa_name = f"socket://{host}:{number}", f"TCPIP::{host}::{number}::SOCKET"
        self._client: socket.socket | None = None
        super().__init__(device, seconds_per_byte)

    def close(self) -> None:
        super().close()
        self._server.close()

    def _plug(self) -> None:
        """The server stays bound throughout, or another program could take its number."""

    def _unplug(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None

    def _read(self) -> bytes:
        if not select.select([self._client or self._server], [], [], _IDLE_S)[0]:
            return b""
        with suppress(OSError):
            if self._client is None:
                self._client = self._server.accept()[0]
                self._client.settimeout(1)
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return b""
            if data := self._client.recv(1 << 16):
                return data
        self._unplug()
        return b""

    def _write(self, data: bytes) -> None:
        if self._client is not None:
            self._client.sendall(data)


class PtyPort(Port):
    """Reached through a symbolic link, so that it keeps its name when it is plugged in again."""

    def __init__(self, device: Listener, seconds_per_byte: float) -> None:
        if sys.platform == "win32":
            raise InputError("Windows has no pseudo-terminals.", 'Set simulation.link = "socket".')
        self._link = Path(tempfile.mkdtemp(prefix="nfhil-")) / "tty"
        self.serial_name, self.visa_name = str(self._link), f"ASRL{self._link}::INSTR"
        super().__init__(device, seconds_per_byte)

    def close(self) -> None:
        super().close()
        self._link.parent.rmdir()

    def _plug(self) -> None:
        import tty

        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self._link.symlink_to(os.ttyname(self._far))

    def _unplug(self) -> None:
        self._link.unlink()
        os.close(self._near)
        os.close(self._far)

    def _read(self) -> bytes:
        with suppress(BlockingIOError):
            return os.read(self._near, 1 << 16) if select.select([self._near], [], [], _IDLE_S)[0] else b""
        return b""

    def _write(self, data: bytes) -> None:
        while data and select.select([], [self._near], [], 1)[1]:
            data = data[os.write(self._near, data) :]
