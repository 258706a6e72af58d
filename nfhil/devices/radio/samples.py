"""From a sink's items to samples, with checks that they are of the stated kind and not clipped."""

import math

import numpy as np

from nfhil.devices.radio.settings import ITEMS, BadMessage, ReceiverSettings
from nfhil.errors import DeviceError

_FEWEST_VALUES = 128
_NEAR_ZERO = 45  # the mean amplitude of a byte that holds a sample; one that is even over its range has 64
_NEAR_RAIL = 0.99  # so that 127 counts for a full scale of 128
_FEWEST_ALIKE = 4


def samples_of(items: np.ndarray, settings: ReceiverSettings) -> np.ndarray:
    """Complex IQ with a full scale of 1, or linear power. The last axis holds an item's values."""
    item = ITEMS[settings.item]
    if item.values == 2:
        return ((items.astype(np.float32) - item.zero) / item.full_scale).view(np.complex64)
    is_decibels = settings.item == "float32-db"
    if not (items < np.inf if is_decibels else np.isfinite(items)).all():  # -inf dB is a power of zero
        raise DeviceError(
            "The radio sends NaN or infinite samples.",
            f"Check that the sink's items are '{settings.item}', and the flowgraph for a division by zero.",
        )
    if item.is_iq:
        return items
    if is_decibels:
        if items.max() > 300:
            raise BadMessage(f"The radio sends {items.max():.3g} dB.", "Check receiver.item.")
        return 10 ** (items.astype(float) / 10)
    if items.min() < -1e-3 * max(items.max(), 0):  # a running sum's rounding can dip just below zero
        raise BadMessage(
            "The radio sends negative values, which are no linear power.",
            'Set receiver.item = "float32-db" for decibels, or "complex64" or "int16" for IQ.',
        )
    return np.maximum(items.astype(float), 0)


def require_plausible(items: np.ndarray, name: str) -> None:
    """Integers of another kind than the bench says decode without error, and give plausible powers."""
    if ITEMS[name].values == 1 or items.size < _FEWEST_VALUES:
        return
    values = items.ravel()[:4096]
    if likelier := (_instead_of_int16(values) if name == "int16" else _instead_of_bytes(values, name)):
        raise BadMessage(
            f"The '{name}' samples look like {'floats' if likelier == 'float32' else repr(likelier)}.",
            f'Set receiver.item as in the sink, probably to "{likelier}". An I and a Q are one item of '
            "sample_rate_hz.",
        )


def _instead_of_int16(values: np.ndarray) -> str | None:
    low, high = values.view(np.uint8).reshape(-1, 2).T
    if (
        _mean_amplitude(low, "uint8") < _NEAR_ZERO
        and _mean_amplitude(high, "uint8") < _NEAR_ZERO
        and low.std() > 0
    ):
        return "uint8"
    # A small int16 has a small low byte too, but its high byte then only repeats the sign.
    low, high = low.view(np.int8), high.view(np.int8)
    is_own_sample = np.mean(high != -(low < 0).astype(int)) > 0.3 and high.std() > 0.5 * low.std() > 0.3
    if (
        _mean_amplitude(low, "int8") < _NEAR_ZERO
        and _mean_amplitude(high, "int8") < _NEAR_ZERO
        and is_own_sample
    ):
        return "int8"
    # A float keeps its exponent in a narrow range, while its low half is as good as random. A slow tone can
    # do the first, and a fast one the second, but a tone's amplitude is constant.
    in_phase, quadrature = values.reshape(-1, 2).astype(int).T
    exponents, amplitudes = quadrature >> 7 & 0xFF, np.hypot(in_phase, quadrature)
    is_random = np.diff(in_phase).std() > 20_000 and amplitudes.std() > 0.15 * amplitudes.mean()
    return "float32" if is_random and exponents.min() > 60 and exponents.max() < 160 else None


def _instead_of_bytes(values: np.ndarray, name: str) -> str | None:
    """With the wrong sign, every sample near zero reads as one near a rail."""
    other = "int8" if name == "uint8" else "uint8"
    return other if _mean_amplitude(values, other) < 0.7 * _NEAR_ZERO else None


def _mean_amplitude(values: np.ndarray, name: str) -> float:
    return float(abs(values.view(ITEMS[name].dtype).astype(float) - ITEMS[name].zero).mean())


class ClippingWatch:
    """A window of powers that is clipped throughout is simply constant, so it takes other windows to tell."""

    def __init__(self, settings: ReceiverSettings) -> None:
        self._settings = settings
        self._highest, self._has_been_noisy = -math.inf, False

    def see(self, items: np.ndarray) -> None:
        if not self._settings.is_iq:
            self._highest = max(self._highest, float(items.max()))
            self._has_been_noisy = self._has_been_noisy or len(np.unique(items)) > max(0.3 * items.size, 48)

    def is_clipped(self, items: np.ndarray) -> bool:
        self.see(items)
        if self._has_been_noisy and items.size >= _FEWEST_ALIKE and items.min() == self._highest:
            return True
        return is_clipped(items, self._settings)


def is_clipped(items: np.ndarray, settings: ReceiverSettings) -> bool:
    item = ITEMS[settings.item]
    if not item.is_iq:
        if settings.full_scale is not None:
            return bool(items.max() >= settings.full_scale)
        return _piles_up(items.ravel()) or _sits_on_iq_rail(items, settings)
    amplitudes = abs(
        items.astype(np.float32) - item.zero if item.values == 2 else items.view(np.float32)
    ).ravel()
    peak, full_scale = float(amplitudes.max()), settings.full_scale or item.full_scale
    # Floats that pass 1 were scaled in the flowgraph, so unless the bench says so, 1 is not their limit.
    is_the_limit = settings.full_scale is not None or peak < 1.001 * full_scale
    if is_the_limit and np.mean(amplitudes >= _NEAR_RAIL * full_scale) > 0.005:
        return True
    return item.dtype.itemsize > 1 and _piles_up(amplitudes)  # a byte has so few values that each one recurs


def _piles_up(values: np.ndarray) -> bool:
    """Wherever the rail is, noisy values land on exactly one highest value only if they hit it."""
    on_peak = int(np.count_nonzero(values == values.max()))
    if on_peak <= max(8, 0.03 * len(values)):
        return False
    return len(np.unique(values)) > min(48, max((len(values) - on_peak) * 0.9, 3))


def _sits_on_iq_rail(items: np.ndarray, settings: ReceiverSettings) -> bool:
    """IQ that is held to its rails has a power of exactly 1 or 2, again and again."""
    peak = float(items.max()) if settings.item == "float32" else 10 ** (min(float(items.max()), 300) / 10)
    is_on_rail = min(abs(peak - 1), abs(peak / 2 - 1)) < 2e-3
    return is_on_rail and int(np.count_nonzero(items == items.max())) > max(1, 0.005 * items.size)
