"""What the rest of nfhil needs from a board, whether a profile or a user's object drives it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.errors import InputError
from nfhil.model.types import Integers

SCATTERED = "its phases are scattered, so that it forms no beam"
SWITCHED_OFF = "its elements are switched off"


@dataclass(frozen=True)
class Latch:
    """The phases changed at some moment between these two, on `time.perf_counter`."""

    sent_s: float
    acknowledged_s: float


class BoardDriver(Protocol):
    last_fault: str

    @property
    def identity(self) -> str: ...

    @property
    def can_lose_beam(self) -> bool:
        """Whether it may reset, which shows only at its next command."""

    @property
    def faults(self) -> int:
        """A reading is suspect if this rose while it was taken."""

    @property
    def quickest_s(self) -> float:
        """The shortest time so far from sending a beam to its acknowledgement."""

    @property
    def can_read_back(self) -> bool: ...

    def open(self) -> None: ...

    def set_beam(self, beam: Beams, *, verify: bool = False) -> Latch:
        """Returns once the board has latched. `verify` also reads the phases back, if the board can."""

    def still_holds(self, beam: Beams, *, verify: bool = False) -> bool:
        """Whether the board shows no sign of having lost `beam` since it was set."""

    def self_test(self) -> bool:
        """Run the board's own check. False if it has none."""

    def park(self) -> str:
        """Make the board safe, and say in words how. Brief, since it runs on the way out of a fault."""

    def snapshot(self) -> dict[str, Any]:
        """Its settings, for the journal."""

    def close(self) -> None: ...


def channel_map(channel_of_element: list[int] | None, elements: int) -> Integers:
    """Each element's channel, shape (N,). By default they are in order."""
    if channel_of_element is None:
        return np.arange(elements)
    if sorted(channel_of_element) != list(range(elements)):
        raise InputError(
            f"channel_of_element does not hold each of 0 to {elements - 1} once.",
            "List each element's channel, both counted from 0.",
        )
    return np.array(channel_of_element)


def scattered(array: FrontEnd) -> Beams:
    """The Rudin-Shapiro signs. With 2**k elements no direction gets over twice the mean power, while equal
    phases put N times the mean on boresight. They need only one bit, and serve a planar array too."""
    index = np.arange(array.elements)
    adjacent_ones = np.bitwise_count(index & index >> 1)
    return array.realise(np.where(adjacent_ones % 2, -1, 1).astype(complex))


def read_back_difference(wanted: Integers, held: np.ndarray) -> str | None:
    """In words, from two lists of states in channel order."""
    if not len(wrong := np.flatnonzero(held != wanted)):
        return None
    return (
        f"The read-back differs on {len(wrong)} channel(s): channel {wrong[0]} was set to state "
        f"{wanted[wrong[0]]} and reads {held[wrong[0]]:g}."
    )
