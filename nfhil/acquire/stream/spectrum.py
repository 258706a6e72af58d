"""Short-time spectra. A stream of powers, or one too slow for a spectrum, has a single bin."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from nfhil.model.types import Complexes, Reals

Bins = NDArray[np.bool_]  # a choice among a spectrum's bins

TONE_HALF_WIDTH = 2  # bins: the main lobe under a Hann window


@dataclass(frozen=True)
class Blocking:
    """How a stream is cut into blocks, each of which gives one spectrum."""

    samples: int
    block_s: float
    is_spectral: bool

    @property
    def bin_hz(self) -> float:
        return 1 / self.block_s

    @property
    def frequencies_hz(self) -> Reals:
        return (
            (np.arange(self.samples) - self.samples // 2) * self.bin_hz if self.is_spectral else np.zeros(1)
        )

    def bin_of(self, frequency_hz: float) -> int:
        return (round(frequency_hz / self.bin_hz) + self.samples // 2) % self.samples

    def spectra(self, blocks: np.ndarray) -> Reals:
        """Blocks (B, samples) give powers (B, bins), lowest frequency first, that sum to the mean power."""
        if not self.is_spectral:
            return power_of(blocks).mean(axis=1, keepdims=True)
        return np.fft.fftshift(power_of(np.fft.fft(blocks * _hann(self.samples))), axes=1)


@lru_cache(maxsize=8)
def _hann(size: int) -> Reals:
    taper = np.sin(np.pi * np.arange(size) / size) ** 2
    return (taper / np.sqrt(size * (taper**2).sum())).astype(np.float32)


def power_of(signal: np.ndarray) -> Reals:
    """Each sample's power. Real samples are powers already."""
    return signal.real**2 + signal.imag**2 if np.iscomplexobj(signal) else signal


def combined(samples: np.ndarray, digital: Complexes | None) -> np.ndarray:
    """Samples (..., items, values) as one signal: each value a chain to weight, or else the next sample."""
    if digital is None:
        return samples.reshape(*samples.shape[:-2], -1)
    # Without BLAS, whose threads would spin beside the radio's.
    return np.einsum("...k,k", samples[..., : len(digital)], digital.astype(np.complex64))


def around(centre: int, half_width: int, count: int) -> Bins:
    """The spectrum's two ends are neighbours."""
    return abs((np.arange(count) - centre + count // 2) % count - count // 2) <= half_width


def tone_power(signal: Complexes, frequency: float, width: float) -> float:
    """The power in a tone's main lobe, from one spectrum of the whole signal; in cycles a sample."""
    taper = np.hanning(len(signal) + 2)[1:-1]
    spectrum = abs(np.fft.fft(signal * taper)) ** 2
    distance = abs((np.fft.fftfreq(len(signal)) - frequency + 0.5) % 1 - 0.5)
    in_band = distance <= width / 2 + TONE_HALF_WIDTH / len(signal)
    return float(spectrum[in_band].sum() / (len(signal) * (taper**2).sum()))


def runs_of(flags: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The start and the stop of each run of True."""
    changes = np.flatnonzero(np.diff(np.concatenate([[False], flags, [False]])))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))
