"""The simulator, as the engine is handed it."""

from collections.abc import Iterator
from contextlib import contextmanager

from nfhil.acquire.rig import Rig
from nfhil.bench.load import Bench
from nfhil.bench.simulation_settings import Habits
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import Positioner
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.sim.channel import Channel, moved
from nfhil.sim.direct_rig import DirectRig
from nfhil.sim.lab import VirtualLab, seeded_channel
from nfhil.sim.walk import Walk


class SimulatedBench:
    """A receiver `at` a place, or where the seed puts it."""

    def __init__(self, bench: Bench, seed: int, at: Position | None = None) -> None:
        self._bench, self._seed = bench, seed
        self._start = seeded_channel(bench, seed, at)
        settings = bench.settings.simulation
        walk = Walk.of(bench, self._start, seed)
        self._direct = (
            DirectRig(self._start, seed, walk, settings.delay_s) if settings.link == "direct" else None
        )
        self._lab: VirtualLab | None = None

    @property
    def _channel(self) -> Channel:
        holder = self._lab.air if self._lab else self._direct
        return holder.channel if holder else self._start

    @property
    def position(self) -> Position:
        return self._channel.position

    def loss_db(self, beam: Beams) -> float:
        return self._channel.loss_db(self._channel.formed(beam)[0], self._bench.array)

    def direct_rig(self) -> Rig | None:
        settings = self._bench.settings.simulation
        if self._direct and (settings.faults or settings.habits != Habits()):
            raise InputError(
                "simulation.faults and habits need a wire to act on.", 'Set simulation.link = "socket".'
            )
        return self._direct

    def direct_positioner(self) -> Positioner | None:
        return self if self._direct else None

    def move_to(self, angle_deg: float, range_m: float, elevation_deg: float = 0.0) -> None:
        assert self._direct is not None
        self._direct.channel = moved(self._bench, self._start, Position(angle_deg, range_m, elevation_deg))

    @contextmanager
    def served(self) -> Iterator[Bench]:
        with VirtualLab(self._bench, self._start, self._seed) as self._lab:
            yield self._lab.bench
