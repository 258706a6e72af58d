"""The virtual bench's own record: which beam was on when, and when each value that it served was taken."""

from bisect import bisect_right
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Integers, Reals


class State(NamedTuple):
    since_s: float
    codes: Integers
    digital: Complexes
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
