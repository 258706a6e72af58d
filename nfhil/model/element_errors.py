"""Each element's gain and phase error, as a calibration holds them."""

from typing import Any

import numpy as np

from nfhil.model.types import Complexes, Reals
from nfhil.warning import RunWarning

_WEAK_BELOW, _SURELY_SILENT = 0.35, 0.03  # of the median element's amplitude
_SIGNIFICANT = 4  # deviations: noise makes one element in 30,000 seem that much weaker


def describe_errors(gains: Complexes, variance: Reals | float = 0.0) -> dict[str, Any]:
    """Against the median element. One counts as dead only if nothing at all was heard of it."""
    median = max(float(np.median(abs(gains))), 1e-6 * float(abs(gains).max()), 1e-300)
    gains, deviation = gains / median * np.exp(-1j * np.angle(gains.sum())), np.sqrt(variance) / median
    is_weak = abs(gains) < np.minimum(_WEAK_BELOW, 1 - _SIGNIFICANT * deviation)
    is_dead = is_weak & (abs(gains) < np.maximum(2.5 * deviation, _SURELY_SILENT))
    return {
        "gain_db": (20 * np.log10(np.clip(abs(gains), 1e-3, 1e3))).round(3).tolist(),
        "phase_deg": np.angle(gains, deg=True).round(2).tolist(),
        "dead_elements": np.flatnonzero(is_dead).tolist(),
        "weak_elements": np.flatnonzero(is_weak & ~is_dead).tolist(),
    }


def error_warnings(errors: dict[str, Any]) -> list[RunWarning]:
    found = {"dead-elements": errors["dead_elements"], "weak-elements": errors["weak_elements"]}
    return [RunWarning(code, elements=", ".join(map(str, which))) for code, which in found.items() if which]
