"""Learn each element's gain and phase error, with the receiver at a known spot."""

import numpy as np

from nfhil.errors import SignalError
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes
from nfhil.strategies.protocol import Search, Task
from nfhil.strategies.stages.channel_from_fields import channel_from_fields
from nfhil.strategies.stages.channel_from_powers import channel_from_powers
from nfhil.strategies.stages.measured_channel import MeasuredChannel

DEAD_BELOW = 0.35  # of the median element's amplitude


def calibrate(task: Task, spot: Position) -> Search:
    measured = yield from (channel_from_fields if task.is_coherent else channel_from_powers)(task)
    gains = _element_gains(task, spot, measured)
    dead = np.flatnonzero(abs(gains) < DEAD_BELOW).tolist()
    details = {
        "gain_db": (20 * np.log10(np.maximum(abs(gains), 1e-3))).round(3).tolist(),
        "phase_deg": np.angle(gains, deg=True).round(2).tolist(),
        "dead_elements": dead,
        "check": measured.check,
    }
    warnings = (f"Dead or very weak elements, counted from 0: {', '.join(map(str, dead))}.",) if dead else ()
    return Outcome(measured.beam, Estimate.at(spot.point), measured.power, warnings, details)


def _element_gains(task: Task, spot: Position, measured: MeasuredChannel) -> Complexes:
    wave, channel = task.array.geometry.response(spot.point), measured.channel
    gains = channel / wave
    if measured.may_be_mirrored:
        mirrored = channel.conj() / wave
        weaker, stronger = sorted((gains, mirrored), key=lambda errors: abs(errors.sum()))
        if abs(stronger.sum()) < max(0.4 * abs(stronger).sum(), 1.5 * abs(weaker.sum())):
            raise SignalError(
                "The calibration is ambiguous: a one-bit array reads the same with every phase reversed, "
                "and neither choice is clearly nearer to the nominal array.",
                "No calibration was saved. Check array.feed_m and --at, or calibrate well off boresight.",
            )
        gains = stronger
    return gains / np.median(abs(gains)) * np.exp(-1j * np.angle(gains.sum()))
