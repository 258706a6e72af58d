"""How much of the channel a fitted path leaves out: reflections, element errors, a wrong model.

That residual part is taken as random across the elements. Like noise, it then adds to every reading. Unlike
noise it adds the same to beams that are alike, so the probes near the peak tell the two apart.
"""

import math
from typing import NamedTuple

import numpy as np

from nfhil.inference.evidence import Readings
from nfhil.inference.path_fit import Path, independent_shares
from nfhil.model.types import Complexes, Reals

_SHARES = np.geomspace(0.01, 100, 41)[:, None]  # residual power over the path's
_NOISES = np.geomspace(1e-3, 300, 37)  # over the path's mean sidelobe
_FLOORS = (0.0, 0.6, 0.95)  # of the weakest reading: noise that a long average has left with no scatter
_JITTER = 0.015  # of any amplitude, from gain drift and uneven shifter states
_STRONG = 3.0  # a field with this many times the unexplained power responds to it linearly
_MOST_STRONG = 200
_REPEATS = 3  # degrees of freedom granted to a spread that was measured apart


class ResidualPower(NamedTuple):
    shares: Reals  # residual power over the path's
    probabilities: Reals

    def probability_above(self, share: float) -> float:
        return float(self.probabilities[self.shares > share].sum())

    def quantile(self, probability: float) -> float:
        return float(np.interp(probability, np.cumsum(self.probabilities), self.shares))


def residual_power(
    path: Path, readings: Readings, noise_power: float | None, spread: float | None = None
) -> ResidualPower:
    """`spread` is that of one beam's amplitude when it is read again, if known.

    Both are on the rig's scale.
    """
    sidelobe = max(path.amplitude**2, 1e-12) / len(path.channel)
    residuals, noises = _SHARES * sidelobe, _NOISES * sidelobe
    score = np.zeros((len(residuals), len(noises)))
    if noise_power is not None:
        # The stated noise scatters in full in one sample, and less in an average.
        noises = noise_power / readings.scale * np.geomspace(1e-3, 1, len(noises))
        score[:, -1] += math.log(len(noises))
    if spread is not None:
        variance = noises / 2 + _JITTER**2 / 4
        score -= _REPEATS / 2 * (spread**2 / readings.scale / variance + np.log(variance))
    for group in readings.repeats():
        # As in `Noise.moments`, a beam that reads only noise scatters less.
        variance = noises / 2 * (1 - 0.55 * np.minimum(noises / (np.mean(group**2) + 1e-30), 1))
        variance += (_JITTER * group.mean()) ** 2
        score -= (len(group) * group.var() / variance + (len(group) - 1) * np.log(variance)) / 2
    fields = readings.weights @ path.channel + path.direct
    residual = readings.amplitudes - abs(fields)
    is_strong = abs(fields) ** 2 > _STRONG * 2 * np.mean(residual**2)
    strong = np.flatnonzero(is_strong)
    strong = strong[:: len(strong) // _MOST_STRONG + 1]
    score += _strong_score(
        path, readings.weights[strong], fields[strong], residual[strong], strong, residuals, noises
    )
    weights, powers = readings.weights[~is_strong], readings.amplitudes[~is_strong] ** 2
    if len(powers):
        variances = residuals * np.mean(abs(weights) ** 2) * weights.shape[1] + noises
        score += _weak_score(abs(fields[~is_strong]), powers, independent_shares(weights), variances)
    probabilities = np.exp(score - score.max()).sum(axis=1)
    return ResidualPower(_SHARES.ravel(), probabilities / probabilities.sum())


def _strong_score(
    path: Path,
    weights: Complexes,
    fields: Complexes,
    residual: Reals,
    rows: np.ndarray,
    residuals: Reals,
    noises: Reals,
) -> Reals | float:
    """Their residuals are Gaussian. What the path's own parameters could absorb is left out."""
    absorbed = path.leeway[rows]
    if len(rows) < 2:
        return 0.0
    basis, singular_values, _ = np.linalg.svd(absorbed)
    basis = basis[:, int((singular_values > 0.3 * math.sqrt(path.misfit)).sum()) :]
    along = weights * (fields.conj() / abs(fields))[:, None]
    shared, modes = np.linalg.eigh(basis.T @ (along @ along.conj().T).real @ basis)
    modes = basis @ modes
    jitter = _JITTER**2 * abs(fields) ** 2 @ modes**2
    variance = (residuals[..., None] * np.maximum(shared, 0) + noises[:, None]) / 2 + jitter
    return -0.5 * ((residual @ modes) ** 2 / variance + np.log(variance)).sum(axis=-1)


def _weak_score(path_amplitudes: Reals, powers: Reals, counts: Reals, variances: Reals) -> Reals:
    """Their powers are Rician. The score depends on the variance alone, so it is tabulated."""
    table = np.geomspace(variances.min(), variances.max(), 60)[:, None]
    scores = []
    for floor in _FLOORS:
        amplitudes = np.sqrt(powers - floor * powers.min())
        x = 2 * amplitudes * path_amplitudes / table
        log_i0_less_x = np.where(
            x < 3, np.log(np.i0(np.minimum(x, 3))) - x, -0.5 * np.log(2 * np.pi * np.maximum(x, 3) - 1.6)
        )
        scores.append((log_i0_less_x - (amplitudes - path_amplitudes) ** 2 / table - np.log(table)) @ counts)
    return np.interp(np.log(variances), np.log(table.ravel()), np.logaddexp.reduce(scores))
