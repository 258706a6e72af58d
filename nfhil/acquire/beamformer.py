"""The board, and whatever else applies a beam's digital weights."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.stored import StoredBeams
from nfhil.codebook.tree import wide_beams
from nfhil.devices.boards.driver import BoardDriver, Latch
from nfhil.devices.interfaces import InvalidReading, Note
from nfhil.errors import DeviceError, NfhilError
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Reals


class Pair(NamedTuple):
    strong: Beams
    weak: Beams

    @classmethod
    def of(cls, beams: Beams, levels: Reals) -> "Pair":
        return cls(beams[levels.argmax()], beams[levels.argmin()])


class Parking(NamedTuple):
    is_done: bool
    words: str


class _Played(NamedTuple):
    beam: Beams
    latch: Latch
    faults: int  # the board's count


def trial_beams(array: FrontEnd, region: Region, count: int) -> Beams:
    """About `count` wide beams over the region, and then a few that scatter, for a receiver outside it."""
    if isinstance(array, StoredBeams):
        return array.covering(count)
    return Beams.join([wide_beams(array, region, count), array.random_beams(max(count // 8, 1))])


@dataclass
class Beamformer:
    board: BoardDriver
    array: FrontEnd
    region: Region
    note: Note
    read_back: Literal["never", "ends", "always"] = "ends"
    send_digital: Callable[[Complexes], None] | None = None  # to a flowgraph
    combines: bool = False  # the chains reach the receiver apart, and are weighted there
    _last: _Played | None = None

    @property
    def has_flowgraph(self) -> bool:
        return self.send_digital is not None

    @property
    def digital_delay_s(self) -> float:
        """A flowgraph does not acknowledge its weights, so this is our allowance for them to reach it."""
        return 0.02 if self.has_flowgraph else 0.0

    def combining_weights(self, beam: Beams) -> Complexes | None:
        return beam.digital[0] if self.combines else None

    def trial_beams(self, count: int) -> Beams:
        """Unless the board applies the digital weights, all have the same, so that only it is tested."""
        array, beams = self.array, trial_beams(self.array, self.region, count)
        if not (self.combines or self.has_flowgraph):
            return beams
        digital = np.ones((len(beams), 1 if array.fully_connected else array.chains), complex)
        return array.assemble(beams.codes[:, :1], digital)

    def differing_on_the_board(self, beam: Beams, others: list[Beams]) -> list[Beams]:
        """Digital weights that are applied elsewhere would make even a frozen board seem to follow."""
        if not (self.combines or self.has_flowgraph):
            return others
        return [other for other in others if np.array_equal(other.digital, beam.digital)]

    def play(self, beam: Beams, *, verify: bool = False) -> Latch:
        if self.send_digital is not None:
            self.send_digital(beam.digital[0])
        self._last = None
        latch = self.board.set_beam(beam, verify=verify and self.read_back != "never")
        self._last = _Played(beam, latch, self.board.faults)
        return latch

    def keep_or_play(self, beam: Beams, *, verify: bool = False) -> Latch:
        """A beam that was the last to be played is not sent again, if a read-back shows that it is on."""
        last, board = self._last, self.board
        if last is None or last.faults != board.faults or self.read_back == "never":
            return self.play(beam, verify=verify)
        parts = ("codes", "digital", "gains")
        is_same = all(np.array_equal(getattr(last.beam, part), getattr(beam, part)) for part in parts)
        if not (is_same and board.can_read_back):
            return self.play(beam, verify=verify)
        return last.latch if board.still_holds(beam, verify=True) else self.play(beam, verify=True)

    def require_holding(self, beam: Beams) -> None:
        if not self.board.still_holds(beam, verify=self.read_back == "always"):
            raise self.lost_beam()

    def lost_beam(self, when: str = "during a reading") -> InvalidReading:
        return InvalidReading(
            f"The board may have lost its beam {when}. {self.board.last_fault}",
            "Check the board's power supply and cable; --verbose shows the bytes.",
        )

    def park(self) -> Parking:
        self._last = None
        try:
            parking = Parking(True, f"The board is parked: {self.board.park()}.")
        except DeviceError as error:
            parking = Parking(
                False, f"The board could not be parked, and may still form a beam. {error.cause}"
            )
        with suppress(NfhilError):  # a full disk must not hide how it went
            self.note("park", {"done": parking.is_done, "how": parking.words})
        return parking
