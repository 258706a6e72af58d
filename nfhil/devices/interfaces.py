"""What nfhil asks of each kind of device. docs/devices.md is the guide to writing one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from nfhil.model.types import Integers, Reals

Note = Callable[[str, dict[str, Any]], None]  # takes an event's kind and fields, for the journal


def unrecorded(kind: str, fields: dict[str, Any]) -> None:
    """The note of work that has no journal. A fault that persists is still raised."""


class Board(Protocol):
    """A phased array or a surface. Any object with `set_codes` will do; it need not inherit from this.

    It may also have any of these methods:

    - `identify() -> str` is called first, and returns a name for the journal.
    - `snapshot() -> dict` returns its settings, for the journal.
    - `set_digital(weights)` takes the complex weight of each RF chain, shape (chains,), before each
      `set_codes`. A hybrid array needs it, unless the bench's `digital.route` sends the weights elsewhere.
    - `set_gains(codes)` takes a gain code for each channel, shape (N,), before each `set_codes`. It is called
      only if the bench gives `array.gain_steps_db`, and then it is needed.
    - `read_codes() -> array` returns the states that it holds, as `set_codes` takes them. The bench's
      `board.verify` says when it is called.
    - `park() -> str | None` makes it safe after a fault or Ctrl-C, and says how. Without it the elements are
      switched off if they can be, and otherwise their phases are scattered.
    - `close()` is called last, whatever happened.

    On a bench with `array.beams`, it has `select_beam(index)` in place of `set_codes`, and may have
    `read_beam() -> int` in place of `read_codes`. With no `park` it then keeps its last beam.

    An exception in any method becomes a `DeviceError` that keeps its cause.

    Example:
        >>> import nfhil
        >>> import numpy as np
        >>> class MyBoard:
        ...     def set_codes(self, codes):
        ...         self.held = codes  # a real board writes them to its shifters
        ...
        ...     def read_codes(self):
        ...         return self.held
        >>> board = MyBoard()
        >>> class MyMeter:
        ...     def read_power(self):  # a receiver far away on boresight
        ...         return abs(np.exp(-2j * np.pi * board.held / 64).sum()) ** 2 + 1
        >>> result = nfhil.train("lab64", board=board, meter=MyMeter())
        >>> bool((board.held == result.codes).all())
        True
    """

    def set_codes(self, codes: Integers) -> None:
        """Set every phase shifter, and return once they have latched.

        Args:
            codes: Shifter states, shape (N,), or (chains, N) for a fully connected array. Element n's state
                is at index `array.channel_of_element[n]`, or at n if the bench gives no such map. State c
                is a phase of -360 c / 2**bits degrees, or row c of `array.states`. With
                `array.element_switches`, the state after the last switches an element off.
        """


class Meter(Protocol):
    """An instrument that takes one reading when asked. Any object with `read_power` will do.

    It may also have any of these methods:

    - `identify() -> str` is called first, and returns a name for the journal.
    - `snapshot() -> dict` returns its settings, for the journal.
    - `adjust(beams)` sets its gain or range, before any reading. Each step of the iterator `beams` plays
      another wide beam.
    - `set_digital(weights)` takes the complex weight of each RF chain, shape (chains,), before each reading,
      and combines its channels with them. `digital.route = "combine"` needs it.
    - `read_complex() -> complex` returns a field with its phase, such as S21, on any linear scale. It is then
      called in place of `read_power`.
    - `is_overloaded() -> bool` tells whether the last reading was clipped.
    - `close()` is called last, whatever happened.

    An exception in any method becomes a `DeviceError` that keeps its cause.

    Example:
        >>> import nfhil
        >>> import numpy as np
        >>> class MyBench:  # one object can be both the board and the meter
        ...     channel = np.exp(1j * np.pi * np.sin(np.radians(20)) * np.arange(64))
        ...
        ...     def set_codes(self, codes):
        ...         self.weights = np.exp(-2j * np.pi * codes / 64)
        ...
        ...     def read_power(self):
        ...         level_dbm = 10 * np.log10(abs(self.channel @ self.weights) ** 2 + 1) - 70
        ...         return 10 ** (level_dbm / 10)
        >>> mine = MyBench()
        >>> round(nfhil.train("lab64", board=mine, meter=mine).estimate.angle_deg)
        20
    """

    def read_power(self) -> float:
        """Trigger a new reading, and wait for it. It must begin after this call.

        Returns:
            Linear power on any fixed scale, such as milliwatts. Never decibels.
        """


class Positioner(Protocol):
    """Whatever moves the receiver, or turns the array. Any object with `move_to` will do.

    It may also have any of these methods:

    - `identify() -> str` is called first, and returns a name for the journal.
    - `snapshot() -> dict` returns its settings, for the journal.
    - `position() -> (angle_deg, range_m)` confirms each move, to within 0.2 degrees and 3 mm. It may give
      `elevation_deg` as a third.
    - `require_in_place()` raises if it may have lost its place since its last move.
    - `hold() -> str | None` stops its motion after a fault or Ctrl-C, and says so.
    - `close()` is called last, whatever happened.

    An exception in any method becomes a `DeviceError` that keeps its cause.

    Example:
        >>> import nfhil
        >>> import numpy as np
        >>> class MyTurntable:  # here it is the board and the meter too
        ...     angle_deg = 0.0
        ...
        ...     def move_to(self, angle_deg, range_m):
        ...         self.angle_deg = angle_deg  # a real one moves, and waits until it has stopped
        ...
        ...     def set_codes(self, codes):
        ...         self.weights = np.exp(-2j * np.pi * codes / 64)
        ...
        ...     def read_power(self):
        ...         channel = np.exp(1j * np.pi * np.sin(np.radians(self.angle_deg)) * np.arange(64))
        ...         return abs(channel @ self.weights) ** 2 + 1
        >>> mine = MyTurntable()
        >>> scan = nfhil.scan(
        ...     "lab64", angle_deg=[-1, 0, 1], range_m=[5], at=(0, 5), board=mine, meter=mine, positioner=mine
        ... )
        >>> max(scan.points, key=lambda row: row["gain_db"])["angle_deg"]
        0.0
    """

    def move_to(self, angle_deg: float, range_m: float) -> None:
        """Put the receiver at a place, as seen from the array, and return once the motion has ended.

        One that can leave the horizon takes `elevation_deg=0.0` too: degrees, positive toward the array's +y.
        That is passed only where it is not zero.

        Args:
            angle_deg: Azimuth from boresight in degrees, positive toward the array's +x.
            range_m: Distance from the array's centre in metres.
        """


class Tuner(NamedTuple):
    """A board's mixer, for a source that may lie anywhere in a band."""

    tune: Callable[[float], None]  # brings this frequency, in hertz, to the meter
    band_hz: tuple[float, float]


class InvalidReading(Exception):
    """A reading cannot be trusted to belong to its beam, so it must be taken again.

    `remedy` is what to tell the user if that keeps happening.
    """

    def __init__(self, cause: str, remedy: str = "Lower the sample rate or the computer's load.") -> None:
        super().__init__(cause)
        self.remedy = remedy


class LateSamples(InvalidReading):
    """No message came promptly enough to show that a window ended before the next beam."""


class StreamStatus(NamedTuple):
    """How a stream flows just now. docs/architecture.md has the timing diagram."""

    epoch: int  # rises at each restart, after which the delay and the gain may differ
    is_indexed: bool  # items are timestamped by their index, and not merely by their arrival
    item_s: float  # the time between two items that can be told apart
    burst_s: float  # the usual pause between messages, or between bursts of them
    slips: int = 0  # how often samples were lost, and the index did not show it
    slips_s: tuple[float, ...] = ()  # the sizes of the latest of those
    clock_offset_s: float = 0.0  # from index to timestamp, less all slips; a prompter message lowers it
    lateness_s: float = 0.0  # of the newest messages: a queue, or a slip that is not yet certain


class Span(NamedTuple):
    """A window's samples. They were taken no earlier than was asked, and no later than `end_s`."""

    samples: np.ndarray  # (items, values in each): complex IQ with a full scale of 1, or linear power
    end_s: float
    lateness_s: float  # how much of `end_s` is due to late messages; it shrinks when a prompt one comes
    clipped: bool = False


class Blocks(NamedTuple):
    """Short runs of samples at even steps, each timestamped as late as it can be."""

    samples: np.ndarray  # (blocks, items, values in each)
    is_whole: NDArray[np.bool_]  # (blocks,); False where samples were lost
    lateness_s: Reals  # (blocks,); each may be this much older than its timestamp


class Stream(Protocol):
    """Samples that run freely, and arrive late. Times are on `time.perf_counter`."""

    def status(self) -> StreamStatus:
        """How it flows just now."""

    def rate_mismatch(self) -> str | None:
        """In words, if it runs at a slightly other rate than the bench says."""

    def settle(self) -> None:
        """Wait until it flows at its own rate, with any backlog drained."""

    def span(self, start_s: float, length_s: float, end_by_s: float = math.inf) -> Span:
        """Wait for the samples from `start_s` on. Raises `LateSamples` if some may be after `end_by_s`."""

    def span_if_complete(self, start_s: float, length_s: float, end_by_s: float) -> Span | None:
        """The same, with None in place of waiting."""

    def blocks(self, start_s: float, step_s: float, count: int, items: int) -> Blocks:
        """Wait for `count` blocks of so many items."""
