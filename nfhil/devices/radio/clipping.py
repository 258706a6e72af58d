"""Whether a window's items were clipped."""

import math

import numpy as np

from nfhil.devices.radio.items import ITEMS
from nfhil.devices.radio.settings import ReceiverSettings

_NEAR_RAIL = 0.99  # so that 127 counts for a full scale of 128
_FEWEST_ALIKE = 4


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
    sizes = abs(items.astype(np.float32) - item.zero if item.values == 2 else items.view(np.float32)).ravel()
    peak, full_scale = float(sizes.max()), settings.full_scale or item.full_scale
    # Floats that pass 1 were scaled in the flowgraph, so unless the bench says so, 1 is not their limit.
    is_the_limit = settings.full_scale is not None or peak < 1.001 * full_scale
    if is_the_limit and np.mean(sizes >= _NEAR_RAIL * full_scale) > 0.005:
        return True
    return item.dtype.itemsize > 1 and _piles_up(sizes)  # a byte has so few values that each one recurs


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
