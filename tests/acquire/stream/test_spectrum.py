import numpy as np
import pytest

from nfhil.acquire.stream.spectrum import Blocking, combined, tone_power

TONE = np.exp(2j * np.pi * 0.1234 * np.arange(1000))


def test_a_spectrum_sums_to_the_mean_power_and_peaks_at_the_tone():
    blocking = Blocking(125, 125e-5, is_spectral=True)
    (spectrum,) = blocking.spectra(0.5 * TONE[None, :125])
    assert (spectrum.sum(), blocking.frequencies_hz[spectrum.argmax()]) == pytest.approx((0.25, 12_000))


def test_a_stated_tone_is_read_beside_a_strong_carrier_leak():
    samples = 0.01 * TONE + 0.5
    assert tone_power(samples, 0.1234, 0) == pytest.approx(1e-4, rel=0.01)
    assert tone_power(samples, -0.1234, 0) < 1e-9
    assert tone_power(samples, 0.11, 0.04) == pytest.approx(1e-4, rel=0.01)


def test_channels_are_combined_as_fields():
    samples = np.column_stack([TONE, 1j * TONE])
    assert combined(samples, np.array([1, -1j])) == pytest.approx(2 * TONE)
    assert combined(samples, np.array([1, 1j])) == pytest.approx(0, abs=1e-6)
