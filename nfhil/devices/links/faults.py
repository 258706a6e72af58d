"""Faults that a retry may cure. A driver turns those that persist into a plain `DeviceError`."""

from nfhil.errors import DeviceError


class PassingFault(DeviceError):
    """One exchange with a device failed."""


class LinkLost(PassingFault):
    """The port itself failed."""


def quoted(data: bytes) -> str:
    """Bytes from a device, short and safe to print."""
    return repr(data[:80])[1:] + ("..." if len(data) > 80 else "")


def printable(data: bytes) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in data.strip().decode("latin-1"))
