"""Any positioner, behind one face. It keeps to the limits, and confirms each move where it can."""

import inspect
import time
from collections.abc import Iterable
from functools import partial

from nfhil.devices.interfaces import Positioner
from nfhil.devices.plugged import Plugged, calling
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.errors import DeviceError, InputError, NfhilError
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

    @property
    def takes_elevation(self) -> bool:
        try:
            inspect.signature(self._device.move_to).bind(0.0, 1.0, elevation_deg=0.0)
        except TypeError:
            return False
        except ValueError:  # a compiled method may not tell
            pass
        return True

    def require_elevations(self, places: Iterable[Position]) -> None:
        """Before anything moves."""
        if any(place.elevation_deg for place in places) and not self.takes_elevation:
            raise InputError(
                "The positioner's move_to() takes no elevation_deg. Nothing was moved.",
                "Add elevation_deg=0.0 to its arguments, or keep to elevation 0.",
            )

    def move_to(self, place: Position) -> None:
        if place in (self._target, self.pose) and self.pose is not None:
            return
        self._settings.require_reachable(place)
        self._target, self.pose = place, None
        elevation = {"elevation_deg": place.elevation_deg} if place.elevation_deg else {}
        with calling("positioner", "move_to()"):
            self._device.move_to(place.angle_deg, place.range_m, **elevation)
        pose = self._call("position", convert=partial(_as_position, place)) or place
        if not (
            abs(pose.angle_deg - place.angle_deg) < _TOLERANCE_DEG
            and abs(pose.elevation_deg - place.elevation_deg) < _TOLERANCE_DEG
            and abs(pose.range_m - place.range_m) < _TOLERANCE_M
        ):
            raise DeviceError(
                f"The positioner stopped at {in_words(pose)}, and not at {in_words(place)}.",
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


def in_words(place: Position) -> str:
    elevation = f", at an elevation of {place.elevation_deg:g}," if place.elevation_deg else ""
    return f"{place.angle_deg:g} degrees{elevation} and {place.range_m:g} m"


def _as_position(target: Position, values: Iterable[float]) -> Position:
    """One that does not report its elevation is taken at its word."""
    angle_deg, range_m, *elevation = (round(float(value), 6) for value in values)
    return Position(angle_deg, range_m, *elevation or [target.elevation_deg])
