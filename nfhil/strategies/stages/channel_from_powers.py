"""Measuring a channel from power alone, by phase retrieval."""

from collections.abc import Generator

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.inference.noise import Noise
from nfhil.inference.phase_retrieval import ChannelFit, refit, retrieve, shaken_targets
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task
from nfhil.strategies.stages.measured_channel import (
    MeasuredChannel,
    Measuring,
    PatternReader,
    passed_check,
    random_patterns,
)

_FOCUS_READINGS = 2
_FEWEST_PER_ELEMENT = 4


def channel_from_powers(task: Task) -> Measuring:
    array, elements = task.array, task.array.elements
    budget, least = task.budget or max(8 * elements, 32), max(_FEWEST_PER_ELEMENT * elements, 18)
    if budget < least:
        raise InputError(
            f"A budget of {budget} is too small to calibrate {elements} elements.", f"Give at least {least}."
        )
    is_tight = budget < 6 * elements
    checks = max(8, budget // (20 if is_tight else 12))
    learning = budget - checks - _FOCUS_READINGS
    limits.require_within(budget * elements, limits.BATCH_WEIGHTS, "Readings x elements", "Lower the budget.")

    reader = PatternReader(task, budget)

    def read(beams: Beams, stage: str) -> Generator[Probes, Reals, tuple[Complexes, Reals]]:
        """The sensing rows and the amplitudes."""
        weights, powers = yield from reader.read(beams, stage)
        return array.geometry.sensing(weights), np.sqrt(powers)

    # Random patterns find the channel. Shaken copies of its beam then read far above the noise.
    beams = random_patterns(task, min(max(3 * elements, int(0.7 * learning)), learning))
    sensing, amplitudes = yield from read(beams, "random patterns")
    scale = float(np.sqrt(np.mean(amplitudes**2))) or 1.0
    amplitudes = amplitudes / scale
    fit = _fresh_fit(task, sensing, amplitudes)
    for batch in np.array_split(np.arange(learning - len(beams)), 4 if is_tight else 2):
        if len(batch):
            beams = array.realise(shaken_targets(array, fit.channel[:elements], len(batch), task.rng))
            rows, more = yield from read(beams, "near the beam")
            sensing, amplitudes = np.concatenate([sensing, rows]), np.concatenate([amplitudes, more / scale])
            fit = _polish(sensing, amplitudes, fit)
            if is_tight:  # a fit to so few patterns may sit in a local minimum
                rival = _fresh_fit(task, sensing, amplitudes)
                fit = rival if rival.noise.spread < 0.95 * fit.noise.spread else fit

    channel, direct = fit.channel[:elements], complex(fit.channel[elements:].sum())
    focused = array.match(channel, direct)
    fresh, fresh_amplitudes = yield from read(random_patterns(task, checks), "check")
    at_peak, peaks = yield from read(focused[[0] * _FOCUS_READINGS], "check")
    peak = float(peaks.mean()) / scale
    gathered = peak**2 / (elements * array.quantization_efficiency)
    quality = _check(fit, fresh, fresh_amplitudes / scale, at_peak, peak, gathered)
    is_real = bool(abs(np.mean(sensing**2)) > 0.98 * np.mean(abs(sensing) ** 2))
    return MeasuredChannel(
        channel * scale,
        focused,
        (peak * scale) ** 2,
        quality,
        fit.variance[:elements] * scale**2,
        direct * scale,
        is_real,
    )


def _fresh_fit(task: Task, sensing: Complexes, amplitudes: Reals) -> ChannelFit:
    start = ChannelFit(retrieve(sensing, amplitudes, task.rng), np.zeros(sensing.shape[1]), Noise(0.01, 0.2))
    return _polish(sensing, amplitudes, start)


def _polish(sensing: Complexes, amplitudes: Reals, fit: ChannelFit) -> ChannelFit:
    prior = np.full(sensing.shape[1], 4.0)  # the random patterns' mean power is 1, so this is wide
    for _ in range(8):
        fit = refit(sensing, amplitudes, fit, prior)
    return fit


def _check(
    fit: ChannelFit, fresh: Complexes, amplitudes: Reals, focused: Complexes, peak: float, gathered: float
) -> dict[str, float]:
    """Compare the fit with readings that it has not seen."""
    misfit = float(np.mean((amplitudes - fit.amplitudes(fresh)) ** 2))
    explained = 1 - misfit / max(float(amplitudes.var()), 1e-12)
    focus_db = 20 * np.log10(max(peak, 1e-12) / max(float(fit.amplitudes(focused)[0]), 1e-12))
    # The common phase is free, and so is its share of the variance: that of the prior.
    nmse = max(float(fit.variance.sum()) - 2, 0) / max(float(np.sum(abs(fit.channel) ** 2)), 1e-12)
    return passed_check(len(amplitudes), explained, nmse, float(focus_db), gathered)
