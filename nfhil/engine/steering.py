"""Leaving a known beam on the board, which needs no receiver."""

import math

import numpy as np

from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.stored import StoredBeams
from nfhil.devices.interfaces import unrecorded
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, made_safe_on_error
from nfhil.engine.opening import open_beamformer, reachable
from nfhil.model.geometry import Position


def steer(bench: Bench, equipment: Equipment, beam: Beams) -> None:
    if equipment.simulation is not None and bench.settings.simulation.link == "direct":
        return
    with (
        interruptible(),
        reachable(bench, equipment) as bench,
        open_beamformer(bench, equipment, unrecorded) as beamformer,
        made_safe_on_error(beamformer.park),
    ):
        beamformer.play(beam, verify=True)


def shortfall_db(array: FrontEnd, beam: Beams, at: Position) -> float:
    """How far the beam falls below ideal weights for that place."""
    if isinstance(array, StoredBeams):
        return 0.0  # it was chosen as the best that there is
    wave = array.response(at.point)
    return max(-10 * math.log10(abs(wave @ beam.weights[0]) ** 2 / np.vdot(wave, wave).real), 0.0)
