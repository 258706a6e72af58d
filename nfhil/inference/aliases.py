"""Places that no reading tells apart: grating lobes, and the mirror image that one-bit phases give."""

import numpy as np

from nfhil.inference.outcome import Assumptions
from nfhil.model.types import Complexes, Reals


def alias_of(task: Assumptions, point: Reals, weights: Complexes) -> Reals | None:
    """Another point (3,) of the region where the probes `weights` would have read nearly the same."""
    geometry = task.array.geometry
    rows, columns = geometry.wavelength_m / np.array(geometry.spacing_m)
    shifts = np.array([[columns, 0, 0], [-columns, 0, 0], [0, rows, 0], [0, -rows, 0]])
    twins = np.vstack([point + shifts, point * [-1, -1, 1]])
    inside = ((twins >= task.region.low) & (twins <= task.region.high)).all(axis=1)
    twins = twins[inside & ((abs(twins - point) * geometry.resolving_power).max(axis=1) > 1)]
    own, *others = np.sqrt(task.array.gain(weights, np.vstack([point, twins])))
    alike = (np.linalg.norm(pattern - own) < 0.2 * np.linalg.norm(own) for pattern in others)
    return next((twin for twin, is_alike in zip(twins, alike, strict=True) if is_alike), None)
