"""Integers that are not what the bench says. They decode without error, and give plausible powers."""

import numpy as np

from nfhil.devices.radio.faults import BadMessage
from nfhil.devices.radio.items import ITEMS

_FEWEST_VALUES = 128
_NEAR_ZERO = 45  # the mean size of a byte that holds a sample; one that is even over its range has 64


def require_plausible(items: np.ndarray, name: str) -> None:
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
    if _size(low, "uint8") < _NEAR_ZERO and _size(high, "uint8") < _NEAR_ZERO and low.std() > 0:
        return "uint8"
    # A small int16 has a small low byte too, but its high byte then only repeats the sign.
    low, high = low.view(np.int8), high.view(np.int8)
    is_own_sample = np.mean(high != -(low < 0).astype(int)) > 0.3 and high.std() > 0.5 * low.std() > 0.3
    if _size(low, "int8") < _NEAR_ZERO and _size(high, "int8") < _NEAR_ZERO and is_own_sample:
        return "int8"
    # A float keeps its exponent in a narrow range, while its low half is as good as random. A slow tone can
    # do the first, and a fast one the second, but a tone's size is constant.
    in_phase, quadrature = values.reshape(-1, 2).astype(int).T
    exponents, sizes = quadrature >> 7 & 0xFF, np.hypot(in_phase, quadrature)
    is_random = np.diff(in_phase).std() > 20_000 and sizes.std() > 0.15 * sizes.mean()
    return "float32" if is_random and exponents.min() > 60 and exponents.max() < 160 else None


def _instead_of_bytes(values: np.ndarray, name: str) -> str | None:
    """With the wrong sign, every sample near zero reads as one near a rail."""
    other = "int8" if name == "uint8" else "uint8"
    return other if _size(values, other) < 0.7 * _NEAR_ZERO else None


def _size(values: np.ndarray, name: str) -> float:
    return float(abs(values.view(ITEMS[name].dtype).astype(float) - ITEMS[name].zero).mean())
