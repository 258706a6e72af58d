"""The simulator, as the engine is handed it."""

from collections.abc import Iterator
from contextlib import contextmanager

from nfhil.acquire.rig import Rig
from nfhil.bench.load import Bench
from nfhil.bench.simulation_settings import Habits
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes
from nfhil.sim.direct_rig import DirectRig
from nfhil.sim.lab import VirtualLab, seeded_channel


class SimulatedBench:
    """A receiver `at` a place, or where the seed puts it."""

    def __init__(self, bench: Bench, seed: int, at: Position | None = None) -> None:
        self._bench, self._seed = bench, seed
        self._channel = seeded_channel(bench, seed, at)

    @property
    def position(self) -> Position:
        return self._channel.position

    def loss_db(self, weights: Complexes) -> float:
        return self._channel.loss_db(weights, self._bench.array)

    def direct_rig(self) -> Rig | None:
        settings = self._bench.settings.simulation
        if settings.link != "direct":
            return None
        if settings.faults or settings.habits != Habits():
            raise InputError(
                "simulation.faults and habits need a wire to act on.", 'Set simulation.link = "socket".'
            )
        return DirectRig(self._channel, self._seed)

    @contextmanager
    def served(self) -> Iterator[Bench]:
        with VirtualLab(self._bench, self._channel, self._seed) as lab:
            yield lab.bench
