"""What a strategy is given, what it yields, and what it returns."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.tree import Tree
from nfhil.inference.evidence import Evidence
from nfhil.inference.outcome import Outcome
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.strategies.settings import TrainingSettings


@dataclass(frozen=True)
class Task:
    """All that a strategy may know. The channel and the receiver's position are not in it."""

    array: FrontEnd
    region: Region
    rng: np.random.Generator
    budget: int | None = None
    noise_power: float | None = None
    settings: TrainingSettings = field(default_factory=TrainingSettings)
    codebook: Tree | None = None  # from a designed file
    is_coherent: bool = False  # probes may ask for complex readings
    evidence: Evidence = field(default_factory=Evidence)  # the readings so far; a search may start with some

    def focus(self, position: Position) -> Complexes:
        """The ideal weights (N,) for a position, with the calibration applied."""
        return self.array.response(position.point).conj() / math.sqrt(self.array.elements)


@dataclass(frozen=True)
class Probes:
    """A batch of beams to read."""

    beams: Beams
    stage: str
    points: Reals | None = None  # where each beam aims, shape (B, 3)
    planned: int | None = None  # how many measurements the whole search expects to take
    wants_fields: bool = False  # the strategy is then sent complex readings, in place of powers

    def only(self, rows: slice | Integers) -> "Probes":
        return replace(
            self, beams=self.beams[rows], points=None if self.points is None else self.points[rows]
        )


Search = Generator[Probes, Reals, Outcome]

# A user's strategy may also yield plain weights, and return a Position, weights or nothing.
Strategy = Callable[[Task], Generator[Any, Reals, Any]]
