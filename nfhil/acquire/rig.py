"""What the engine needs from anything that can read a beam's power."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nfhil.acquire.beamformer import Parking
from nfhil.codebook.beams import Beams
from nfhil.errors import SignalError
from nfhil.model.geometry import Position
from nfhil.model.types import Reals

_NOTABLE_DB = 1.5


def since_1970(moment_s: float) -> float:
    """A recent moment of `time.perf_counter`, on the calendar's clock."""
    return time.time() - (time.perf_counter() - moment_s)


def decibels(power: float) -> float:
    return 10 * math.log10(max(power, 1e-300))


@dataclass(frozen=True)
class Reading:
    power: float
    retakes: int = 0
    clipped: bool = False
    taken_s: float | None = None  # the middle of its samples, in seconds since 1970
    field: complex | None = None  # from a coherent meter; the power is its squared size
    pose: Position | None = None  # where a positioner had the receiver


@dataclass(frozen=True)
class Level:
    """Several readings of one beam."""

    power: float
    spread: float  # of one reading's amplitude

    @classmethod
    def of(cls, powers: Reals) -> "Level":
        return cls(float(powers.mean()), float(np.sqrt(powers).std(ddof=1)))

    def change_db(self, earlier_power: float) -> float:
        """How far this is above an earlier reading of the beam; 0 if noise could explain it."""
        change = decibels(self.power) - decibels(earlier_power)
        is_real = abs(math.sqrt(self.power) - math.sqrt(earlier_power)) > 5 * self.spread
        return change if is_real and abs(change) > _NOTABLE_DB else 0.0


class Rig(Protocol):
    warnings: list[str]

    @property
    def setup_readings(self) -> int: ...

    def prepare(self) -> None:
        """Whatever must be measured before the first reading."""

    def read(self, beams: Beams, first: int) -> Iterator[Reading]:
        """Each beam's reading in turn; `first` is the number of readings before these."""

    def level(self, beam: Beams) -> Level:
        """Set-up readings of one beam."""

    def verify(self, best: Beams, weak_beams: list[Beams]) -> Level | None:
        """Show that `best` beats one of the weak beams, or raise. None if the rig takes no extra readings."""

    def leave(self, beam: Beams) -> None:
        """Leave this beam on the board."""

    def park(self) -> Parking | None:
        """Make the board safe after a fault or an interruption, and say how that went. None if no board."""


def no_signal() -> SignalError:
    return SignalError(
        "The power does not follow the beam: the receiver hears only noise, or not the array.",
        "Check that the transmitter is on and tuned, the RF cables, and that the board latches its phases. "
        "For a weak signal, raise receiver.window_s or give receiver.tone_hz.",
    )


def no_better() -> SignalError:
    return SignalError(
        "The search failed: read again, its best beam is no stronger than a weak one.",
        "Raise the signal, receiver.window_s or the budget. Check [region], and calibrate the array.",
    )
