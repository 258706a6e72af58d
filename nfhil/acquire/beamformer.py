"""All that must be told of a beam: the board, and whatever else applies the digital weights."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.devices.boards.driver import BoardDriver, Latch
from nfhil.devices.interfaces import Note
from nfhil.errors import DeviceError, NfhilError
from nfhil.model.types import Complexes


class Parking(NamedTuple):
    is_done: bool
    words: str


class _Played(NamedTuple):
    beam: Beams
    latch: Latch
    faults: int  # the board's count


@dataclass
class Beamformer:
    board: BoardDriver
    note: Note
    may_read_back: bool = True
    send_digital: Callable[[Complexes], None] | None = None  # to a flowgraph
    _last: _Played | None = None

    @property
    def digital_delay_s(self) -> float:
        """A flowgraph does not acknowledge its weights, so this is our allowance for them to reach it."""
        return 0.0 if self.send_digital is None else 0.02

    def play(self, beam: Beams, *, verify: bool = False) -> Latch:
        if self.send_digital is not None:
            self.send_digital(beam.digital[0])
        self._last = None
        latch = self.board.set_beam(beam, verify=verify and self.may_read_back)
        self._last = _Played(beam, latch, self.board.faults)
        return latch

    def keep_or_play(self, beam: Beams, *, verify: bool = False) -> Latch:
        """A beam that was the last to be played is not sent again, if a read-back shows that it is on."""
        last, board = self._last, self.board
        if last is None or last.faults != board.faults or not (self.may_read_back and board.can_read_back):
            return self.play(beam, verify=verify)
        if not (
            np.array_equal(last.beam.codes, beam.codes) and np.array_equal(last.beam.digital, beam.digital)
        ):
            return self.play(beam, verify=verify)
        return last.latch if board.still_holds(beam, verify=True) else self.play(beam, verify=True)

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
