"""Refine the element weights directly, so that reflections add to the beam."""

from collections.abc import Generator

import numpy as np
import scipy.ndimage

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.inference.noise import Noise
from nfhil.inference.phase_retrieval import ChannelFit, refit, retrieve, shaken_targets
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task

_ROUNDS = 6
_STEPS_PER_ROUND = 10


def refine_weights(
    task: Task, direct: Complexes, noise: Noise, weights: Complexes, amplitudes: Reals, readings: int
) -> Generator[Probes, Reals, tuple[Beams, Noise]]:
    """Spend `readings` on the channel, starting from the `direct` path (N,) and the readings so far.

    The channel is fitted as a spectrum of directions around the direct path, and each direction's prior
    is learned from the fit. A room has few strong directions; an empty one shrinks back to one.
    """
    array, geometry = task.array, task.array.geometry
    plane = (geometry.rows, geometry.columns)
    carrier = np.exp(1j * np.angle(direct))

    def spectrum(rows: Complexes) -> Complexes:
        return np.fft.fft2((rows * carrier).reshape(-1, *plane), norm="ortho").reshape(len(rows), -1)

    def channel_of(fit: ChannelFit) -> Complexes:
        return carrier * np.fft.fft2(fit.channel.reshape(plane), norm="ortho").ravel()

    start = np.fft.ifft2(abs(direct).reshape(plane), norm="ortho").ravel().astype(complex)
    fit = ChannelFit(start, np.zeros(array.elements), noise)
    sensing = spectrum(weights)
    remembered = min(max(32 * array.elements, 1024), limits.BATCH_WEIGHTS // 8 // array.elements)
    batch = min(-(-readings // _ROUNDS), remembered // 2)
    for first in range(0, readings, batch):
        beams = array.realise(shaken_targets(array, channel_of(fit), min(batch, readings - first), task.rng))
        powers = yield Probes(beams, "reflections", planned=task.budget)
        sensing = np.concatenate([sensing, spectrum(beams.weights)])[-remembered:]
        amplitudes = np.concatenate([amplitudes, np.sqrt(powers)])[-remembered:]
        fit = _fit_room(sensing, amplitudes, fit, plane)
        if 2.5 * array.elements < len(amplitudes) < 8 * array.elements:
            # The fit may sit in a local minimum, so a fresh start gets to challenge it.
            fresh = ChannelFit(retrieve(sensing, amplitudes, task.rng), fit.variance, fit.noise)
            fresh = _fit_room(sensing, amplitudes, fresh, plane)
            fit = fresh if fresh.noise.spread < 0.9 * fit.noise.spread else fit
    return array.realise(channel_of(fit).conj()), fit.noise


def _fit_room(sensing: Complexes, amplitudes: Reals, fit: ChannelFit, plane: tuple[int, int]) -> ChannelFit:
    # The prior starts wide each time: a direction that an earlier fit dismissed could not grow back.
    prior = abs(fit.channel) ** 2 + np.mean(abs(fit.channel) ** 2) + 1e-30
    for step in range(_STEPS_PER_ROUND):
        fit = refit(sensing, amplitudes, fit, prior)
        if step >= 2:
            prior = _learn_prior(fit, prior, plane)
    return fit


def _learn_prior(fit: ChannelFit, prior: Reals, plane: tuple[int, int]) -> Reals:
    """Each direction's power over how far the readings determine it, pooled with its neighbours'."""
    power, determined = abs(fit.channel) ** 2, np.clip(1 - fit.variance / prior, 1e-3, 1)
    main = power.argmax()
    strongest, power[main] = power[main], 0

    def pooled(values: Reals) -> Reals:
        nearby = scipy.ndimage.gaussian_filter(values.reshape(plane), 1.0, mode="wrap").ravel()
        return nearby + 0.05 * values.mean()

    learned = pooled(power) / pooled(determined) + 1e-7 * strongest + 1e-30
    learned[main] = max(strongest, learned[main])
    return learned
