"""Learn each element's gain and phase error, with the receiver at a known spot."""

import numpy as np

from nfhil.errors import SignalError
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.element_errors import describe_errors, error_warnings
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes
from nfhil.strategies.protocol import Search, Task
from nfhil.strategies.stages.channel_from_fields import channel_from_fields
from nfhil.strategies.stages.channel_from_powers import channel_from_powers
from nfhil.strategies.stages.direct_path import direct_path_details
from nfhil.strategies.stages.measured_channel import MeasuredChannel, Measuring
from nfhil.warning import RunWarning

_IN_A_NULL = 0.05  # a modelled element this weak at the spot says little of its error


def calibrate(task: Task, spot: Position) -> Search:
    measured = yield from measure_channel(task)
    wave = task.array.geometry.response(spot.point)
    wave = np.where(abs(wave) > _IN_A_NULL, wave, _IN_A_NULL * np.exp(1j * np.angle(wave)))
    channel, warnings = unmirrored(measured, wave, has_phase=task.is_coherent)
    errors = describe_errors(channel / wave, measured.variance / abs(wave) ** 2)
    details = errors | {"check": measured.check}
    if task.array.geometry.direct_paths:
        details |= direct_path_details(measured.direct, measured.channel @ measured.beam.weights[0])
    return Outcome(
        measured.beam, Estimate.at(spot.point), measured.power, (*warnings, *error_warnings(errors)), details
    )


def measure_channel(task: Task) -> Measuring:
    return (channel_from_fields if task.is_coherent else channel_from_powers)(task)


def unmirrored(
    measured: MeasuredChannel, expected: Complexes, *, has_phase: bool
) -> tuple[Complexes, tuple[RunWarning, ...]]:
    """Of a channel and its mirror image, which may read alike, the one that is nearer to `expected` (N,)."""
    if not measured.may_be_mirrored:
        return measured.channel, ()
    choices = measured.channel, measured.channel.conj()
    fits = [abs(np.vdot(expected, choice)) / (abs(expected) @ abs(choice)) for choice in choices]
    if max(fits) >= max(0.4, 1.5 * min(fits)):
        return choices[int(np.argmax(fits))], ()
    if has_phase:
        return measured.channel, (RunWarning("mirror-unconfirmed"),)
    raise SignalError(
        "The calibration is ambiguous: a one-bit array reads the same with every phase reversed, "
        "and neither choice is clearly nearer to the nominal array.",
        "No calibration was saved. Check array.feed_m and --at, or calibrate well off boresight.",
    )
