"""A person moves the receiver."""

import sys

from nfhil.errors import DeviceError


class Manual:
    def identify(self) -> str:
        return "by hand"

    def move_to(self, angle_deg: float, range_m: float) -> None:
        request = f"Put the receiver at {angle_deg:g} degrees and {range_m:g} m, step away, and press Enter."
        print(request, file=sys.stderr, flush=True)
        if not sys.stdin.readline():
            raise DeviceError("Nobody confirmed the move: standard input has ended.", "Run it in a terminal.")


manual = Manual
