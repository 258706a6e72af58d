"""A rig gives raw readings, each of the beam that it is for. The ledger decides which of them count."""

import cmath
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Pair, Parking
from nfhil.codebook.beams import Beams
from nfhil.codebook.rewiring import Rewiring, formed_weights
from nfhil.devices.interfaces import InvalidReading, Note
from nfhil.devices.meters.driver import checked_power
from nfhil.errors import DeviceError, InputError, SignalError
from nfhil.model.geometry import Position

Measure = Callable[[Any], float]  # of weights (N,), or of a stored beam's number
Value = TypeVar("Value")

_TRIES = 6
_BETWEEN_REFERENCES = 4  # beams: about a tenth of a second, over which people's fading is nearly a line
_NOTABLE_DB = 1.5
_SIGNIFICANT = 5  # standard deviations; Gaussian noise exceeds it once in a million readings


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
    field: complex | None = None  # from a coherent meter; the power is its squared amplitude
    pose: Position | None = None  # where a positioner had the receiver

    def scaled(self, gain: complex) -> "Reading":
        """As it would be with its field multiplied by `gain`."""
        field = None if self.field is None else self.field * gain
        return replace(self, power=self.power * abs(gain) ** 2, field=field)


@dataclass(frozen=True)
class Level:
    """The mean of several readings of one beam."""

    power: float
    spread: float  # the standard deviation of one reading's amplitude
    field: complex = cmath.nan

    @classmethod
    def of(cls, readings: list[Reading]) -> "Level":
        powers = np.array([reading.power for reading in readings])
        fields = np.array([reading.field for reading in readings], complex)
        return cls(float(powers.mean()), float(np.sqrt(powers).std(ddof=1)), complex(fields.mean()))

    def change_db(self, earlier_power: float, notable_db: float = _NOTABLE_DB) -> float:
        """How far this is above an earlier reading of the beam; 0 if that is little, or may be noise."""
        change = decibels(self.power) - decibels(earlier_power)
        is_real = abs(math.sqrt(self.power) - math.sqrt(earlier_power)) > _SIGNIFICANT * self.spread
        return change if is_real and abs(change) > notable_db else 0.0


class SetUpChanged(SignalError):
    """The bench is not as the latest readings assumed, though it is fit to use once it is set up again."""


class SignalLost(SignalError):
    """The signal has gone since it was last heard, which says nothing against the readings before that."""


class Rig(ABC):
    """The defaults suit a rig with no devices. Any method may raise `InvalidReading`, to be called again."""

    is_coherent = False  # its readings have a `field`; known once it is set up
    hears_signal = True  # False if the set-up found none, and went on in case a focused beam does
    checks_beams = True  # False if it must take no readings for a final check
    reads_whole_band = False  # a stream then adds the noise beside the signal, as run folder version 1 did
    pair: Pair | None = None  # a strong beam and a weak one, if the set-up has found them
    while_waiting: Callable[[], object] | None = None  # work for the time until samples arrive
    _setup_readings = 0

    @property
    def setup_readings(self) -> int:
        """How many readings it has taken for set-up and checks."""
        return self._setup_readings

    @property
    def is_ready(self) -> bool:
        """False while `set_up` is due, after which the gain and the phase may differ."""
        return True

    @abstractmethod
    def read(self, beams: Beams, first: int = 0, *, careful: bool = False) -> Iterator[Reading]:
        """Each beam's reading in turn, after `first` earlier ones. With `careful`, the last try failed."""

    @abstractmethod
    def repeat(self, beam: Beams) -> list[Reading]:
        """Set one beam, and read it several times. These count as set-up readings."""

    def read_levelled(
        self, beams: Beams, reference: Beams, power: float, *, careful: bool = False
    ) -> Iterator[Reading]:
        """Like `read`, less the fading that `reference` shows between the beams. It should read `power`."""
        groups = [beams[at : at + _BETWEEN_REFERENCES] for at in range(0, len(beams), _BETWEEN_REFERENCES)]
        played = Beams.join([reference, *(each for group in groups for each in (group, reference))])
        readings = self.read(played, careful=careful)
        before = next(readings)
        self._setup_readings += 1
        for group in groups:
            *between, after = itertools.islice(readings, len(group) + 1)
            self._setup_readings += 1
            levels_db = np.linspace(decibels(before.power), decibels(after.power), len(group) + 2)[1:-1]
            # A reference that fell further has met an outage, which must not be scaled away.
            gains_db = np.clip(decibels(power) - levels_db, -1.5 * self.fading_db, 1.5 * self.fading_db)
            for reading, gain_db in zip(between, gains_db.tolist(), strict=True):
                yield reading.scaled(10 ** (gain_db / 20))
            before = after

    def stream(self, beams: Iterator[Beams], *, careful: bool = False) -> Iterator[tuple[Beams, Reading]]:
        """Like `read`, for beams that are chosen as they are needed. One at a time, unless overridden."""
        for beam in beams:
            (reading,) = self.read(beam, careful=careful)
            yield beam, reading
            careful = False

    def clock(self) -> float:
        """The time, as readings have it."""
        return time.time()

    def set_up(self) -> None:
        """Measure whatever readings depend on."""
        return

    def use_cached_timing(self) -> None:
        """In place of `set_up`, go by the bench's last run if it can. `confirm` must follow the readings."""
        return

    def confirm_cached_timing(self) -> None:
        """Measure the set-up now, and raise `SetUpChanged` unless it supports the readings so far."""
        return

    def drop_cached_timing(self) -> None:
        """The readings that went by it have been rejected."""
        return

    def agrees_with(self, cached_timing: Mapping[str, float]) -> bool:
        """Whether the measured tone and latency match those that an earlier run went by."""
        return False

    def confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        """Raise unless the power follows a switch between `best` and one of the weak beams, in time."""
        return

    @property
    def fading_db(self) -> float:
        """How far the level has been seen to swing under one beam, from its lowest to its highest."""
        return 0.0

    def look_for_fading(self, strong: Beams, *, has_moved: bool) -> None:
        """It takes a while, so it is done only if a beam's level `has_moved`, or has seemed unsteady."""
        return

    def require_fixed_gain(self, strong: Beams) -> None:
        """Raise if automatic gain control is on. It takes a while, so a run asks only if the level moved."""
        return

    def leave(self, beam: Beams) -> None:
        """Leave this beam on the board, and read it back."""
        return

    def park(self) -> Parking | None:
        """Make the board safe after a fault or an interruption, and say how that went. None if no board."""
        return None


class BoardRig(Rig):
    """A board, with a stream or a meter."""

    def __init__(self, beamformer: Beamformer) -> None:
        self._beamformer, self._board, self._note = beamformer, beamformer.board, beamformer.note
        self._must_read_back = True  # the first beam, and the first after a fault

    def leave(self, beam: Beams) -> None:
        self._beamformer.keep_or_play(beam, verify=True)
        self._beamformer.require_holding(beam)

    def park(self) -> Parking:
        return self._beamformer.park()


class FunctionRig(Rig):
    """A user's `measure=` function. It is called once a measurement, and otherwise only on resuming."""

    checks_beams = False

    def __init__(
        self, measure: Measure, to_stated: Rewiring | None = None, *, by_number: bool = False
    ) -> None:
        if not callable(measure):
            raise InputError(
                "measure= is not a function.", "Give one that takes weights and returns a power."
            )
        self._measure, self._to_stated, self._by_number = measure, to_stated, by_number

    def read(self, beams: Beams, first: int = 0, *, careful: bool = False) -> Iterator[Reading]:
        for codes, weights in zip(beams.codes, formed_weights(beams, self._to_stated), strict=True):
            called_s, own_copy = time.time(), weights.astype(complex)  # the user's function may change it
            power = checked_power(self._measure(codes.item() if self._by_number else own_copy), "measure")
            yield Reading(power, taken_s=(called_s + time.time()) / 2)

    def repeat(self, beam: Beams) -> list[Reading]:
        self._setup_readings += 4
        return list(self.read(beam[[0] * 4]))


def with_retakes(attempt: Callable[[int, bool], Iterable[Value]], note: Note) -> Iterator[tuple[Value, int]]:
    """Each value, with the number of tries at it that an invalid reading ended.

    `attempt(done, careful)` gives the values after the first `done`; `careful` says that the last try failed.
    """
    done = failures = 0
    while True:
        try:
            for value in attempt(done, failures > 0):
                yield value, failures
                done, failures = done + 1, 0
            return
        except InvalidReading as reason:
            failures += 1
            note("retake", {"cause": str(reason)})
            if failures >= _TRIES:
                raise DeviceError(
                    f"{reason} That happened in {failures} tries in a row.", reason.remedy
                ) from None


def retaking(action: Callable[[], Value], note: Note) -> Value:
    """The same for one value."""
    ((value, _),) = with_retakes(lambda *_: [action()], note)
    return value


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
