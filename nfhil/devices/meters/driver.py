"""Any meter, behind one face. It checks what the meter returns."""

import cmath
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from nfhil.devices.interfaces import Meter, Tuner
from nfhil.devices.meters.dialogue import NO_DATA_FROM
from nfhil.devices.meters.profile_meter import ProfileMeter
from nfhil.devices.plugged import Plugged
from nfhil.errors import DeviceError, InputError
from nfhil.model.types import Complexes
from nfhil.plugins import Catalogue

METER_DRIVERS = Catalogue("meter", "nfhil.devices.meters.drivers", entry_points="nfhil.meters")


class Measured(NamedTuple):
    power: float
    field: complex | None
    clipped: bool


class MeterDriver(Plugged):
    def __init__(self, meter: Meter, *, combines: bool) -> None:
        super().__init__("meter", meter, "read_power", "read_complex")
        if combines and not self._has("set_digital"):
            raise InputError(
                'digital.route is "combine", and this meter has only one channel.',
                "Use a meter with a set_digital(weights) method, or let the board apply the weights.",
            )
        self.is_coherent = self._has("read_complex")
        self.has_own_slope = isinstance(meter, ProfileMeter) and meter.has_own_slope

    def adjust(self, beams: Iterable[None]) -> None:
        self._call("adjust", beams)

    def hears_signal(self) -> bool:
        """After `adjust`. True unless the meter can search for its source, and has heard none."""
        return not self._has("find_source") or bool(self._call("hears_signal"))

    def find_source(self, tuner: Tuner) -> float | None:
        return self._call("find_source", *tuner)

    def set_digital(self, weights: Complexes) -> None:
        self._call("set_digital", weights)

    def measure(self) -> Measured:
        field = self._call("read_complex", convert=complex)
        if field is None:
            power = checked_power(self._call("read_power"), "read_power")
        else:
            power = abs(field) ** 2 if cmath.isfinite(field) and abs(field) < NO_DATA_FROM else math.inf
        if power >= NO_DATA_FROM:
            raise DeviceError(
                f"The meter returned {power if field is None else field:g}, which means that it has no data.",
                "Trigger a sweep, and wait for it to end, before fetching the reading.",
            )
        return Measured(power, field, self._call("is_overloaded", convert=bool) or False)


def checked_power(answer: Any, function: str) -> float:
    """What a user's function returned, as one linear power."""
    remedy = "Return one linear power, such as abs(sample) ** 2; from decibels, 10 ** (level / 10)."
    value = np.asarray(answer.item() if hasattr(answer, "item") and np.size(answer) == 1 else answer)
    if value.size != 1 or value.dtype.kind not in "fiu":
        raise InputError(f"{function}() returned {answer!r:.60}, which is not one real number.", remedy)
    power = float(value.item())
    if not math.isfinite(power):
        raise DeviceError(
            f"{function}() returned {power}.", f"Check the instrument, and retry inside {function}()."
        )
    if power < 0:
        raise InputError(f"{function}() returned {power:g}, and a power cannot be negative.", remedy)
    return power
