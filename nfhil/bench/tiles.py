"""Several boards as one array: which part each drives."""

from typing import Annotated

import numpy as np
from pydantic import Field

from nfhil.devices.settings import BoardSettings
from nfhil.files.settings import Index
from nfhil.model.types import Integers

_Span = Annotated[list[Index], Field(min_length=2, max_length=2)]


class TileSettings(BoardSettings):
    """Each span counts from 0 and includes both ends. One that is left out is the whole."""

    rows: _Span | None = None
    columns: _Span | None = None

    def places(self, shape: tuple[int, int]) -> Integers:
        """The numbers of its places in the whole array, shape (its rows, its columns)."""
        rows, columns = (
            slice(None) if span is None else slice(span[0], span[1] + 1) for span in (self.rows, self.columns)
        )
        return np.arange(shape[0] * shape[1]).reshape(shape)[rows, columns]

    def name(self, number: int) -> str:
        spans = {"rows": self.rows, "columns": self.columns}
        parts = [f"{key} {span[0]} to {span[1]}" for key, span in spans.items() if span]
        return f"Board {number} ({', '.join([*parts, self.port or self.driver or ''])})"


def require_tiling(tiles: list[TileSettings], shape: tuple[int, int]) -> None:
    """Raises ValueError unless every element is on exactly one of them."""
    owners = np.zeros(shape[0] * shape[1], int)
    for number, tile in enumerate(tiles, 1):
        for key, span, count in ("rows", tile.rows, shape[0]), ("columns", tile.columns, shape[1]):
            if span and not span[0] <= span[1] < count:
                raise ValueError(f"{tile.name(number)}: give {key} within 0 to {count - 1}, the lower first.")
        places = tile.places(shape).ravel()
        if len(places) < 2:
            raise ValueError(f"{tile.name(number)} has one element: give it at least two.")
        if other := owners[places].max():
            raise ValueError(
                f"{tile.name(number)} overlaps board {other}: give each its own rows or columns."
            )
        owners[places] = number
    if len(missing := np.flatnonzero(owners == 0)):
        row, column = divmod(missing[0], shape[1])
        raise ValueError(
            f"The boards leave a gap of {len(missing)} element(s), first at row {row} and column {column}: "
            "both ends of a span are included, and they count from 0."
        )
    ports = [tile.port for tile in tiles if tile.profile is not None]
    if len(set(ports)) < len(ports):
        raise ValueError("Two boards have the same port: give each its own.")
