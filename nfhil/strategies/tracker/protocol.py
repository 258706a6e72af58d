"""What a tracker yields, and what it is sent."""

from collections.abc import Generator
from typing import Literal, NamedTuple

from nfhil.codebook.beams import Beams
from nfhil.inference.outcome import Estimate

State = Literal["finding", "locked", "blocked", "lost"]


class Heard(NamedTuple):
    beam: Beams
    power: float
    asked_s: float
    taken_s: float


class Moment(NamedTuple):
    """What a tracker is sent for each beam: the time, and the readings that have come in since the last."""

    now_s: float
    heard: list[Heard]


class Aim(NamedTuple):
    beam: Beams
    state: State
    estimate: Estimate | None = None  # of where the receiver is now; only in lock
    cause: State | None = None  # of the last outage, judged once the receiver was found again
    fits_poorly: bool = False
    focused: Beams | None = None  # the beam for the receiver, while `beam` is a wide one that looks round


Tracker = Generator[Aim, Moment, None]
