"""What the engine needs from anything that can read a beam's power."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, runtime_checkable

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

    def scaled(self, scale: float) -> "Reading":
        field = None if self.field is None else self.field * scale**0.5
        return replace(self, power=self.power * scale, field=field)


@dataclass(frozen=True)
class Level:
    """Several readings of one beam."""

    power: float
    spread: float  # of one reading's amplitude

    @classmethod
    def of(cls, powers: Reals) -> "Level":
        return cls(float(powers.mean()), float(np.sqrt(powers).std(ddof=1)))

    def change_db(self, earlier_power: float, notable_db: float = _NOTABLE_DB) -> float:
        """How far this is above an earlier reading of the beam; 0 if that is little, or may be noise."""
        change = decibels(self.power) - decibels(earlier_power)
        is_real = abs(math.sqrt(self.power) - math.sqrt(earlier_power)) > 5 * self.spread
        return change if is_real and abs(change) > notable_db else 0.0


class Reference(NamedTuple):
    """A beam that was read earlier, and can be read again to see whether anything has changed."""

    beam: Beams
    power: float


class StartAgain(SignalError):
    """The readings so far do not compare with those to come, though the bench is now fit to use."""


class Unconfirmed(StartAgain):
    """The readings so far went by what was remembered of the bench, and it is no longer so."""

    def __init__(self) -> None:
        super().__init__("The signal or its delay may differ from the last run's.", "Measure them first.")


class Reader(Protocol):
    def read(self, beams: Beams, first: int) -> Iterator[Reading]:
        """Each beam's reading in turn; `first` is the number of readings before these."""


@runtime_checkable
class Streams(Protocol):
    def clock(self) -> float:
        """The time, as readings have it."""

    def stream(self, beams: Iterator[Beams]) -> Iterator[tuple[Beams, Reading]]:
        """Play each beam as soon as it can, without waiting for readings. A spoilt one is left out."""


@runtime_checkable
class Remembers(Protocol):
    def presume(self) -> None:
        """Before `prepare`: go by the bench's last run, if it can. `verify` must follow the readings."""

    def bears_out(self, presumed: Mapping[str, float]) -> bool:
        """After `prepare`: whether the bench is as an interrupted run had presumed."""


class Rig(Reader, Protocol):
    warnings: list[str]
    is_coherent: bool  # its readings have a `field`; known once it is prepared

    @property
    def setup_readings(self) -> int: ...

    @property
    def restarts(self) -> int:
        """How often it has had to set itself up, each time perhaps with another gain."""

    def prepare(self) -> None:
        """Whatever must be measured before the first reading."""

    def new_scene(self) -> None:
        """The receiver has been moved, so no earlier beam's level holds."""

    def level(self, beam: Beams) -> Level:
        """Set-up readings of one beam."""

    def rejoin(self, references: list[Reference], *, whole_band: bool = False) -> None:
        """Make the readings to come compare with those of an interrupted run, or warn, or start again.

        With `whole_band`, that run counted a stream's noise at every frequency.
        """

    def verify(self, best: Beams, weak_beams: list[Beams], earlier_power: float | None) -> Level | None:
        """Show that `best` beats one of the weak beams, or raise. None if the rig takes no extra readings."""

    def leave(self, beam: Beams) -> None:
        """Leave this beam on the board."""

    def park(self) -> Parking | None:
        """Make the board safe after a fault or an interruption, and say how that went. None if no board."""


def no_signal() -> SignalError:
    return SignalError(
        "The power does not follow the beam: the receiver hears only noise, or not the array.",
        "Check that the transmitter is on and tuned, the RF cables, that the board latches its phases, "
        "that the receiver keeps still, and that AGC is off. For a weak signal, raise receiver.window_s, or "
        "narrow the meter's bandwidth.",
    )


def no_better() -> SignalError:
    return SignalError(
        "The search failed: read again, its best beam is no stronger than a weak one.",
        "Raise the signal, receiver.window_s or the budget. Check [region], and calibrate the array.",
    )


def agc_error() -> SignalError:
    return SignalError(
        "The receiver's automatic gain control (AGC) is on: after each change of beam the level creeps "
        "back, so readings of different beams do not compare.",
        "Turn AGC off in the radio and in any flowgraph, and set a fixed gain.",
    )
