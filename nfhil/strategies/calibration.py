"""Learn the array from its channel at known spots: each element's error, the wiring, and the states."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nfhil.errors import SignalError
from nfhil.inference.array_findings import Findings, denoised
from nfhil.inference.evidence import Batch
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.response_fit import ResponseFit, fit_response
from nfhil.inference.spot_choice import needed_variance
from nfhil.inference.wiring_fit import WiringFit
from nfhil.model.element_errors import describe_errors, error_warnings
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.types import Complexes
from nfhil.model.wiring import Wiring
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.stages.channel_from_fields import channel_from_fields
from nfhil.strategies.stages.channel_from_powers import channel_from_powers
from nfhil.strategies.stages.direct_path import direct_path_details
from nfhil.strategies.stages.measured_channel import (
    MeasuredChannel,
    Measuring,
    SpotReader,
    explained_share,
    phase_variance,
    with_states,
)
from nfhil.warning import RunWarning

_CHAIN_READINGS = 12
_NOTABLE_COMPRESSION_DB = 1.0


def calibrate(task: Task, spots: Sequence[Position], stated: Wiring, reach: Region) -> Search:
    """Codes are sent by the `stated` wiring. Another spot may be proposed within `reach`."""
    array, earlier, measured = task.array, task.evidence.latest, list[MeasuredChannel]()
    kept = _CHAIN_READINGS * (array.chain_of_element is not None and len(spots) > 1)
    budget = task.budget and max((task.budget - kept) // len(spots), 1)
    for spot in spots:
        reader = SpotReader(task, spot, budget, _taken_at(spot, spots, earlier), among=len(spots))
        if len(spots) > 1:
            reader.wanted_variance = needed_variance(array.geometry, spots)
        if measured:  # its flaws are a good start
            reader.fit = measured[-1].fit
        measured.append((yield from measure_channel(reader)))
    last, fit = measured[-1], _joint_fit(measured, reader)

    findings, warnings = _findings(task, spots, stated, reach, measured, fit)
    details = _errors(findings, measured) | _flaws(task, findings, measured, fit)
    details["check"] = last.check if len(spots) == 1 else _joint_check(findings, measured, fit)
    if len(spots) > 1:
        found = map(Position.at, findings.fit.true_points(findings.chosen))
        details["spots"] = [{key: round(value, 3) for key, value in vars(spot).items()} for spot in found]
    if array.geometry.direct_paths:
        details |= direct_path_details(last.direct, last.channel @ last.beam.weights[0])
    if array.chain_of_element is not None:
        details["chain_of_element"] = yield from _chains(reader, findings)
    if (details["compression_db"] or 0) >= _NOTABLE_COMPRESSION_DB:
        warnings.append(RunWarning("compression", by_db=details["compression_db"]))
    return Outcome(
        last.beam, Estimate.at(spots[-1].point), last.power, (*error_warnings(details), *warnings), details
    )


def measure_channel(reader: SpotReader) -> Measuring:
    return (channel_from_fields if reader.task.is_coherent else channel_from_powers)(reader)


def unmirrored(channel: Complexes, expected: Complexes, task: Task) -> tuple[Complexes, list[RunWarning]]:
    """Of a channel and its mirror image, the one that is nearer to `expected` (N,), if they read alike.

    They do with weights of 0 and 180 degrees: in power, or through a meter that may mirror the phase.
    """
    if task.array.shifter.has_sign or (task.array.chains > 1 and not task.is_coherent):
        return channel, []
    choices = channel, channel.conj()
    fits = [abs(np.vdot(expected, choice)) / (abs(expected) @ abs(choice)) for choice in choices]
    if max(fits) >= max(0.4, 1.5 * min(fits)):
        return choices[int(np.argmax(fits))], []
    if task.is_coherent:
        return channel, [RunWarning("mirror-unconfirmed")]
    raise SignalError(
        "The calibration is ambiguous: a one-bit array reads the same with every phase reversed, "
        "and neither choice is clearly nearer to the nominal array.",
        "No calibration was saved. Check array.feed_m and --at, and calibrate well off boresight, or at "
        "several spots with --at auto.",
    )


def nearest_spot(pose: Position | None, spots: Sequence[Position]) -> Position:
    """A positioner may report a pose that is a step from where it was sent."""
    return min(spots, key=lambda spot: 0 if pose is None else math.dist(spot.point, pose.point))


def _taken_at(spot: Position, spots: Sequence[Position], readings: Batch | None) -> Batch | None:
    if readings is None or readings.places is None:
        return readings if spot == spots[0] else None
    rows = np.flatnonzero([nearest_spot(pose, spots) == spot for pose in readings.places])
    return Batch(readings.beams[rows], readings.values[rows], None)


def _joint_fit(measured: list[MeasuredChannel], reader: SpotReader) -> ResponseFit:
    """The states and the compression are the same at every spot. The readings that were held back stay so."""
    if len(measured) == 1:
        return measured[0].fit
    fits = [each.fit for each in measured]
    start = ResponseFit(
        np.vstack([fit.channels for fit in fits]),
        np.concatenate([fit.directs for fit in fits]),
        min(fit.floor for fit in fits),
        next((fit.state_errors for fit in fits if fit.state_errors is not None), None),
        max(measured, key=lambda each: each.fit.compression_db([each.at_peak])).fit.compression,
    )
    return fit_response([each.patterns for each in measured], start, reader.freedom)


def _findings(
    task: Task,
    spots: Sequence[Position],
    stated: Wiring,
    reach: Region,
    measured: list[MeasuredChannel],
    fit: ResponseFit,
) -> tuple[Findings, list[RunWarning]]:
    array, warnings = task.array, list[RunWarning]()
    noise = np.array([phase_variance(each.channel, each.variances) for each in measured])
    wiring_fit = WiringFit(
        array.geometry, stated, spots, fit.channels, noise, has_sign=array.shifter.has_sign
    )
    findings = Findings(wiring_fit, task.region, reach)
    if len(spots) == 1 and not array.shifter.has_sign:
        expected = findings.chosen.wiring.as_seen_by(stated, array.geometry.response(spots[0].point))
        channel, warnings = unmirrored(fit.channels[0], expected, task)
        findings.chosen = replace(findings.chosen, mirrored=(not np.array_equal(channel, fit.channels[0]),))
    return findings, [*warnings, *findings.warnings()]


def _errors(findings: Findings, measured: list[MeasuredChannel]) -> dict[str, Any]:
    errors, by_element = findings.errors, np.argsort(findings.elements)
    along, across = (
        errors.variance(each[:, by_element])
        for each in np.swapaxes([each.variances for each in measured], 0, 1)
    )
    gains, heard = errors.gains, describe_errors(errors.gains, along + across)
    faults = {key: heard[key] for key in ("dead_elements", "weak_elements")}
    sound = np.setdiff1d(np.arange(len(gains)), [*faults["dead_elements"], *faults["weak_elements"]])
    gains[sound] = denoised(gains[sound], along[sound], across[sound])
    return describe_errors(gains) | faults


def _flaws(
    task: Task, findings: Findings, measured: list[MeasuredChannel], fit: ResponseFit
) -> dict[str, Any]:
    """The fields of the calibration file that say how the bench differs from what its file says."""
    wiring, stated, table = findings.chosen.wiring, findings.fit.stated, None
    if fit.state_errors is not None:
        states = with_states(task.array, fit).shifter.states
        states = states if wiring.sign == stated.sign else states.conj()
        states = states / abs(states).max() * np.exp(-1j * np.angle(states[0]))
        table = (np.column_stack([states.real, states.imag]).round(5) + 0).tolist()
    return {
        "wiring": findings.in_words(),
        "channel_of_element": None
        if wiring.channel_of_element == stated.channel_of_element
        else wiring.channels.tolist(),
        "phase_sign": None if wiring.sign == stated.sign else wiring.sign,
        "state_table": table,
        "compression_db": round(fit.compression_db([each.at_peak for each in measured]), 1) or None,
    }


def _joint_check(findings: Findings, measured: list[MeasuredChannel], fit: ResponseFit) -> dict[str, float]:
    """The whole model, with one error for each element, against the readings that were held back."""
    model = replace(fit, channels=findings.modelled_channels())
    peaks = [
        abs(each.at_peak.values).mean() / abs(model.predicted(each.at_peak, spot)).mean()
        for spot, each in enumerate(measured)
    ]
    return {
        "fresh_readings": sum(len(each.held_back.values) for each in measured),
        "explained": explained_share([each.held_back for each in measured], model),
        "focus_error_db": float(max(20 * np.log10(peaks), key=abs)),
        "steering_loss_db": findings.steering_loss_db,
    }


def _chains(reader: SpotReader, findings: Findings) -> Generator[Probes, Any, list[int] | None]:
    """When a channel proves to be at another element, its RF chain may have gone with it. None if not."""
    array, task, elements = reader.task.array, reader.task, findings.elements
    stated = array.chain_of_element
    assert stated is not None
    if np.array_equal(stated[elements], stated) or task.readings_left < _CHAIN_READINGS:
        return None
    codes = reader.beams(reader.partly_focused(np.ones(_CHAIN_READINGS))).codes
    digital = task.rng.uniform(0, 1, (_CHAIN_READINGS, array.chains)) ** 2 * reader.random_phasors(
        _CHAIN_READINGS, array.chains
    )
    beams = array.assemble(codes, digital)
    read = yield from reader.read(beams, "RF chains")
    is_mirrored = findings.chosen.wiring.sign != findings.fit.stated.sign

    def misfit(chains: np.ndarray) -> float:
        seen = replace(array, chain_of_element=chains).assemble(
            codes, beams.digital.conj() if is_mirrored else beams.digital, normalise=False
        )
        return float(
            np.linalg.norm(abs(reader.fit.predicted(read._replace(weights=seen.weights))) - abs(read.values))
        )

    return stated[np.argsort(elements)].tolist() if misfit(stated) < misfit(stated[elements]) else None
