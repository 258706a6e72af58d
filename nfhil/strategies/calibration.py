"""Learn each element's gain and phase error from power alone, with the receiver at a known spot."""

from collections.abc import Generator

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.errors import InputError, SignalError
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.phase_retrieval import ChannelFit, refit, retrieve, shaken_targets
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Search, Task

DEAD_BELOW = 0.35  # of the median element's amplitude
_FOCUS_READINGS = 2
_REMEDY = "No calibration was saved. Keep the room still, and raise the signal, the window or --budget."


def calibrate(task: Task, spot: Position) -> Search:
    array, elements = task.array, task.array.elements
    budget = task.budget or 8 * elements
    checks = max(8, budget // 12)
    learning = budget - checks - _FOCUS_READINGS
    if learning < 4 * elements:
        raise InputError(
            f"A budget of {budget} is too small to calibrate {elements} elements.",
            f"Give at least {5 * elements + 10}; {max(8 * elements, 32)} is usual.",
        )
    limits.require_within(budget * elements, limits.BATCH_WEIGHTS, "Readings x elements", "Lower the budget.")

    def read(beams: Beams, stage: str) -> Generator[Probes, Reals, Reals]:
        return np.sqrt((yield Probes(beams, stage, planned=budget)))

    def random_patterns(count: int) -> Beams:
        return array.realise(np.exp(2j * np.pi * task.rng.random((count, elements))))

    # Random patterns find the channel. Shaken copies of its beam then read far above the noise.
    beams = random_patterns(max(4 * elements, int(0.7 * learning)))
    amplitudes = yield from read(beams, "random patterns")
    scale = float(np.sqrt(np.mean(amplitudes**2))) or 1.0
    sensing, amplitudes = beams.weights, amplitudes / scale
    start = ChannelFit(retrieve(sensing, amplitudes, task.rng), np.zeros(elements), Noise(0.01, 0.2))
    fit = _polish(sensing, amplitudes, start)
    for batch in np.array_split(np.arange(learning - len(beams)), 2):
        if len(batch):
            beams = array.realise(shaken_targets(array, fit.channel, len(batch), task.rng))
            amplitudes = np.concatenate([amplitudes, (yield from read(beams, "near the beam")) / scale])
            sensing = np.concatenate([sensing, beams.weights])
            fit = _polish(sensing, amplitudes, fit)

    fresh, focused = random_patterns(checks), array.realise(fit.channel.conj())
    fresh_amplitudes = (yield from read(fresh, "check")) / scale
    peak = float((yield from read(focused[[0] * _FOCUS_READINGS], "check")).mean()) / scale
    quality = _check(fit, fresh, fresh_amplitudes, focused, peak)
    gains = _element_gains(task, spot, fit.channel, sensing)
    dead = np.flatnonzero(abs(gains) < DEAD_BELOW).tolist()
    details = {
        "gain_db": (20 * np.log10(np.maximum(abs(gains), 1e-3))).round(3).tolist(),
        "phase_deg": np.angle(gains, deg=True).round(2).tolist(),
        "dead_elements": dead,
        "check": quality,
    }
    warnings = (f"Dead or very weak elements, counted from 0: {', '.join(map(str, dead))}.",) if dead else ()
    return Outcome(focused, Estimate.at(spot.point), (peak * scale) ** 2, warnings, details)


def _polish(sensing: Complexes, amplitudes: Reals, fit: ChannelFit) -> ChannelFit:
    prior = np.full(sensing.shape[1], 4.0)  # the random patterns' mean power is 1, so this is wide
    for _ in range(8):
        fit = refit(sensing, amplitudes, fit, prior)
    return fit


def _check(fit: ChannelFit, fresh: Beams, amplitudes: Reals, focused: Beams, peak: float) -> dict[str, float]:
    """Compare the fit with readings that it has not seen."""
    misfit = float(np.mean((amplitudes - fit.amplitudes(fresh.weights)) ** 2))
    explained = 1 - misfit / max(float(amplitudes.var()), 1e-12)
    focus_db = 20 * np.log10(max(peak, 1e-12) / max(float(fit.amplitudes(focused.weights)[0]), 1e-12))
    # The common phase is free, and so is its share of the variance: that of the prior.
    doubt = max(float(fit.variance.sum()) - 2, 0) / max(float(np.sum(abs(fit.channel) ** 2)), 1e-12)
    if explained < 0.3 or doubt > 0.35:
        raise SignalError(
            f"The calibration failed: the fit explains {max(explained, 0):.0%} of the variation in "
            f"{len(amplitudes)} fresh readings, and leaves {min(doubt, 1):.0%} of the channel in doubt.",
            _REMEDY,
        )
    if abs(focus_db) > 1.5:
        raise SignalError(
            f"The calibration failed: its beam read {focus_db:+.1f} dB from the fit's.", _REMEDY
        )
    return {"fresh_readings": len(amplitudes), "explained": explained, "focus_error_db": float(focus_db)}


def _element_gains(task: Task, spot: Position, channel: Complexes, sensing: Complexes) -> Complexes:
    wave = task.array.geometry.response(spot.point)
    gains = channel / wave
    if abs(np.mean(sensing**2)) > 0.98 * np.mean(abs(sensing) ** 2):
        # Weights of 0 and 180 degrees read the same from a channel and from its mirror image.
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
