"""What a job is run on, where that is not simply the devices that its bench names."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from nfhil.acquire.rig import Measure, Rig
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import Positioner
from nfhil.errors import InputError
from nfhil.model.geometry import Position


class Simulation(Protocol):
    """All that the engine knows of the simulator. Its truth goes into results, and never to a strategy."""

    @property
    def position(self) -> Position: ...

    def loss_db(self, beam: Beams) -> float:
        """How far a beam falls short of the best beam that the array can form."""

    def direct_rig(self) -> Rig | None:
        """A rig with no drivers or sockets, if the bench asks for that."""

    def direct_positioner(self) -> Positioner | None:
        """Likewise."""

    def served(self) -> AbstractContextManager[Bench]:
        """Serve virtual devices, and give the bench that reaches them."""


@dataclass(frozen=True)
class Equipment:
    simulation: Simulation | None = None
    measure: Measure | None = None
    board: Any = None  # an object, its class, or its name; or a list of those, for tiles
    meter: Any = None
    positioner: Any = None

    def __post_init__(self) -> None:
        if self.drivers.keys() - {"positioner"} and self.measure is not None:
            raise InputError("measure= takes the place of both devices.", "Give it, or board= and meter=.")

    @property
    def drivers(self) -> dict[str, str]:
        """The names of the user's own devices, for the run's copy of the bench."""
        devices = {"board": self.board, "meter": self.meter, "positioner": self.positioner}
        return {table: _name_of(device) for table, device in devices.items() if device is not None}


def _name_of(device: Any) -> str:
    if isinstance(device, list | tuple):
        return ",".join(map(_name_of, device))
    if isinstance(device, str):
        return device
    named = device if hasattr(device, "__qualname__") else type(device)
    return f"{named.__module__}:{named.__qualname__}"
