"""All that must be told of a beam: the board, and whatever else applies the digital weights."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from nfhil.codebook.beams import Beams
from nfhil.devices.boards.driver import BoardDriver, Latch
from nfhil.devices.interfaces import Note
from nfhil.errors import DeviceError, NfhilError
from nfhil.model.types import Complexes


class Parking(NamedTuple):
    is_done: bool
    words: str


@dataclass(frozen=True)
class Beamformer:
    board: BoardDriver
    note: Note
    may_read_back: bool = True
    send_digital: Callable[[Complexes], None] | None = None  # to a flowgraph

    @property
    def digital_delay_s(self) -> float:
        """A flowgraph does not acknowledge its weights, so this is our allowance for them to reach it."""
        return 0.0 if self.send_digital is None else 0.02

    def play(self, beam: Beams, *, verify: bool = False) -> Latch:
        if self.send_digital is not None:
            self.send_digital(beam.digital[0])
        return self.board.set_beam(beam, verify=verify and self.may_read_back)

    def park(self) -> Parking:
        try:
            parking = Parking(True, f"The board is parked: {self.board.park()}.")
        except DeviceError as error:
            parking = Parking(
                False, f"The board could not be parked, and may still form a beam. {error.cause}"
            )
        with suppress(NfhilError):  # a full disk must not hide how it went
            self.note("park", {"done": parking.is_done, "how": parking.words})
        return parking
