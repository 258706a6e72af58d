"""What a study sweeps."""

import itertools
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from nfhil import limits
from nfhil.files.settings import Count, Index, OneOrMany, Positive, Section, validate_arguments


class Condition(NamedTuple):
    """One point of a sweep. None keeps the bench's own value."""

    snr_db: float | None
    distance_m: float | None
    budget: int | None
    bits: int | None
    rf_chains: int | None
    speed_m_s: float | None = None

    @classmethod
    def named(cls, *values: Any) -> dict[str, Any]:
        """What is swept, given in the order of these fields."""
        return dict(zip(cls._fields, values, strict=True))


class Study(Section):
    trials: Annotated[int, Field(ge=1, le=10_000_000)] = 200
    seed: Index = 0
    known_noise: bool = False
    snr_db: Annotated[list[float], OneOrMany] = Field(default_factory=list)
    distance_m: Annotated[list[Positive], OneOrMany] = Field(default_factory=list)
    budget: Annotated[list[Annotated[int, Field(ge=1, le=limits.MEASUREMENTS)]], OneOrMany] = Field(
        default_factory=list
    )
    bits: Annotated[list[Count], OneOrMany] = Field(default_factory=list)
    rf_chains: Annotated[list[Count], OneOrMany] = Field(default_factory=list)
    speed_m_s: Annotated[list[Annotated[float, Field(ge=0, le=100)]], OneOrMany] = Field(default_factory=list)
    # The rest is for 'time-delay' alone.
    bandwidth_hz: Annotated[list[Annotated[float, Field(ge=1e3)]], OneOrMany] = Field(default=[100e6, 500e6])
    subcarriers: Annotated[int, Field(ge=2)] = 1024
    shared_energy: bool = False
    delay_limit_s: Positive | None = None

    @property
    def conditions(self) -> list[Condition]:
        axes = (getattr(self, name) or [None] for name in Condition._fields)
        return [Condition(*values) for values in itertools.product(*axes)]


def study_of(**arguments: Any) -> Study:
    return validate_arguments(Study, arguments)
