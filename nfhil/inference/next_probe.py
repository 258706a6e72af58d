"""Which beam to read next: the one whose reading would say most about the receiver's position.

On a scale where every reading has the same scatter, the mutual information is the entropy of the reading less
a constant. That entropy is taken over samples of the posterior.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.chirp import chirp_weights, end_sines, fit_chirps, point_seen_at
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.gerchberg_saxton import chirp_phase
from nfhil.inference.cell_gains import Cells, ChirpGains
from nfhil.inference.likelihood import log_likelihood
from nfhil.inference.noise import Noise
from nfhil.inference.posterior import Posterior
from nfhil.model.types import Complexes, Integers, Reals

_SAMPLES, _CHIRPS = 192, 48
_FEW_BEAMS = 128  # a region with fewer is served as well by half the samples and candidates
_LEAST_SURVIVING, _SURPRISE_NATS = 0.6, 1.0  # the effective share of the samples; and a reading's cost
_TERMS = 24  # the most focused beams in one sum
_BINS, _BIN_SPREADS = 48, 0.5
_RELATIVE_ERROR = 0.12
_DISTANCES = np.subtract.outer(np.arange(_BINS), np.arange(_BINS + 12) - 6) * _BIN_SPREADS
# What noise does to a histogram of amplitudes. Tiny numbers would slow the product.
_BLUR = (np.exp(-0.5 * _DISTANCES**2) * (abs(_DISTANCES) < 6) / math.sqrt(8 * math.pi)).astype(np.float32)


class Shortlist(ABC):
    """Candidates for the next probe, and samples of the posterior to judge them by.

    The candidates are drawn up when first needed, which must be before the posterior changes.
    """

    def __init__(self, posterior: Posterior, rng: np.random.Generator, samples: int) -> None:
        self._posterior, self._array = posterior, posterior.task.array
        self._rng = np.random.default_rng(rng.integers(1 << 62))  # so that it matters not when that is
        self._drawn, self._amplitudes, self._directs = posterior.sample(samples, self._rng)
        self._weights = np.full(samples, 1 / samples)

    @staticmethod
    def of(posterior: Posterior, rng: np.random.Generator, effort: int = 1) -> "Shortlist":
        """`effort` multiplies the number of candidates, where those are costly."""
        if isinstance(posterior.gains, ChirpGains):
            return _Chirps(posterior, posterior.gains, rng)
        return _Patterns(posterior, rng, effort)

    @cached_property
    def candidates(self) -> tuple[np.ndarray, Reals]:
        """The candidates (C, ...), and the power (C, samples) that each would bring."""
        candidates = self._propose()
        return candidates, self._powers(candidates)

    def best(self, count: int = 1) -> Beams:
        candidates, powers = self.candidates
        return self._array.realise_in_phase(self._targets(candidates[self._ranking(powers)[:count]]))

    def survives(self, weights: Complexes, powers: Reals) -> bool:
        """Weigh the samples by readings that the posterior has not had. Says if enough still count."""
        measured, error = self._posterior.amplitudes_of(weights, powers)
        expected, noise = self._powers(self._as_candidates(weights)), self._posterior.scales.noise
        error = error[:, None] + _RELATIVE_ERROR**2 * expected
        score = log_likelihood(measured[:, None], expected, noise, error).sum(axis=0)
        self._weights = np.exp(score - score.max(), dtype=float)
        self._weights /= self._weights.sum()
        is_explained = score.max() > len(measured) * (-math.log(noise.spread) - _SURPRISE_NATS)
        return bool(is_explained and 1 / (self._weights @ self._weights) > _LEAST_SURVIVING * len(score))

    def _ranking(self, powers: Reals) -> Integers:
        return np.argsort(-reading_entropy(powers, self._weights, self._posterior.scales.noise))

    @abstractmethod
    def _propose(self) -> np.ndarray: ...

    @abstractmethod
    def _powers(self, candidates: np.ndarray) -> Reals: ...

    def _targets(self, candidates: np.ndarray) -> Complexes:
        return candidates

    def _as_candidates(self, weights: Complexes) -> np.ndarray:
        return weights.astype(np.complex64)


class _Chirps(Shortlist):
    """A candidate is a chirp's focus."""

    def __init__(self, posterior: Posterior, gains: ChirpGains, rng: np.random.Generator) -> None:
        super().__init__(posterior, rng, _SAMPLES)
        self._gains, self._samples = gains, Cells.of(posterior.points_in(self._drawn, self._rng))

    def _propose(self) -> Reals:
        """Around the samples, as far off as those are apart; and then around the best four of those."""
        rng, reach_m = self._rng, self._gains.reach_m
        first, second = end_sines(self._samples.points, reach_m)[rng.integers(_SAMPLES, size=(2, _CHIRPS))]
        apart = np.linalg.norm(first - second, axis=1, keepdims=True)
        reach = np.maximum(apart, self._array.geometry.beamwidth[0])
        reach *= np.exp(rng.uniform(math.log(0.1), math.log(2), (_CHIRPS, 1)))
        sines = first + reach * rng.standard_normal((_CHIRPS, 2))
        best = np.repeat(self._ranking(self._powers(point_seen_at(sines, reach_m)))[:4], _CHIRPS // 4)
        steps = 0.4 * reach[best] * rng.standard_normal((_CHIRPS, 2))
        steps[:: _CHIRPS // 4] = 0
        return point_seen_at(sines[best] + steps, reach_m)

    def _powers(self, candidates: Reals) -> Reals:
        gains = self._gains.of_chirps(self._samples, candidates).T
        return gains * self._amplitudes**2 + abs(self._directs) ** 2

    def _targets(self, candidates: Reals) -> Complexes:
        return chirp_weights(self._array, candidates)

    def _as_candidates(self, weights: Complexes) -> Reals:
        return fit_chirps(self._array, weights)[0]


class _Patterns(Shortlist):
    """A candidate is a beam's weights."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator, effort: int) -> None:
        self._extent = np.maximum(posterior.task.region.beamwidths(posterior.task.array.geometry)[:2], 1)
        self._sums = effort * (6 if self._extent.prod() < _FEW_BEAMS else 12)
        super().__init__(posterior, rng, min(16 * self._sums, 2 * _SAMPLES))

    def _propose(self) -> Complexes:
        """Widened or offset beams on some places, and sums of beams on several."""
        posterior, rng, sums, shapes = self._posterior, self._rng, self._sums, 7 * self._sums // 3
        # Aimed at the very samples that judge them, the candidates would seem better than they are.
        aims = rng.permutation(posterior.sample(shapes + _TERMS, rng)[0])
        focused = posterior.gains.rows(posterior.cells, aims).conj()
        shaped = focused[:shapes] * beam_shapes(self._array, np.maximum(self._extent / 3, 3), shapes, rng)
        cycles, draws = rng.random((2, sums, _TERMS))
        terms = np.exp(2j * np.pi * cycles) * (draws < np.geomspace(0.08, 1, sums)[:, None])
        terms[:, 0] += 1e-3
        return self._array.approximate(
            np.concatenate([shaped, terms.astype(np.complex64) @ focused[shapes:]])
        )

    def _powers(self, candidates: Complexes) -> Reals:
        distinct, of_sample = np.unique(self._drawn, return_inverse=True)  # a firm posterior draws few cells
        rows = self._posterior.gains.rows(self._posterior.cells, distinct)
        fields = (candidates @ rows.T)[:, of_sample] * self._amplitudes + self._directs
        return fields.real**2 + fields.imag**2


def beam_shapes(array: FrontEnd, widest: Reals, count: int, rng: np.random.Generator) -> Complexes:
    """Factors (count, N) that widen a focused beam, up to `widest` (2,) beamwidths, and move it aside."""
    geometry = array.geometry
    widths = widest ** np.maximum(rng.uniform(-1 / 3, 1, (count, 1)), 0)
    # Aimed to one side, a beam puts its flank on the sample, where the reading changes fastest.
    offsets = rng.uniform(-0.6, 0.6, (count, 3)) * np.column_stack([widths, np.ones(count)])
    offsets *= rng.random((count, 3)) < (0.8, 0.8, 0.5)
    sweeps = rng.choice([-1, 1], (count, 1)) * widths * (widths > 1.5)
    is_tapered = array.fully_connected & (np.arange(count) % 2 == 0)  # a sinc taper gives a flat top
    phases = chirp_phase(array, sweeps * ~is_tapered[:, None]) + rng.uniform(0, 2 * np.pi, (count, 1))
    phases = (phases - (offsets * geometry.beamwidth) @ geometry.phase_slopes).astype(np.float32)
    shapes = np.cos(phases) + 1j * np.sin(phases)
    for axis in range(1 + geometry.steers_elevation):
        shapes[is_tapered] *= np.sinc(
            (widths[is_tapered, axis, None] * geometry.aperture_fractions[axis]).astype(np.float32)
        )
    return shapes


def reading_entropy(signal_power: Reals, weights: Reals, noise: Noise) -> Reals:
    """How uncertain each candidate's reading is, from its powers (C, S) at samples with those `weights`."""
    excess = np.sqrt(signal_power + noise.floor)
    excess = (excess - excess.min()) * (_RELATIVE_ERROR / noise.spread)
    # On this scale, an arcsinh, noise and model error together have a deviation of 1 at any amplitude.
    even = np.log(np.maximum(excess + np.sqrt(excess**2 + 1), 1)) / (_RELATIVE_ERROR * _BIN_SPREADS)
    even *= min(1, (_BINS - 2) / max(even.max(), 1))
    lower = np.floor(even)
    slots = (lower.astype(int) + _BINS * np.arange(len(even))[:, None]).ravel()
    counts = np.bincount(slots, ((1 + lower - even) * weights).ravel(), _BINS * len(even))
    counts += np.bincount(slots + 1, ((even - lower) * weights).ravel(), _BINS * len(even))
    density = counts.reshape(-1, _BINS).astype(np.float32) @ _BLUR
    return -(density * np.log(density + 1e-30)).sum(axis=1)
