"""Whether the readings point outside the region, where no search looked.

A search for a receiver that is not in its region ends on a sidelobe or a ripple, and that can look like
a clean result.
"""

import numpy as np

from nfhil.inference.outcome import Assumptions
from nfhil.model.grid import lattice, shape_of
from nfhil.model.types import Complexes, Reals

_MOST_WEIGHTS = 1 << 19  # points x elements, for each of the two sets of points
_POINTS_PER_BEAMWIDTH = np.array([5, 5, 3])
_NEARBY_BEAMWIDTHS = 8


def better_place_outside(task: Assumptions, point: Reals, weights: Complexes, powers: Reals) -> Reals | None:
    """A point (3,) outside the region that explains the powers far better than `point`, if there is one."""
    amplitudes, region = np.sqrt(powers / max(powers.max(), 1e-300)), task.region
    steerable = task.array.geometry.resolving_power * [1, 1, 0] > 0
    visible = np.where(steerable, -1, region.low), np.where(steerable, 1, region.high)
    reach = _NEARBY_BEAMWIDTHS / np.maximum(task.array.geometry.resolving_power, 1e-9) * steerable
    low, high = np.maximum(point - reach, visible[0]), np.minimum(point + reach, visible[1])
    low[2], high[2] = region.high[2], 4 * region.high[2]
    (own_misfit,), _ = _fit(task, point[None], weights, amplitudes)
    if own_misfit < 0.02:
        return None
    points = np.vstack([_outside(task, *visible), _outside(task, low, high)])
    misfits, matched_powers = _fit(task, points, weights, amplitudes)
    misfits[matched_powers < 2] = np.inf  # a beam focused there would have to beat all that was read
    return points[misfits.argmin()] if misfits.min() < 0.5 * own_misfit else None


def _outside(task: Assumptions, low: Reals, high: Reals) -> Reals:
    region = task.region
    counts = (high - low) * task.array.geometry.resolving_power * _POINTS_PER_BEAMWIDTH
    while True:
        if np.prod(shape_of(counts)) <= _MOST_WEIGHTS:
            points = low + lattice(shape_of(counts)) * (high - low)
            points = points[((points < region.low) | (points > region.high)).any(axis=1)]
            if len(points) * task.array.elements <= _MOST_WEIGHTS:
                return points
        counts = counts / 1.25


def _fit(task: Assumptions, points: Reals, weights: Complexes, amplitudes: Reals) -> tuple[Reals, Reals]:
    """For each point, the share of the amplitudes' variance left by a line fit, and the matched power."""
    patterns = np.sqrt(task.array.gain(weights, points))
    patterns -= patterns.mean(axis=1, keepdims=True)
    spread = np.maximum((patterns**2).sum(axis=1), 1e-20)
    slopes = np.maximum(patterns @ amplitudes, 0) / spread
    return 1 - slopes**2 * spread / max(len(amplitudes) * amplitudes.var(), 1e-20), slopes**2
