"""What the drivers for Analog Devices' boards share: pyadi-iio, and how a device is addressed."""

import re
from typing import Any

from nfhil.errors import DeviceError, InputError

# Channels 0 to 3 are those of its first ADAR1000, BEAM0.
PHASER_CHANNEL_OF_ELEMENT = [6, 7, 4, 5, 2, 3, 0, 1]

_URI = re.compile(r"(ip|usb|serial):\S+|local:")


def connect(class_name: str, uri: str | None, table: str, example: str) -> Any:
    """One of pyadi-iio's device objects. Without a whole address the library would scan for devices."""
    if uri is None or not _URI.fullmatch(uri):
        raise InputError(
            f"{table}.port is {uri!r}, and nfhil never scans for devices."
            if uri
            else f"'{table}.port' is missing.",
            f'Give its whole address, such as "{example}".',
        )
    kind = getattr(_library(), class_name)
    try:
        return kind(uri)
    except Exception as error:  # it raises a plain Exception
        raise DeviceError(
            f"Cannot open the {class_name} at {uri}: {error.__context__ or error}.",
            f"Check that it is on and has finished starting, and {table}.port. `iio_info -u {uri}` tests it.",
        ) from error


def _library() -> Any:
    try:
        import adi
    except ImportError:
        raise InputError(
            "The Pluto and the Phaser need pyadi-iio.",
            "Install it: pip install pyadi-iio pylibiio==0.25, or nfhil's extra 'adi'.",
        ) from None
    except (OSError, AttributeError, TypeError) as error:  # each is how some version misses its C library
        raise InputError(
            f"pyadi-iio cannot load libiio: {error}.",
            "Install libiio 0.24 or 0.25 (on Debian: apt install libiio0), and: pip install pylibiio==0.25",
        ) from None
    return adi
