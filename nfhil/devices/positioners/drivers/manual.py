"""A person moves the receiver."""

import sys

from nfhil.devices.positioners.driver import in_words
from nfhil.errors import DeviceError
from nfhil.model.geometry import Position


class Manual:
    def identify(self) -> str:
        return "by hand"

    def move_to(self, angle_deg: float, range_m: float, elevation_deg: float = 0.0) -> None:
        place = in_words(Position(angle_deg, range_m, elevation_deg))
        request = f"Put the receiver at {place}, step away, and press Enter."
        print(request, file=sys.stderr, flush=True)
        if not sys.stdin.readline():
            raise DeviceError("Nobody confirmed the move: standard input has ended.", "Run it in a terminal.")


manual = Manual
