"""Which beam to read next: the one whose reading would say most about the receiver's position."""

import math
from dataclasses import dataclass

import numpy as np

from nfhil.codebook.cache import memory
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.gerchberg_saxton import chirp_phase
from nfhil.inference.posterior import Posterior
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Reals

_TERMS = 24
_THOROUGH = 4  # times as many candidates
_FEW_BEAMS = 128  # a region with fewer is served as well by half the samples and candidates
_BINS, _BIN_SPREADS = 48, 0.5
_RELATIVE_ERROR = 0.12


@dataclass(frozen=True)
class Prober:
    shapes: Complexes  # (S, N): each phases a focused beam into a wider, offset or split one
    blur: Reals  # (bins, bins): what noise does to a histogram of amplitudes
    term_shares: Reals  # (sums, 1): how many of its terms each sum of focused beams keeps

    @property
    def nbytes(self) -> int:
        return self.shapes.nbytes

    @classmethod
    def of(cls, array: FrontEnd, region: Region) -> "Prober":
        return memory.fetch(("prober", array.key, region), lambda: cls._build(array, region))

    @classmethod
    def _build(cls, array: FrontEnd, region: Region) -> "Prober":
        rng = np.random.default_rng(0)
        count = 512
        extent = np.maximum(region.beamwidths(array.geometry)[:2], 1)
        widths = np.exp(rng.random((count, 1)) * np.log(np.maximum(extent / 6, 3)))
        widths[: count // 4] = 1
        signs = rng.choice([-1, 1], (count, 1))
        shapes = np.exp(1j * chirp_phase(array, signs * widths * (widths > 1.5)))
        if array.fully_connected:
            tapers = np.sinc(widths[::2, :, None] * array.geometry.aperture_fractions).prod(axis=1)
            shapes[::2] = tapers
        # Aimed to one side, a beam puts its flank on the sample, where the reading changes fastest.
        offsets = rng.uniform(-0.6, 0.6, (count, 3)) * np.column_stack([widths, np.ones(count)])
        offsets *= rng.random((count, 3)) < (0.8, 0.8, 0.5)
        shapes *= np.exp(-1j * (offsets * array.geometry.beamwidth) @ array.geometry.phase_slopes)
        distance = np.subtract.outer(np.arange(_BINS), np.arange(_BINS + 12) - 6) * _BIN_SPREADS
        blur = np.exp(-0.5 * distance**2) * (abs(distance) < 6)  # tiny numbers would slow the product
        term_shares = np.geomspace(0.08, 1, 6 if extent.prod() < _FEW_BEAMS else 12)[:, None]
        return cls(
            shapes.astype(np.complex64),
            (blur / blur.sum(axis=1, keepdims=True)).astype(np.float32),
            term_shares,
        )

    def choose(self, posterior: Posterior, rng: np.random.Generator, *, thorough: bool) -> Complexes:
        """The ideal weights (N,) of the next probe. With `thorough`, it tries more, which takes time."""
        term_shares = np.tile(self.term_shares, (_THOROUGH if thorough else 1, 1))
        sums, shapes = len(term_shares), 7 * len(term_shares) // 3
        boxes, levels = posterior.sample((12 if thorough else 16) * sums, rng)
        distinct, of_sample = np.unique(boxes, return_inverse=True)  # a firm belief draws few boxes
        rows = posterior.boxes.rows[distinct]
        # Aimed at the very samples that judge them, the candidates would seem better than they are.
        focused = posterior.boxes.rows[rng.permutation(posterior.sample(shapes + _TERMS, rng)[0])].conj()
        shaped = focused[:shapes] * self.shapes[rng.integers(len(self.shapes), size=shapes)]
        cycles, draws = rng.random((2, sums, _TERMS))
        terms = np.exp(2j * np.pi * cycles).astype(np.complex64) * (draws < term_shares)
        terms[:, 0] += 1e-3
        candidates = posterior.array.approximate(np.concatenate([shaped, terms @ focused[shapes:]]))
        fields = candidates @ rows.T
        gains = (fields.real**2 + fields.imag**2)[:, of_sample]
        return candidates[self._entropy(gains * levels, posterior).argmax()]

    def _entropy(self, signal_power: Reals, posterior: Posterior) -> Reals:
        """How uncertain each candidate's reading is, from its predicted powers (C, samples)."""
        noise = posterior.noise
        excess = np.sqrt(signal_power + noise.floor) - math.sqrt(noise.floor)
        excess *= _RELATIVE_ERROR / noise.spread
        # On this scale, an arcsinh, noise and model error together have a deviation of 1 at any amplitude.
        even = np.log(np.maximum(excess + np.sqrt(excess**2 + 1), 1)) / (_RELATIVE_ERROR * _BIN_SPREADS)
        even *= min(1, (_BINS - 2) / max(even.max(), 1))
        lower = np.floor(even)
        share = (even - lower).ravel()
        slots = (lower.astype(int) + _BINS * np.arange(len(even))[:, None]).ravel()
        upward = np.bincount(slots, share, _BINS * len(even))
        counts = np.bincount(slots, minlength=len(upward)) - upward
        counts[1:] += upward[:-1]
        density = counts.reshape(-1, _BINS).astype(np.float32) @ self.blur / even.shape[1]
        return -(density * np.log(density + 1e-30)).sum(axis=1)
