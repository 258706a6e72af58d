"""Fit the whole channel, so that reflections add to the beam and element errors are undone."""

import math
from collections.abc import Generator

import numpy as np
import scipy.ndimage

from nfhil import limits
from nfhil.codebook.frontend import unit_norm
from nfhil.inference.noise import Noise
from nfhil.inference.phase_retrieval import ChannelFit, refit, retrieve, shaken_targets
from nfhil.model.geometry import Geometry
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task

_ROUNDS = 6
_STEPS_PER_ROUND = 10
_UNBUDGETED_ROUNDS = 10  # each of one reading for each element
_OPERATIONS_PER_S = 2e10  # on one core, roughly
_SETTLED_LIKENESS, _EXPLAINED_WITHIN = 0.95, 0.3


def refine_channel(
    task: Task, line_of_sight: Complexes, direct: complex, noise: Noise, readings: int | None
) -> Generator[Probes, Reals, tuple[Complexes, complex, Noise]]:
    """Spend `readings` on the channel, starting from the `line_of_sight` path (N,) and the readings so far.

    With None, it goes on until a round no longer changes the fit.
    """
    array, (weights, amplitudes, scale) = task.array, task.evidence.readings()
    basis = _Spectrum(array.geometry, line_of_sight)
    start = basis.unknowns(line_of_sight, direct) / math.sqrt(scale)
    fit, sensing = ChannelFit(start, np.zeros(len(start)), noise.scaled(1 / scale)), basis.sensing(weights)
    remembered = min(max(32 * array.elements, 1024), limits.BATCH_WEIGHTS // 8 // array.elements)
    batch = max(array.elements, 16) if readings is None else min(-(-readings // _ROUNDS), remembered // 2)
    last = task.evidence.count + (readings or _UNBUDGETED_ROUNDS * batch)
    stage = f"whole channel ({_cost(array.elements, last - task.evidence.count, batch)})"
    while (left := last - task.evidence.count) > 0:
        before, earlier = basis.channel(fit.channel)[0], fit
        beams = array.realise(shaken_targets(array, before, min(batch, left), task.rng))
        powers = yield Probes(beams, stage, planned=task.budget or last)
        sensing = np.concatenate([sensing, basis.sensing(beams.weights)])[-remembered:]
        amplitudes = np.concatenate([amplitudes, np.sqrt(powers / scale)])[-remembered:]
        fit = _fit_room(sensing, amplitudes, fit, basis.plane)
        if 2.5 * array.elements < len(amplitudes) < 8 * array.elements:
            # The fit may sit in a local minimum, so a fresh start gets to challenge it.
            fresh = ChannelFit(retrieve(sensing, amplitudes, task.rng), fit.variance, fit.noise)
            fresh = _fit_room(sensing, amplitudes, fresh, basis.plane)
            fit = fresh if fresh.noise.spread < 0.9 * fit.noise.spread else fit
        likeness = abs(np.vdot(unit_norm(before), unit_norm(basis.channel(fit.channel)[0]))) ** 2
        # What the earlier fit missed of this round, noise included, against the channel's mean sidelobe.
        missed = np.mean((amplitudes[-batch:] - earlier.amplitudes(sensing[-batch:])) ** 2)
        is_explained = 2 * missed < _EXPLAINED_WITHIN * np.mean(abs(before) ** 2)
        is_plenty = len(amplitudes) > 6 * array.elements
        if readings is None and likeness > _SETTLED_LIKENESS and (is_explained or is_plenty):
            break
    return *basis.channel(fit.channel * math.sqrt(scale)), fit.noise.scaled(scale)


def _cost(elements: int, readings: int, batch: int) -> str:
    """Each step of a round's fit solves for 2N unknowns from all the readings so far."""
    rounds, unknowns = math.ceil(readings / batch), 2 * elements
    operations = rounds * _STEPS_PER_ROUND * unknowns**2 * (readings + 3 * unknowns)
    return f"up to {readings:,} readings and {math.ceil(operations / _OPERATIONS_PER_S):,} s of computing"


class _Spectrum:
    """The channel as a spectrum of directions around the line of sight. A room has few strong ones.

    On a surface, the direct path is one more unknown, at the end.
    """

    def __init__(self, geometry: Geometry, line_of_sight: Complexes) -> None:
        self.plane, self._geometry = (geometry.rows, geometry.columns), geometry
        strengths = abs(unit_norm(line_of_sight)) * math.sqrt(len(line_of_sight))
        self._carrier = np.maximum(strengths, 0.2) * np.exp(1j * np.angle(line_of_sight))

    def sensing(self, weights: Complexes) -> Complexes:
        rows = np.fft.fft2((weights * self._carrier).reshape(-1, *self.plane), norm="ortho")
        return self._geometry.sensing(rows.reshape(len(rows), -1))

    def unknowns(self, channel: Complexes, direct: complex) -> Complexes:
        spectrum = np.fft.ifft2((channel / self._carrier).reshape(self.plane), norm="ortho").ravel()
        return np.append(spectrum, [direct] * self._geometry.direct_paths).astype(complex)

    def channel(self, unknowns: Complexes) -> tuple[Complexes, complex]:
        spectrum, direct = np.split(unknowns, [len(self._carrier)])
        return self._carrier * np.fft.fft2(spectrum.reshape(self.plane), norm="ortho").ravel(), direct.sum()


def _fit_room(sensing: Complexes, amplitudes: Reals, fit: ChannelFit, plane: tuple[int, int]) -> ChannelFit:
    # The prior starts wide each time: a direction that an earlier fit dismissed could not grow back.
    prior = abs(fit.channel) ** 2 + np.mean(abs(fit.channel) ** 2) + 1e-30
    directions = slice(math.prod(plane))
    for step in range(_STEPS_PER_ROUND):
        fit = refit(sensing, amplitudes, fit, prior)
        if step >= 2:
            determined = np.clip(1 - fit.variance / prior, 1e-3, 1)
            prior[directions] = _learn_prior(abs(fit.channel[directions]) ** 2, determined[directions], plane)
    return fit


def _learn_prior(power: Reals, determined: Reals, plane: tuple[int, int]) -> Reals:
    """Each direction's power over how far the readings determine it, pooled with its neighbours'."""
    main = power.argmax()
    strongest, power[main] = power[main], 0

    def pooled(values: Reals) -> Reals:
        nearby = scipy.ndimage.gaussian_filter(values.reshape(plane), 1.0, mode="wrap").ravel()
        return nearby + 0.05 * values.mean()

    learned = pooled(power) / pooled(determined) + 1e-7 * strongest + 1e-30
    learned[main] = max(strongest, learned[main])
    return learned
