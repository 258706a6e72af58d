"""The many ways to write one port, and the lock that keeps a device to one nfhil."""

import hashlib
import os
import re
import socket
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from nfhil.errors import DeviceError

_SOCKET = re.compile(r"socket://\[?(.+?)\]?:(\d+)(?:[/?].*)?|TCPIP\d*::\[?(.+?)\]?::(\d+)::SOCKET", re.I)
_VISA_SERIAL = re.compile(r"ASRL(?:::)?(.+?)(?:::INSTR)?", re.I)
_WINDOWS_SERIAL = re.compile(r"(?:[\\/]{2}\.[\\/])?COM(\d+):?", re.I)
_VISA = re.compile(r"(TCPIP|USB|GPIB|VXI|PXI|VICP|PRLGX).*::.+|visa://.+", re.I)
_VISA_LAN = re.compile(r"TCPIP\d*::(\[.+\]|[^:]+)(?:::(?:inst0|hislip0))?(?:::INSTR)?", re.I)


class Address(NamedTuple):
    host: str
    number: int


def socket_address(port: str) -> Address | None:
    """Of socket://host:port, or of a VISA SOCKET resource."""
    found = _SOCKET.fullmatch(port)
    return Address(found[1] or found[3], int(found[2] or found[4])) if found else None


def serial_name(port: str) -> str:
    """What pyserial calls this port. ASRL10::INSTR, ASRLCOM10::INSTR, com10 and COM10: are all COM10."""
    if found := _VISA_SERIAL.fullmatch(port):
        port = f"COM{found[1]}" if found[1].isdigit() else found[1]
    found = _WINDOWS_SERIAL.fullmatch(port)
    return f"COM{int(found[1])}" if found else port


def needs_visa(port: str) -> bool:
    """Sockets and serial ports do not, even under their VISA names."""
    return bool(_VISA.fullmatch(port)) and socket_address(port) is None


def device_behind(port: str) -> str:
    """The same text for every way to name one device."""
    if address := socket_address(re.sub("^rfc2217:", "socket:", port, flags=re.I)):
        return f"{_numeric(address.host)}:{address.number}"
    if found := _VISA_LAN.fullmatch(port):
        return f"{_numeric(found[1])}:instrument"
    if needs_visa(port):
        return _plain_resource(port)
    port = serial_name(port)
    if not port.startswith("/"):
        return port.upper()
    # The system gives an unplugged device's name to the next one, so the node's age tells them apart.
    with suppress(OSError):
        return f"{os.path.realpath(port)} {os.stat(port).st_ctime_ns}"
    return os.path.realpath(port)


def _numeric(host: str) -> str:
    with suppress(OSError, UnicodeError):
        return socket.gethostbyname(host)
    return host.lower()


def _plain_resource(resource: str) -> str:
    """Without the parts that may be left out, and with USB's hexadecimal identifiers in decimal."""
    interface, *parts = resource.upper().removesuffix("::INSTR").split("::")
    parts = [str(int(part, 16)) if re.fullmatch("0X[0-9A-F]+", part) else part for part in parts]
    if interface.startswith("USB") and parts[3:] == ["0"]:
        parts = parts[:3]
    return "::".join([re.sub(r"(?<=\D)0$", "", interface), *parts])


def claim(port: str) -> FileLock:
    """The operating system holds the lock, so it dies with its process."""
    digest = hashlib.sha256(device_behind(port).encode()).hexdigest()[:16]
    path = Path(tempfile.gettempdir()) / f"nfhil-{digest}.lock"
    lock = FileLock(path, mode=0o666, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise DeviceError(f"Another nfhil is using {port}.", "Wait for it to end, or stop it.") from None
    except OSError as error:
        raise DeviceError(f"Cannot lock {port} with {path}: {error.strerror}.", "Remove that file.") from None
    return lock
