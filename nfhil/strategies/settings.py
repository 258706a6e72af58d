"""The bench's [training] table."""

from typing import Annotated

from pydantic import Field

from nfhil.files.settings import Count, Section
from nfhil.model.grid import RangeSpacing, Shape

Counts = Annotated[list[Count], Field(min_length=2, max_length=3)]


class TrainingSettings(Section):
    layers: Annotated[list[Counts], Field(min_length=1, max_length=32)] | None = None
    survivors: Annotated[int, Field(ge=1, le=64)] | None = None
    refine: bool = True
    range_spacing: RangeSpacing = "inverse"
    grid: Counts | None = None
    codebook: str | None = None


def as_shape(counts: list[int]) -> Shape:
    """[angles, ranges] or [angles, elevations, ranges]."""
    return counts[0], counts[1] if len(counts) == 3 else 1, counts[-1]
