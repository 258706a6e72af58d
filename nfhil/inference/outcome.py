"""What a search assumes, and what it concludes."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.types import Reals
from nfhil.warning import RunWarning


class Assumptions(Protocol):
    """What is known before any reading. A strategy's `Task` is one."""

    @property
    def array(self) -> FrontEnd: ...

    @property
    def region(self) -> Region: ...

    @property
    def noise_power(self) -> float | None: ...


@dataclass(frozen=True)
class Estimate:
    """Where the receiver seems to be. A field is None if the strategy does not estimate it."""

    angle_deg: float
    range_m: float | None
    elevation_deg: float = 0.0
    angle_std_deg: float | None = None
    range_std_m: float | None = None
    elevation_std_deg: float | None = None
    range_resolved: bool | None = None

    @classmethod
    def at(cls, point: Reals) -> "Estimate":
        place = Position.at(point)
        return cls(place.angle_deg, place.range_m if point[2] > 0 else None, place.elevation_deg)

    @classmethod
    def around(cls, point: Reals, deviation: Reals) -> "Estimate":
        """With a standard deviation (3,) along each coordinate."""
        place, below, above = (Position.at(point + side * deviation) for side in (0, -1, 1))
        return cls(
            place.angle_deg,
            place.range_m,
            place.elevation_deg,
            angle_std_deg=(above.angle_deg - below.angle_deg) / 2,
            range_std_m=float(deviation[2]) * place.range_m**2,
            elevation_std_deg=(above.elevation_deg - below.elevation_deg) / 2,
        )

    @property
    def point(self) -> Reals:
        return Position(self.angle_deg, self.range_m or math.inf, self.elevation_deg).point


@dataclass(frozen=True)
class Outcome:
    """A search's answer: one beam, and the power read for it if it was read."""

    beam: Beams
    estimate: Estimate | None
    power: float | None = None
    warnings: tuple[RunWarning, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    expected_power: float | None = None  # by the strategy's fit, for a beam that it had no reading left for
