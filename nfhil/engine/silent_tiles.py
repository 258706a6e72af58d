"""A tile that answers and does not latch. The others still follow the beam, so nothing else shows it."""

import math
from collections.abc import Callable, Sequence

from nfhil.acquire.rig import Level
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.devices.boards.tiled_board import TilePart

_LEAST_SHARE = 0.2  # of the change in amplitude that reversing a tile of a focused beam makes


def silent_tiles(
    array: FrontEnd, tiles: Sequence[TilePart], beam: Beams, level: Level, read: Callable[[Beams], Level]
) -> list[str]:
    """The names of those whose phases clearly make no difference to `level`, that of the strong `beam`."""
    amplitude = math.sqrt(level.power)

    def is_silent(tile: TilePart) -> bool:
        least = _LEAST_SHARE * 2 * amplitude * len(tile.elements) / array.elements
        # A tile that is out of focus may cancel by chance, but then its halves do not.
        parts = tile.elements, tile.elements[::2], tile.elements[: len(tile.elements) // 2]
        levels = (read(array.reverse(beam, elements)) for elements in parts)
        return all(abs(math.sqrt(now.power) - amplitude) + level.spread < least for now in levels)

    return [tile.name for tile in tiles if is_silent(tile)]
