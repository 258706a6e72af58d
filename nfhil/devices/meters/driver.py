"""Any meter, behind one face. It checks what the meter returns."""

import cmath
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from nfhil.devices.interfaces import Adjusts, Meter, ReadsComplex, TakesDigitalWeights, TellsOverload
from nfhil.devices.meters.replies import NO_DATA_FROM
from nfhil.devices.plugged import Plugged, calling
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
        if combines and not isinstance(meter, TakesDigitalWeights):
            raise InputError(
                'digital.route is "combine", and this meter has only one channel.',
                "Use a meter with a set_digital(weights) method, or let the board apply the weights.",
            )
        self._meter = meter
        self.is_coherent = isinstance(meter, ReadsComplex)

    def adjust(self, beams: Iterable[None]) -> None:
        if isinstance(self._meter, Adjusts):
            with calling("meter", "adjust()"):
                self._meter.adjust(beams)

    def set_digital(self, weights: Complexes) -> None:
        assert isinstance(self._meter, TakesDigitalWeights)
        with calling("meter", "set_digital()"):
            self._meter.set_digital(weights)

    def measure(self) -> Measured:
        field = None
        if isinstance(self._meter, ReadsComplex):
            with calling("meter", "read_complex()"):
                field = complex(self._meter.read_complex())
            power = abs(field) ** 2 if cmath.isfinite(field) and abs(field) < NO_DATA_FROM else math.inf
        else:
            with calling("meter", "read_power()"):
                answer = self._meter.read_power()
            power = checked_power(answer, "read_power")
        if power >= NO_DATA_FROM:
            raise DeviceError(
                f"The meter returned {power if field is None else field:g}, which means that it has no data.",
                "Trigger a sweep, and wait for it to end, before fetching the reading.",
            )
        with calling("meter", "is_overloaded()"):
            return Measured(
                power, field, isinstance(self._meter, TellsOverload) and bool(self._meter.is_overloaded())
            )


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
