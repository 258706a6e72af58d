"""From a window's items to one power, and whether they were clipped."""

import math

import numpy as np

from nfhil.devices.radio.faults import BadMessage
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import DeviceError
from nfhil.model.types import Complexes

INT16_FULL_SCALE = 32768.0


def power_of(items: np.ndarray, settings: ReceiverSettings, combine: Complexes | None = None) -> float:
    """Linear power, with 1 for a full-scale tone. `combine` weights the channels, one to each chain."""
    if settings.item == "complex64" and combine is None and settings.tone_hz is None:
        power = _energy(items) / items.size  # the usual case, in one pass
        if math.isfinite(power):
            return power
    if not np.isfinite(items).all():
        _refuse_non_finite(items, settings)
    if not settings.is_iq:
        return _mean_of_powers(items.astype(float), settings)
    if settings.item == "int16":
        _refuse_floats(items)
        items = (items / INT16_FULL_SCALE).view(complex)
    signal = items.ravel() if combine is None else np.einsum("ik,k", items[:, : len(combine)], combine)
    if settings.tone_hz is None or settings.sample_rate_hz is None:
        return _energy(signal) / len(signal)
    rate_hz = settings.sample_rate_hz * len(signal) / len(items)
    return _tone_power(signal, settings.tone_hz / rate_hz, settings.tone_width_hz / rate_hz)


def _energy(samples: Complexes) -> float:
    """Without BLAS, whose threads would spin beside the radio's."""
    parts = samples.view(samples.real.dtype).ravel()
    return float(np.einsum("i,i", parts, parts, dtype=float))


def _refuse_non_finite(items: np.ndarray, settings: ReceiverSettings) -> None:
    if settings.item != "float32-db" or not (items < np.inf).all():  # -inf dB is a power of zero
        raise DeviceError(
            "The radio sends NaN or infinite samples.",
            f"Check that the sink's items are '{settings.item}', and the flowgraph for a division by zero.",
        )


def _mean_of_powers(values: np.ndarray, settings: ReceiverSettings) -> float:
    if settings.item == "float32-db":
        if values.max() > 300:
            raise BadMessage(f"The radio sends {values.max():.3g} dB.", "Check receiver.item.")
        return float(np.mean(10 ** (values / 10)))
    if values.min() < -1e-3 * max(values.max(), 0):  # a running sum's rounding can dip just below zero
        raise BadMessage(
            "The radio sends negative values, which are no linear power.",
            'Set receiver.item = "float32-db" for decibels, or "complex64" or "int16" for IQ.',
        )
    return max(float(values.mean()), 0.0)


def _refuse_floats(shorts: np.ndarray) -> None:
    """A float32 has the size of an int16 pair, but real IQ never keeps its exponent bits in range."""
    pairs = shorts.reshape(-1, 2)[:256].astype(int)
    exponents = pairs[:, 1] >> 7 & 0xFF
    if len(pairs) >= 32 and exponents.min() > 60 and exponents.max() < 160 and pairs[:, 0].std() > 12_000:
        raise BadMessage("The 'int16' samples look like floats.", "Set receiver.item as in the sink.")


def _tone_power(signal: Complexes, frequency: float, width: float) -> float:
    """The power in the tone's main lobe under a Hann window; frequencies are in cycles a sample."""
    taper = np.hanning(len(signal) + 2)[1:-1]
    spectrum = abs(np.fft.fft(signal * taper)) ** 2
    distance = abs((np.fft.fftfreq(len(signal)) - frequency + 0.5) % 1 - 0.5)
    in_band = distance <= width / 2 + 2 / len(signal)
    return float(spectrum[in_band].sum() / (len(signal) * (taper @ taper)))


def is_clipped(items: np.ndarray, settings: ReceiverSettings) -> bool:
    if not settings.is_iq:
        return settings.full_scale is not None and bool(items.max() >= settings.full_scale)
    sizes = abs(items.astype(np.float32) if settings.item == "int16" else items.view(np.float32)).ravel()
    peak = float(sizes.max())
    full_scale = settings.full_scale or (INT16_FULL_SCALE if settings.item == "int16" else 1.0)
    # Floats that pass 1 were scaled in the flowgraph, so unless the bench says so, 1 is not their limit.
    is_the_limit = settings.full_scale is not None or peak < 1.001 * full_scale
    if is_the_limit and peak >= 0.995 * full_scale and np.mean(sizes >= 0.995 * full_scale) > 0.005:
        return True
    # Wherever the rail is, noisy samples pile up on exactly one value only if they hit it.
    return int(np.count_nonzero(sizes == peak)) > max(8, 0.03 * len(sizes)) and len(np.unique(sizes)) > 48
