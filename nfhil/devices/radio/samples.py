"""From a sink's items to samples."""

import numpy as np

from nfhil.devices.radio.faults import BadMessage
from nfhil.devices.radio.items import ITEMS
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import DeviceError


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
