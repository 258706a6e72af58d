"""What a strategy or a tracker is given, what it yields, and what it returns."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.stored import StoredBeams
from nfhil.codebook.tree import Tree
from nfhil.inference.evidence import Evidence
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.strategies.settings import TrainingSettings

State = Literal["finding", "locked", "blocked", "lost"]


@dataclass(frozen=True)
class Task:
    """All that a strategy may know. The channel and the receiver's position are not in it.

    nfhil makes the task, and passes it to the strategy: a generator that yields weights of shape (N,) or
    (B, N), is sent their powers (B,), and returns a `Position`, weights, or nothing for its strongest beam.

    Attributes:
        array: The array's model. `array.elements` is N.
        region: Where the receiver may be: `angle_deg`, `elevation_deg` and `range_m`, each (lowest, highest).
        rng: A seeded generator. Take all randomness from it, or the run cannot be resumed.
        budget: The most readings that the strategy is given, or None for no limit.
        noise_power: The noise power on the readings' own linear scale, or None if it is unknown.
        settings: The bench's [training] table.
        codebook: The layered codebook of a designed file, or None.
        is_coherent: Whether the meter can give complex readings.
        evidence: The readings so far; `evidence.count` is their number. A search may start with some.

    Example:
        >>> import nfhil
        >>> def arc(task):
        ...     places = [nfhil.Position(angle, 2.0) for angle in range(-60, 61)]
        ...     powers = yield [task.focus(place) for place in places]
        ...     return places[powers.argmax()]
        >>> result = nfhil.train("lab64", strategy=arc, measure=lambda weights: abs(weights.sum()) ** 2)
        >>> result.measurements
        121
    """

    array: FrontEnd
    region: Region
    rng: np.random.Generator
    budget: int | None = None
    noise_power: float | None = None
    settings: TrainingSettings = field(default_factory=TrainingSettings)
    codebook: Tree | None = None
    is_coherent: bool = False
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def readings_left(self) -> float:
        """How many more readings the budget allows; infinite with no budget."""
        return (self.budget or math.inf) - self.evidence.count

    def focus(self, position: Position) -> Complexes:
        """Give the ideal weights that focus on a place, with the calibration applied.

        Args:
            position: The place.

        Returns:
            Complex weights of shape (N,), of norm about 1, before quantization.
        """
        if isinstance(self.array, StoredBeams):
            return self.array.focus(position.point).weights[0]
        matched = self.array.response(position.point).conj()
        if self.array.gain_steps is not None:  # to turn a weak element down would only lose power
            matched = np.exp(1j * np.angle(matched))
        return matched / math.sqrt(self.array.elements)


@dataclass(frozen=True)
class Probes:
    """A batch of beams to read."""

    beams: Beams
    stage: str
    points: Reals | None = None  # where each beam aims, shape (B, 3)
    planned: int | None = None  # how many measurements the whole search expects to take
    wants_fields: bool = False  # the strategy is then sent complex readings, in place of powers
    while_waiting: Callable[[], object] | None = None  # work that a rig may do while it waits for them
    places: list[Position] | None = None  # where a positioner must have the receiver, for each beam

    def only(self, rows: slice | Integers) -> "Probes":
        """These rows of the batch."""
        points = None if self.points is None else self.points[rows]
        places = self.places and [self.places[row] for row in np.arange(len(self.places))[rows]]
        return replace(self, beams=self.beams[rows], points=points, places=places)


Search = Generator[Probes, Reals, Outcome]

# A user's strategy may also yield plain weights, and return a Position, weights or nothing.
Strategy = Callable[[Task], Generator[Any, Reals, Any]]


class TimedReading(NamedTuple):
    """A tracker's reading, with when its beam was asked for and when it was taken."""

    beam: Beams
    power: float
    asked_s: float
    taken_s: float


class Moment(NamedTuple):
    """What a tracker is sent for each beam: the time, and the readings that have come in since the last."""

    now_s: float
    readings: list[TimedReading]


class Aim(NamedTuple):
    """What a tracker yields: the next beam, and what it believes."""

    beam: Beams
    state: State
    estimate: Estimate | None = None  # of where the receiver is now; only in lock
    cause: State | None = None  # of the last outage, judged once the receiver was found again
    fits_poorly: bool = False
    focused: Beams | None = None  # the beam for the receiver, while `beam` is a wide one that looks round


Tracker = Generator[Aim, Moment, None]
