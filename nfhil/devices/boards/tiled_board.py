"""Several boards as one. Each has a thread, so that all are written to at the same time."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.devices.boards.driver import BoardDriver, Latch
from nfhil.errors import DeviceError, NfhilError
from nfhil.model.types import Integers

Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class TilePart:
    """What one board has of the whole array."""

    name: str
    array: FrontEnd  # as the board itself has it
    elements: Integers  # the whole array's element behind each of its own
    codes: Integers  # its code for each of the whole array's, since its phase may have the other sign

    def of(self, beam: Beams) -> Beams:
        gains = None if beam.gains is None else beam.gains[:, self.elements]
        return self.array.assemble(self.codes[beam.codes[..., self.elements]], beam.digital[:, :1], gains)


@dataclass
class Tile:
    part: TilePart
    board: BoardDriver
    thread: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "nfhil-tile"))


@contextmanager
def naming(tile: str) -> Iterator[None]:
    """An error in the block says which board it is of."""
    try:
        yield
    except NfhilError as error:
        error.cause = f"{tile}: {error.cause}"
        raise


class TiledBoard:
    def __init__(self, tiles: list[Tile]) -> None:
        self._tiles = tiles
        self.last_fault = ""

    @property
    def identity(self) -> str:
        return "; ".join(tile.board.identity or "no identity" for tile in self._tiles)

    @property
    def can_lose_beam(self) -> bool:
        return any(tile.board.can_lose_beam for tile in self._tiles)

    @property
    def can_read_back(self) -> bool:
        return all(tile.board.can_read_back for tile in self._tiles)

    @property
    def quickest_s(self) -> float:
        return min(tile.board.quickest_s for tile in self._tiles)

    @property
    def faults(self) -> int:
        return sum(tile.board.faults for tile in self._tiles)

    def open(self) -> None:
        self._on_all(lambda tile: tile.board.open())

    def snapshot(self) -> dict[str, Any]:
        return dict(self._on_all(lambda tile: (tile.part.name, tile.board.snapshot())))

    def set_beam(self, beam: Beams, *, verify: bool = False) -> Latch:
        latches = self._on_all(lambda tile: tile.board.set_beam(tile.part.of(beam), verify=verify))
        return Latch(min(latch.sent_s for latch in latches), max(latch.acknowledged_s for latch in latches))

    def still_holds(self, beam: Beams, *, verify: bool = False) -> bool:
        return all(self._on_all(lambda tile: tile.board.still_holds(tile.part.of(beam), verify=verify)))

    def self_test(self) -> bool:
        return any(self._on_all(lambda tile: tile.board.self_test()))

    def park(self) -> str:
        try:
            ways = self._on_all(lambda tile: tile.board.park())
        except DeviceError as error:
            raise DeviceError(f"{error.cause} Any other board was parked.", error.remedy) from None
        return f"on each of its {len(ways)} boards, {', or '.join(dict.fromkeys(ways))}"

    def close(self) -> None:
        try:
            self._on_all(lambda tile: tile.board.close())
        finally:
            for tile in self._tiles:
                tile.thread.shutdown()

    def _on_all(self, action: Callable[[Tile], Answer]) -> list[Answer]:
        """Each goes to its end, whatever the others do. An error then names all that failed."""

        def act(tile: Tile) -> Answer:
            faults = tile.board.faults
            try:
                with naming(tile.part.name):
                    return action(tile)
            finally:
                if tile.board.faults != faults:
                    self.last_fault = f"{tile.part.name}: {tile.board.last_fault}"

        futures = [tile.thread.submit(act, tile) for tile in self._tiles]
        wait(futures)
        errors = [error for future in futures if isinstance(error := future.exception(), NfhilError)]
        if errors:
            errors[0].cause = " ".join(error.cause for error in errors)
        return [future.result() for future in futures]
