"""What a search assumes, and what it concludes."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.types import Reals
from nfhil.warning import RunWarning

if TYPE_CHECKING:
    from nfhil.inference.posterior import Posterior


class Assumptions(Protocol):
    """What is known before any reading. A strategy's `Task` is one."""

    @property
    def array(self) -> FrontEnd:
        """The model of the array, with its calibration."""

    @property
    def region(self) -> Region:
        """Where the receiver may be."""

    @property
    def noise_power(self) -> float | None:
        """In one reading, if it is known."""


@dataclass(frozen=True)
class Estimate:
    """Where the receiver seems to be.

    A standard deviation is None if the strategy gives none, or if the model does not fit the readings.

    Attributes:
        angle_deg: Azimuth from boresight in degrees, positive toward +x.
        range_m: Distance from the array's centre in metres, or None if it is not estimated.
        elevation_deg: Elevation in degrees, positive toward +y; 0 for an array that cannot tell.
        angle_std_deg: The standard deviation of `angle_deg`, in degrees.
        range_std_m: The standard deviation of `range_m`, in metres.
        elevation_std_deg: The standard deviation of `elevation_deg`, in degrees.
        range_resolved: False if the wavefront is too flat for `range_m` to mean much, True if it is not,
            and None if that was not judged.

    Example:
        >>> import nfhil
        >>> def broadside(weights):  # a distant receiver on boresight
        ...     return abs(weights.sum()) ** 2
        >>> estimate = nfhil.train("lab64", strategy="adaptive", budget=24, measure=broadside).estimate
        >>> abs(estimate.angle_deg) < 0.5
        True
    """

    angle_deg: float
    range_m: float | None
    elevation_deg: float = 0.0
    angle_std_deg: float | None = None
    range_std_m: float | None = None
    elevation_std_deg: float | None = None
    range_resolved: bool | None = None

    @classmethod
    def at(cls, point: Reals) -> "Estimate":
        """Make an estimate with no standard deviations.

        Args:
            point: (sin azimuth, sin elevation, 1 / range in 1/m), shape (3,).

        Returns:
            The estimate. It has no range where 1 / range is 0.
        """
        place = Position.at(point)
        return cls(place.angle_deg, place.range_m if point[2] > 0 else None, place.elevation_deg)

    @classmethod
    def around(cls, point: Reals, deviation: Reals) -> "Estimate":
        """Make an estimate with standard deviations.

        Args:
            point: (sin azimuth, sin elevation, 1 / range in 1/m), shape (3,).
            deviation: The standard deviation of each of those, shape (3,).

        Returns:
            The estimate, with its deviations in degrees and metres.
        """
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
        """The place as (sin azimuth, sin elevation, 1 / range in 1/m), shape (3,)."""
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
    posterior: "Posterior | None" = None  # the search's own, which spares the checks making one
