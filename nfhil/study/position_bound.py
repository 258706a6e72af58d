"""The Cramer-Rao bound on a receiver's position, for the beams that a search played.

A reading's amplitude is Rician about A = |a row(point) @ w + c|. Its Fisher information is
2 eta(A^2 / noise) / noise times the outer product of A's gradient, where eta rises from 0 to 1 with the SNR.
The path's amplitude and any direct path are unknown too. The region counts as a prior, as in the Van Trees
bound, so a range that no beam resolves has the region's own spread.
"""

from functools import cache

import numpy as np
from scipy.special import i0e, i1e

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.outcome import Estimate
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Reals
from nfhil.sim.channel import Channel

_NUDGE_BEAMWIDTHS = 0.05
_AMPLITUDES = np.linspace(0, 12, 121)  # over the noise's


@cache
def _efficiencies() -> Reals:
    """eta at each of `_AMPLITUDES`: the mean square of the Rician score, by quadrature."""
    true, (read, step) = _AMPLITUDES[:, None], np.linspace(0, 18, 901, retstep=True)
    bessel = 2 * true * read
    density = 2 * read * np.exp(-((read - true) ** 2)) * i0e(bessel)
    return 2 * step * (density * (read * i1e(bessel) / i0e(bessel) - true) ** 2).sum(axis=1)


class PositionBound:
    """For one user, and that user's line of sight."""

    def __init__(self, array: FrontEnd, region: Region, channel: Channel) -> None:
        self._channel, self._beamwidth = channel, array.geometry.beamwidth
        nudges = np.diag(_NUDGE_BEAMWIDTHS * self._beamwidth)
        points = channel.position.point + np.vstack([np.zeros(3), nudges, -nudges])
        rows = unit_norm(array.response(np.clip(points, [-1, -1, -np.inf], [1, 1, np.inf])))
        rows = rows * np.vdot(rows[0], channel.row)
        self._columns = np.vstack([rows[:1], (rows[1:4] - rows[4:]) / (2 * _NUDGE_BEAMWIDTHS)]).T.astype(
            complex
        )
        spans = np.maximum(region.beamwidths(array.geometry), 1e-6)
        direct_prior = 1e-9 if array.geometry.direct_paths else 1e18
        self._information = np.diag([1e-9, *12 / spans**2, *[direct_prior / channel.noise_power] * 2])

    def add(self, weights: Complexes) -> None:
        """Count one reading of each of the weights (B, N)."""
        changes, noise_power = weights @ self._columns, self._channel.noise_power
        fields = changes[:, 0] + self._channel.constant
        changes = np.column_stack([changes, np.full((len(fields), 2), [1, 1j])])
        gradients = (changes * np.exp(-1j * np.angle(fields))[:, None]).real
        efficiency = np.interp(abs(fields) / noise_power**0.5, _AMPLITUDES, _efficiencies())
        self._information += 2 / noise_power * (gradients.T * efficiency) @ gradients

    def deviations(self) -> tuple[float, float]:
        """The least RMS errors in azimuth, in degrees, and in range, in metres."""
        scale = np.sqrt(np.diag(self._information))
        variances = np.diag(np.linalg.pinv(self._information / np.outer(scale, scale))) / scale**2
        bound = Estimate.around(self._channel.position.point, np.sqrt(variances[1:4]) * self._beamwidth)
        return bound.angle_std_deg or 0.0, bound.range_std_m or 0.0
