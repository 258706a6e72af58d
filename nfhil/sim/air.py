"""Between the virtual board and the virtual radio: each moment's field, and a record of it."""

import threading
import time
from bisect import bisect_right
from collections import deque
from copy import copy
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.devices.boards.tiled_board import TilePart
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.sim.channel import Channel


class State(NamedTuple):
    since_s: float
    codes: Integers
    digital: Complexes
    gains: Integers | None
    receiver: Position


class Served(NamedTuple):
    times_s: Reals  # ascending; several values may share one
    values: np.ndarray  # a radio's items, or a meter's power


@dataclass
class Record:
    """It grows without bound, so it is kept only when asked for."""

    states: list[State] = field(default_factory=list)
    served: list[Served] = field(default_factory=list)

    def states_between(self, first_s: float, last_s: float) -> list[State]:
        first, last = (
            bisect_right(self.states, at_s, key=attrgetter("since_s")) for at_s in (first_s, last_s)
        )
        return self.states[max(first - 1, 0) : last]


class Air:
    """With `separate_chains`, each chain reaches the radio unweighted, on a channel of its own."""

    def __init__(self, array: FrontEnd, channel: Channel, *, separate_chains: bool = False) -> None:
        self.array, self.channel, self.separate_chains = array, channel, separate_chains
        # Each chain gathers its own elements' noise, so that a unit-norm combination has the stated noise.
        self.noise_gain = array.shifters / array.chains if separate_chains else 1.0
        self.codes: Integers = np.zeros(array.shifters, int).reshape(-1, array.codes_per_chain)
        first = array.assemble(self.codes[None], np.ones((1, array.chains), complex))
        self.digital: Complexes = first.digital[0]
        self.gains: Integers | None = None if first.gains is None else first.gains[0]
        self._changes: deque[tuple[float, Complexes]] = deque(maxlen=4096)
        self._lock = threading.RLock()
        self.record: Record | None = None
        self.change()

    def best_weights(self) -> Complexes:
        """The weights (N,) now in force, with the best digital ones if those are left to the receiver."""
        if not self.separate_chains:
            return self._rows()[0]
        rows = self._rows()
        return unit_norm(
            (rows @ self.channel.row).conj() / np.maximum(np.vecdot(rows, rows).real, 1e-12) @ rows
        )

    def change(
        self, codes: Integers | None = None, digital: Complexes | None = None, gains: Integers | None = None
    ) -> None:
        with self._lock:
            self.codes = self.codes if codes is None else codes
            self.digital = self.digital if digital is None else digital
            self.gains = self.gains if gains is None else gains
            now = time.perf_counter()
            fields = self._rows() @ self.channel.row + self.channel.constant
            self._changes.append((now, self.channel.compressed(fields)))
            if self.record is not None:
                self.record.states.append(
                    State(now, self.codes, self.digital, self.gains, self.channel.position)
                )

    def change_part(
        self, part: TilePart, codes: Integers, digital: Complexes | None, gains: Integers | None
    ) -> None:
        """The same for one tile's own codes."""
        with self._lock:
            all_codes, all_gains = self.codes.copy(), copy(self.gains)
            all_codes[:, part.elements] = np.argsort(part.codes)[codes]
            if all_gains is not None and gains is not None:
                all_gains[part.elements] = gains
            self.change(all_codes, digital, all_gains)

    def note_served(self, times_s: Reals, values: np.ndarray) -> None:
        if self.record is not None:
            self.record.served.append(Served(times_s, values))

    def carry(self, channel: Channel) -> None:
        """The receiver has moved."""
        self.channel = channel
        self.change()

    def _rows(self) -> Complexes:
        """The element weights of each radio channel, shape (channels, N)."""
        digital = np.eye(self.array.chains, dtype=complex) if self.separate_chains else self.digital[None]
        codes = np.broadcast_to(self.codes, (len(digital), *self.codes.shape))
        gains = None if self.gains is None else self.gains[None]
        return self.channel.formed(self.array.assemble(codes, digital, gains, normalise=False))

    def fields(self, times_s: Reals) -> Complexes:
        """The field on each radio channel at ascending times that do not go back: shape (T, channels)."""
        with self._lock:
            while len(self._changes) > 1 and self._changes[1][0] <= times_s[0]:
                self._changes.popleft()
            moments, fields = zip(*self._changes, strict=True)
        return np.array(fields)[np.maximum(np.searchsorted(moments, times_s) - 1, 0)]
