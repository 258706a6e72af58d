"""A rig and a positioner together: journalled readings at a confirmed place, on one scale."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from nfhil.acquire.rig import Level, Reading, Rig
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.devices.positioners.driver import PositionerDriver
from nfhil.engine.recorder import Recorder
from nfhil.inference.outcome import Outcome
from nfhil.model.geometry import Position
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Probes, Strategy, Task
from nfhil.strategies.runner import drive

_LEVEL_READINGS = 4


class Station:
    def __init__(self, bench: Bench, rig: Rig, positioner: PositionerDriver, recorder: Recorder) -> None:
        self.bench, self.rig, self.positioner, self._recorder = bench, rig, positioner, recorder
        self.scale = 1.0  # undoes a change of the receiver's gain

    def move_to(self, place: Position) -> None:
        self.positioner.move_to(place)
        self.rig.new_scene()

    def read(self, beams: Beams, first: int) -> Iterator[Reading]:
        assert self.positioner.pose is not None
        for reading in self.rig.read(beams, first):
            yield replace(reading.scaled(self.scale), pose=self.positioner.pose)

    def powers(self, beams: Beams, stage: str) -> Reals:
        return self._recorder.read(self, Probes(beams, stage)).real

    def level(self, beam: Beams, stage: str) -> Level:
        return Level.of(self.powers(beam[[0] * _LEVEL_READINGS], stage))

    def search(self, strategy: Strategy, seed: list[int], budget: int | None) -> tuple[Outcome, Task]:
        task = replace(self.bench.task(seed, budget), is_coherent=self.rig.is_coherent)
        return drive(strategy, task, partial(self._recorder.read, self))[0], task
