"""Any positioner, behind one face. It keeps to the limits, and confirms each move where it can."""

import time
from collections.abc import Iterable

from nfhil.devices.interfaces import Positioner
from nfhil.devices.plugged import Plugged
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.errors import DeviceError, NfhilError
from nfhil.model.geometry import Position
from nfhil.plugins import Catalogue

POSITIONER_DRIVERS = Catalogue(
    "positioner", "nfhil.devices.positioners.drivers", entry_points="nfhil.positioners"
)
_TOLERANCE_DEG, _TOLERANCE_M = 0.2, 0.003  # about one full step of a geared motor


class PositionerDriver(Plugged):
    def __init__(self, positioner: Positioner, settings: PositionerSettings) -> None:
        super().__init__("positioner", positioner, "move_to")
        self._settings = settings
        self._target: Position | None = None
        self.pose: Position | None = None  # None while it moves

    def move_to(self, place: Position) -> None:
        if place == self._target and self.pose is not None:
            return
        self._settings.require_reachable(place)
        self._target, self.pose = place, None
        self._call("move_to", place.angle_deg, place.range_m)
        pose = self._call("position", convert=_as_position) or place
        if not (
            abs(pose.angle_deg - place.angle_deg) < _TOLERANCE_DEG
            and abs(pose.range_m - place.range_m) < _TOLERANCE_M
        ):
            raise DeviceError(
                f"The positioner stopped at {pose.angle_deg:g} degrees and {pose.range_m:g} m, and not at "
                f"{place.angle_deg:g} and {place.range_m:g}.",
                "Check that it moves freely, and its units: GRBL must report millimetres ($13=0).",
            )
        time.sleep(self._settings.settle_s)
        self.pose = pose

    def require_in_place(self) -> None:
        self._call("require_in_place")

    def hold(self) -> str | None:
        """Stop any motion, and say how that went."""
        try:
            return self._call("hold")
        except NfhilError as error:
            return f"The positioner could not be held, and may still be moving. {error.cause}"


def _as_position(values: Iterable[float]) -> Position:
    return Position(*(round(float(value), 6) for value in values))
