"""An open bench for a script: set a beam, read the power."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from nfhil.acquire.rig import Rig, StartAgain
from nfhil.bench.load import Bench
from nfhil.bench.places import Place, position_of
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import unrecorded
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, parking_on_error
from nfhil.engine.opening import open_rig, reachable
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.runner import checked_weights


class Session:
    """Made by `nfhil.open_bench`. The first reading measures the radio's delay, with beams of its own."""

    def __init__(self, bench: Bench, rig: Rig, truth: Position | None) -> None:
        self._array, self._rig = bench.array, rig
        self._beam: Beams | None = None
        self._count = 0
        self.truth = truth  # where the simulated receiver is; None on a real bench

    @property
    def elements(self) -> int:
        return self._array.elements

    @property
    def warnings(self) -> list[str]:
        return list(self._rig.warnings)

    def set_beam(self, weights: ArrayLike) -> Complexes:
        """Put the nearest realisable weights (N,) on the board, uncalibrated, and return them."""
        batch = checked_weights(weights, self.elements)
        if len(batch) != 1:
            raise InputError(f"set_beam() got {len(batch)} beams.", "Give one, or use sweep().")
        return self._leave(self._array.realise(batch))

    def steer(self, at: Place) -> Complexes:
        """Focus on (azimuth, range) or (azimuth, elevation, range), with the bench's calibration."""
        return self._leave(self._array.focus(position_of(at, self._array.geometry).point))

    def read_power(self) -> float:
        """A fresh reading of the beam that was last set: linear power, on the receiver's own scale."""
        if self._beam is None:
            raise InputError("No beam has been set.", "Call set_beam() or steer() first.")
        return float(self._read(self._beam)[0])

    def sweep(self, weights: ArrayLike) -> Reals:
        """The powers (B,) of weights (B, N), read at the wire's pace. The last beam stays on."""
        beams = self._array.realise(checked_weights(weights, self.elements))
        self._beam = beams[len(beams) - 1]
        return self._read(beams)

    def _leave(self, beam: Beams) -> Complexes:
        self._rig.leave(beam)
        self._beam = beam
        return beam.weights[0].astype(complex)

    def _read(self, beams: Beams) -> Reals:
        first, self._count = self._count, self._count + len(beams)
        try:
            return np.array([reading.power for reading in self._rig.read(beams, first)])
        except StartAgain as reason:  # a script's earlier readings are its own, so it can only be told
            self._rig.warnings.append(f"{reason.cause} Earlier readings do not compare with later ones.")
            return np.array([reading.power for reading in self._rig.read(beams, first)])


@contextmanager
def open_session(bench: Bench, equipment: Equipment) -> Iterator[Session]:
    with (
        interruptible(),
        reachable(bench, equipment) as reached,
        open_rig(reached, equipment, unrecorded) as rig,
        parking_on_error(rig.park),
    ):
        yield Session(bench, rig, equipment.simulation.position if equipment.simulation else None)
