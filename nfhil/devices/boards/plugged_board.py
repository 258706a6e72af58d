"""A board that an object drives: a user's own, an installed one, or one of drivers/."""

import math
import time
from functools import partial

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.devices.boards.driver import SCATTERED, SWITCHED_OFF, Latch, read_back_difference, scattered
from nfhil.devices.boards.faults import WrongPhases
from nfhil.devices.interfaces import Board, Note, Tuner
from nfhil.devices.plugged import Plugged
from nfhil.errors import InputError
from nfhil.model.types import Integers
from nfhil.plugins import Catalogue

BOARD_DRIVERS = Catalogue("board", "nfhil.devices.boards.drivers", entry_points="nfhil.boards")


class PluggedBoard(Plugged):
    can_lose_beam = False  # as far as nfhil can tell, unless it is asked to read every beam back
    _setter, _reader = "set_codes", "read_codes"

    def __init__(
        self, board: Board, array: FrontEnd, order: Integers, note: Note, *, applies_digital: bool
    ) -> None:
        """`order` (N,) is the element on each of the board's channels."""
        super().__init__("board", board, self._setter)
        if applies_digital and not self._has("set_digital"):
            raise InputError(
                f"The array has {array.chains} RF chains, and its digital weights would reach nothing.",
                'Give the board a set_digital(weights) method, or give [digital] route = "flowgraph" or '
                '"combine".',
            )
        if array.gain_steps is not None and not self._has("set_gains"):
            raise InputError(
                "array.gain_steps_db is given, and the board has no set_gains() method.",
                "Add one that takes a gain code for each channel, or leave the key out.",
            )
        self._array, self._order, self._note, self._applies_digital = array, order, note, applies_digital
        self.faults, self.last_fault, self.quickest_s = 0, "", math.inf

    @property
    def can_read_back(self) -> bool:
        return self._has(self._reader)

    @property
    def tuner(self) -> Tuner | None:
        band_hz = getattr(self._device, "source_band_hz", None)
        return Tuner(partial(self._call, "tune"), band_hz) if band_hz and self._has("tune") else None

    def set_beam(self, beam: Beams, *, verify: bool = False) -> Latch:
        sent_s = time.perf_counter()
        if self._applies_digital:
            self._call("set_digital", self._array.all_digital(beam))
        self._send(beam)
        latch = Latch(sent_s, time.perf_counter())
        self.quickest_s = min(self.quickest_s, latch.acknowledged_s - sent_s)
        if verify and (difference := self._difference(beam)):
            raise WrongPhases(
                difference, f"Check that {self._reader}() gives what {self._setter}() was given."
            )
        return latch

    def still_holds(self, beam: Beams, *, verify: bool = False) -> bool:
        if verify and (difference := self._difference(beam)):
            self.faults, self.last_fault = self.faults + 1, difference
            self._note("fault", {"device": "board", "cause": difference})
            return False
        return True

    def self_test(self) -> bool:
        return False

    def park(self) -> str:
        if self._has("park"):
            how = self._call("park")
            return how if isinstance(how, str) else "its own park() was called"
        beam = scattered(self._array)
        if not self._array.shifter.switchable:
            self._send(beam)
            return SCATTERED
        self._call("set_codes", np.full_like(self._codes_of(beam), self._array.shifter.off_code))
        return SWITCHED_OFF

    def _send(self, beam: Beams) -> None:
        if beam.gains is not None:
            self._call("set_gains", beam.gains[0, self._order].astype(int))
        self._call("set_codes", self._codes_of(beam))

    def _codes_of(self, beam: Beams) -> Integers:
        """A fresh array, in channel order. On a fully connected array, idle chains get state 0."""
        codes = self._array.plain_codes(beam.codes)[0].take(self._order, axis=-1)
        return np.pad(codes, ((0, self._array.chains - len(codes)), (0, 0))) if codes.ndim == 2 else codes

    def _difference(self, beam: Beams) -> str | None:
        wanted = self._codes_of(beam).ravel()
        held = self._call("read_codes", convert=lambda codes: np.asarray(codes, float).reshape(wanted.shape))
        return None if held is None else read_back_difference(wanted, held)
