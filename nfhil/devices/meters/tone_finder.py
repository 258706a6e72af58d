"""The power of the tone in an SDR's buffer, apart from its DC offset and its spurs."""

import numpy as np

from nfhil.model.types import Complexes, Reals

_MAIN_LOBE = np.arange(-2, 3)  # bins, under a Hann window
_DC_BINS = np.arange(-3, 4)
_WANDER_BINS = np.arange(-24, 25)
_HEARD = 30.0  # this far above the median bin, a line is no chance peak
_TONE_SHARE = 0.2


class ToneFinder:
    """Until it has learnt otherwise, it takes the strongest line."""

    def __init__(self) -> None:
        self._tone: int | None = None
        self._is_wideband = False
        self._spurs = _DC_BINS

    def learn(self, captures: Complexes) -> None:
        """From samples (beams, channels, samples): the signal is what differs most from beam to beam."""
        spectra = _spectrum(captures).sum(axis=1)
        lowest, swing = spectra.min(axis=0), np.ptp(spectra, axis=0)
        is_spur = (lowest > _HEARD * np.median(spectra)) & (swing < 0.3 * lowest)
        self._spurs = np.append(_DC_BINS, np.flatnonzero(is_spur))
        spectra[:, self._spurs] = swing[self._spurs] = 0
        tone, totals = int(swing.argmax()), spectra.sum(axis=1)
        line = swing.take(tone + _MAIN_LOBE, mode="wrap").sum()
        self._is_wideband = bool(totals.max() > 1.5 * totals.min() and line < _TONE_SHARE * np.ptp(totals))
        self._tone = tone if swing[tone] > _HEARD * np.median(spectra) else None

    def power(self, samples: Complexes) -> float:
        spectrum = _spectrum(samples)
        spectrum[self._spurs] = 0
        if self._is_wideband:
            return float(spectrum.sum())
        near = np.arange(len(spectrum)) if self._tone is None else (self._tone + _WANDER_BINS) % len(spectrum)
        peak = int(near[spectrum[near].argmax()])
        if spectrum[peak] > _HEARD * np.median(spectrum):
            self._tone = peak
        return float(
            spectrum.take((peak if self._tone is None else self._tone) + _MAIN_LOBE, mode="wrap").sum()
        )


def _spectrum(samples: Complexes) -> Reals:
    """Along the last axis. It sums to the mean power."""
    size = samples.shape[-1]
    taper = np.sin(np.pi * np.arange(size) / size) ** 2
    return abs(np.fft.fft(samples * taper)) ** 2 / (size * (taper**2).sum())
