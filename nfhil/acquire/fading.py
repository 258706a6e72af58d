"""Fading: a level that goes up and down under one beam, as when people move about the room."""

import numpy as np

from nfhil.model.types import Reals

WATCH_S = 2.2  # people change a path by half a wavelength well within this
_PARTS = 24
_LEAST_SWING_DB = 1.0
_SIGNIFICANT = 7  # standard errors; the range of 24 Gaussian values exceeds it once in 5,000 times


def fading_db(powers: Reals) -> float:
    """From the lowest level to the highest, for powers at even times under one beam.

    It is 0 unless the level both rises and falls, which warm-up, a step in gain and settling AGC do not.
    """
    parts = np.array_split(powers[~np.isnan(powers)], _PARTS)
    if not len(parts[-1]):
        return 0.0
    levels_db = 10 * np.log10(np.maximum([np.median(part) for part in parts], 1e-300))
    rise_db = (levels_db - np.minimum.accumulate(levels_db)).max()
    fall_db = (np.maximum.accumulate(levels_db) - levels_db).max()
    # Third differences are nearly free of a smooth swing. For white noise their variance is 20 times its own.
    noise_db = 1.48 * np.median(abs(np.diff(levels_db, 3))) / np.sqrt(20)
    is_fading = min(rise_db, fall_db) > max(_LEAST_SWING_DB, _SIGNIFICANT * noise_db)
    return float(np.ptp(levels_db)) if is_fading else 0.0
