"""Measuring a channel with a coherent meter. The field is linear in it, so N readings and a few more do."""

from typing import NamedTuple

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.model.types import Complexes
from nfhil.strategies.protocol import Task
from nfhil.strategies.stages.measured_channel import (
    MeasuredChannel,
    Measuring,
    PatternReader,
    passed_check,
    random_patterns,
)

_GOOD_ENOUGH = 0.01  # of the channel's power uncertain: it costs 0.04 dB


class _Fit(NamedTuple):
    channel: Complexes
    direct: complex  # what arrives whatever the beam: leakage, or a path round a surface
    noise_gain: float  # the channel's total error, for readings whose noise has a power of 1

    def fields(self, weights: Complexes) -> Complexes:
        return weights @ self.channel + self.direct


def channel_from_fields(task: Task) -> Measuring:
    """With no budget it takes at most 2N readings, and stops sooner if the fit is good."""
    array, elements = task.array, task.array.elements
    checks = max(2, elements // 8)
    least = elements + checks + 2
    most = task.budget or max(2 * elements, least)
    if most < least:
        raise InputError(
            f"A budget of {most} is too small to calibrate {elements} elements.", f"Give at least {least}."
        )
    limits.require_within(most * elements, limits.BATCH_WEIGHTS, "Readings x elements", "Lower the budget.")

    read = PatternReader(task, task.budget).read
    spare = most - checks - 1
    is_coarse = len(array.shifter.states) < 4  # its patterns are far from orthogonal, so it needs them all
    first = spare if is_coarse or task.budget else min(elements + max(1, elements // 16), spare)
    patterns, unseen = _patterns(task, first), random_patterns(task, checks)
    weights, fields = yield from read(patterns, "orthogonal patterns")
    fresh, fresh_fields = yield from read(unseen, "check")
    # A meter whose oscillator lies above the signal reads every phase reversed.
    as_read = _misfit(weights, fields, fresh, fresh_fields)
    if_reversed = _misfit(weights, fields.conj(), fresh, fresh_fields.conj())
    is_reversed = if_reversed < 0.5 * as_read
    may_be_mirrored = not is_reversed and as_read >= 0.5 * if_reversed
    if is_reversed:
        fields, fresh_fields = fields.conj(), fresh_fields.conj()
    fit, misfit = _fit(weights, fields), _misfit(weights, fields, fresh, fresh_fields)
    explained = 1 - misfit / max(float(np.mean(abs(fields - fit.direct) ** 2)), 1e-300)
    noise_power = misfit / (1 + fit.noise_gain / elements)
    weights, fields = np.concatenate([weights, fresh]), np.concatenate([fields, fresh_fields])
    if spare > first and _nmse(fit, noise_power) > _GOOD_ENOUGH:
        more, more_fields = yield from read(_patterns(task, spare - first), "orthogonal patterns")
        weights = np.concatenate([weights, more])
        fields = np.concatenate([fields, more_fields.conj() if is_reversed else more_fields])
    fit = _fit(weights, fields)
    focused = array.match(fit.channel, fit.direct)
    at_peak, peaks = yield from read(focused, "check")
    peak = abs(peaks[0])
    focus_db = 20 * np.log10(max(peak, 1e-150) / max(abs(fit.fields(at_peak)[0]), 1e-150))
    check = passed_check(checks, explained, _nmse(fit, noise_power), float(focus_db))
    variance = np.full(elements, noise_power * fit.noise_gain / elements)
    return MeasuredChannel(fit.channel, focused, float(peak**2), check, variance, fit.direct, may_be_mirrored)


def _patterns(task: Task, count: int) -> Beams:
    """Rows of the Fourier matrix, scrambled so that none focuses. After each N come some that are reversed,
    which tell the direct from the rest."""
    elements = task.array.elements
    if len(task.array.shifter.states) < 4:
        return random_patterns(task, count)
    rows = np.arange(count)[:, None]
    scramble = np.exp(2j * np.pi * task.rng.random(elements))
    fourier = np.exp(2j * np.pi * (rows * np.arange(elements) % elements) / elements)
    beams = task.array.realise(fourier * scramble)
    is_reversed = rows[:, 0] // elements % 2 == 1
    return Beams.join(
        [beams[np.flatnonzero(~is_reversed)], task.array.reverse(beams[np.flatnonzero(is_reversed)])]
    )


def _fit(weights: Complexes, fields: Complexes) -> _Fit:
    inverse = np.linalg.pinv(np.column_stack([weights, np.ones(len(weights))]))
    solution = inverse @ fields
    return _Fit(solution[:-1], complex(solution[-1]), float((abs(inverse[:-1]) ** 2).sum()))


def _misfit(weights: Complexes, fields: Complexes, fresh: Complexes, fresh_fields: Complexes) -> float:
    return float(np.mean(abs(fresh_fields - _fit(weights, fields).fields(fresh)) ** 2))


def _nmse(fit: _Fit, noise_power: float) -> float:
    return noise_power * fit.noise_gain / max(float(np.vdot(fit.channel, fit.channel).real), 1e-300)
