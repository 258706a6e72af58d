"""What nfhil asks of each kind of device. docs/devices.md is the guide to writing one."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfhil.model.types import Complexes, Integers, Reals

Note = Callable[[str, dict[str, Any]], None]  # takes an event's kind and fields, for the journal


def unrecorded(kind: str, fields: dict[str, Any]) -> None:
    """The note of work that has no journal. A fault that persists is still raised."""


class Board(Protocol):
    """A phased array or a surface. Any object with this method will do."""

    def set_codes(self, codes: Integers) -> None:
        """Shifter states (N,) in element order; (chains, N) if fully connected. Returns once latched.

        State c is a phase of -360 c / 2**bits degrees, or row c of the bench's state table.
        """


class Meter(Protocol):
    """An instrument that takes one reading when asked. Any object with this method will do."""

    def read_power(self) -> float:
        """Linear power on any scale, from a reading that begins after the call."""


class Positioner(Protocol):
    """Whatever moves the receiver, or turns the array."""

    def move_to(self, angle_deg: float, range_m: float) -> None:
        """Returns once the motion has ended."""


# A device may also have any of the following.


@runtime_checkable
class Identifies(Protocol):
    def identify(self) -> str: ...


@runtime_checkable
class Snapshots(Protocol):
    def snapshot(self) -> Mapping[str, Any]:
        """Its settings, for the run's journal."""


@runtime_checkable
class Closes(Protocol):
    def close(self) -> None:
        """Called once nfhil has finished with it, whatever happened."""


@runtime_checkable
class TakesDigitalWeights(Protocol):
    def set_digital(self, weights: Complexes) -> None:
        """One for each RF chain, before each beam. A board applies them; a meter combines its channels."""


@runtime_checkable
class ReadsBack(Protocol):
    def read_codes(self) -> ArrayLike:
        """A board's states, as `set_codes` takes them."""


@runtime_checkable
class Parks(Protocol):
    def park(self) -> str | None:
        """Make a board safe after a fault or Ctrl-C, and say how. Without this, its phases are scattered."""


@runtime_checkable
class ReadsComplex(Protocol):
    def read_complex(self) -> complex:
        """A meter's reading with its phase, such as S21. It is then called in place of `read_power`."""


@runtime_checkable
class TellsOverload(Protocol):
    def is_overloaded(self) -> bool:
        """Whether a meter's last reading was clipped."""


@runtime_checkable
class Adjusts(Protocol):
    def adjust(self, beams: Iterable[None]) -> None:
        """Set a meter's gain or range, before any reading. Each step of `beams` plays another wide beam."""


@runtime_checkable
class TellsPosition(Protocol):
    def position(self) -> tuple[float, float]:
        """A positioner's angle in degrees and range in metres, which confirm each move."""


@runtime_checkable
class StaysInPlace(Protocol):
    def require_in_place(self) -> None:
        """Raise if a positioner may have lost its place since its last move."""


@runtime_checkable
class Holds(Protocol):
    def hold(self) -> str | None:
        """Stop a positioner's motion after a fault or Ctrl-C, and say so."""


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
    is_indexed: bool  # items are dated by their index, and not merely by their arrival
    item_s: float  # the time between two items that can be told apart
    burst_s: float  # the usual pause between messages, or between bursts of them
    slips: int = 0  # how often samples were lost, and the index did not show it
    slips_s: tuple[float, ...] = ()  # the sizes of the latest of those
    clock_offset_s: float = 0.0  # from index to date, less all slips; it falls when a prompter message comes
    lateness_s: float = 0.0  # of the newest messages: a queue, or a slip that is not yet certain


class Span(NamedTuple):
    """A window's samples. They were taken no earlier than was asked, and no later than `end_s`."""

    samples: np.ndarray  # (items, values in each): complex IQ with a full scale of 1, or linear power
    end_s: float
    lateness_s: float  # how much of `end_s` is due to late messages; it shrinks when a prompt one comes
    clipped: bool = False


class Blocks(NamedTuple):
    """Short runs of samples at even steps, each dated as late as it can be."""

    samples: np.ndarray  # (blocks, items, values in each)
    is_whole: NDArray[np.bool_]  # (blocks,); False where samples were lost
    lateness_s: Reals  # (blocks,); each may be this much older than its date


class Stream(Protocol):
    """Samples that run freely, and arrive late. Times are on `time.perf_counter`."""

    def status(self) -> StreamStatus: ...

    def rate_mismatch(self) -> str | None:
        """In words, if it runs at a slightly other rate than the bench says."""

    def settle(self) -> None:
        """Wait until it flows at its own pace, with any backlog drained."""

    def span(self, start_s: float, length_s: float, end_by_s: float = math.inf) -> Span:
        """Wait for the samples from `start_s` on. Raises `LateSamples` if some may be after `end_by_s`."""

    def span_if_complete(self, start_s: float, length_s: float, end_by_s: float) -> Span | None:
        """The same, with None in place of waiting."""

    def blocks(self, start_s: float, step_s: float, count: int, items: int) -> Blocks:
        """Wait for `count` blocks of so many items."""
