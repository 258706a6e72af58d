"""What a finished run's readings say of its receiver's channel, and how surely.

The model is one path, free to move a little, plus a diffuse part that is independent at each element.
The readings decide how strong that is. So the same fit serves twenty readings of a calibrated array, and
thousands of an array whose element phases are unknown.
"""

from dataclasses import dataclass, field

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.noise import Noise
from nfhil.inference.phase_retrieval import ChannelFit, refit
from nfhil.model.types import Complexes, Reals

_STEPS = 12
_SHIFT_VARIANCE = 0.1  # of the path's power: a position that is off by about a sixth of a beamwidth
_LEAST_SPREAD = 1e-4  # of the strongest amplitude
_NEGLIGIBLE = 1e-4  # of the largest singular value


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """The field of weights w is `row @ w + direct_path`, on a scale where the mean element has power 1."""

    row: Complexes  # (N,)
    direct_path: complex = 0
    # Independent errors of the path and the direct path, each of one deviation
    errors: list[tuple[Complexes, complex]] = field(default_factory=list)
    diffuse_variance: float = 0.0  # of each element

    def variance(self, weights: Complexes) -> float:
        """Of the field of weights (N,): the power that is to be expected in a null."""
        diffuse = self.diffuse_variance * np.vdot(weights, weights).real
        return float(diffuse + sum(abs(row @ weights + direct) ** 2 for row, direct in self.errors))


def estimate_channel(
    array: FrontEnd, weights: Complexes, powers: Reals, beam: Complexes, point: Reals | None
) -> ChannelEstimate:
    """From weights (M, N) and their powers (M,). The run's `point` is that of the path.

    Its final `beam` (N,) is only a start. It came from the same readings, so it is no evidence of its own.
    """
    amplitudes = np.sqrt(powers / max(float(powers.max()), 1e-300))
    path = unit_norm(array.response(np.zeros(3) if point is None else point).astype(complex))
    basis, path_size = _basis(array, path, weights)
    sensing, direct_paths = array.geometry.sensing(weights @ basis), array.geometry.direct_paths
    starts = []
    for shape in (path, unit_norm(beam.conj())):
        level, direct_path = _level(weights @ shape, amplitudes, bool(direct_paths))
        starts.append(np.append(basis.conj().T @ (level * shape), [direct_path] * direct_paths))
    start = min(starts, key=lambda unknowns: np.var(abs(sensing @ unknowns) - amplitudes))
    size = basis.shape[1]
    is_diffuse = (path_size <= np.arange(len(start))) & (np.arange(len(start)) < size)
    fit, prior, unseen_variance = _fit(sensing, amplitudes, start, is_diffuse, path_size)

    covariance, is_diffuse_part = _covariance(sensing, fit, prior), np.tile(is_diffuse, 2)
    unseen = (array.elements - size) * unseen_variance
    diffuse = float(np.diag(covariance)[is_diffuse_part].sum() + unseen) / array.elements
    variances, vectors = np.linalg.eigh(covariance[np.ix_(~is_diffuse_part, ~is_diffuse_part)])
    real, imaginary = np.split(vectors * np.sqrt(variances.clip(0)), 2)
    row = basis @ fit.channel[:size]
    scale = max(float(np.mean(abs(row) ** 2)) + diffuse, 1e-300) ** 0.5
    errors = [
        (basis[:, :path_size] @ error[:path_size], complex(error[path_size:].sum()))
        for error in (real + 1j * imaginary).T / scale
    ]
    return ChannelEstimate(row / scale, complex(fit.channel[size:].sum()) / scale, errors, diffuse / scale**2)


def _basis(array: FrontEnd, path: Complexes, weights: Complexes) -> tuple[Complexes, int]:
    """Orthonormal columns: the path, its changes with position, then all else that the weights sensed.

    Also gives how many belong to the path.
    """
    shifts = _span((path * array.geometry.phase_slopes).T, beside=path[:, None])
    own = np.column_stack([path, shifts])
    return np.column_stack([own, _span(weights.conj().T, beside=own)]), own.shape[1]


def _span(columns: Complexes, beside: Complexes) -> Complexes:
    """An orthonormal basis of what `columns` add to the orthonormal columns `beside`."""
    columns = unit_norm(columns.T).T
    vectors, sizes, _ = np.linalg.svd(columns - beside @ (beside.conj().T @ columns), full_matrices=False)
    return vectors[:, sizes > _NEGLIGIBLE * max(sizes.max(), 1)]


def _level(fields: Complexes, amplitudes: Reals, has_direct_path: bool) -> tuple[float, complex]:
    """The g and c that best fit |g f + c|^2 = g^2 |f|^2 + 2 g Re(f c*) + |c|^2, which is linear in f."""
    if not has_direct_path:
        return float(abs(fields) @ amplitudes / max(np.vdot(fields, fields).real, 1e-300)), 0
    terms = np.column_stack([abs(fields) ** 2, 2 * fields.real, 2 * fields.imag, np.ones(len(fields))])
    power, real, imaginary, _ = np.linalg.lstsq(terms, amplitudes**2)[0]
    size = max(float(power), 1e-4) ** 0.5
    return size, complex(real, imaginary) / size


def _fit(
    sensing: Complexes, amplitudes: Reals, start: Complexes, is_diffuse: np.ndarray, path_size: int
) -> tuple[ChannelFit, Reals, float]:
    """The fit, each unknown's prior variance, and that of the diffuse part.

    The last is learnt by MacKay's update of the evidence. One made-up observation at the noise's level keeps
    it from vanishing where the readings could not have shown it.
    """
    spread = float(np.std(abs(sensing @ start) - amplitudes)) + 1e-6
    fit = ChannelFit(start, np.zeros(len(start)), Noise(spread**2, spread))
    path_prior = (float(np.vdot(start, start).real) + 1e-12) * ~is_diffuse
    path_prior[1:path_size] *= _SHIFT_VARIANCE
    variance = float(np.sum(abs(start[is_diffuse]) ** 2)) / len(start) + 2 * spread**2
    for _ in range(_STEPS):
        fit = refit(sensing, amplitudes, fit, path_prior + variance)
        determined = np.clip(1 - fit.variance[is_diffuse] / variance, 0, 1).sum()
        variance = (np.sum(abs(fit.channel[is_diffuse]) ** 2) + 2 * fit.noise.spread**2) / (determined + 1)
    return fit, path_prior + variance, variance


def _covariance(sensing: Complexes, fit: ChannelFit, prior: Reals) -> Reals:
    """Laplace's approximation, for the unknowns' real parts and then their imaginary parts."""
    along = sensing * ((sensing @ fit.channel).conj() / (fit.amplitudes(sensing) + 1e-15))[:, None]
    deviations = np.tile(np.sqrt(prior / 2), 2)  # as units, they make the prior the identity
    jacobian = np.column_stack([along.real, -along.imag]) * deviations / max(fit.noise.spread, _LEAST_SPREAD)
    covariance = np.linalg.inv(np.eye(len(deviations)) + jacobian.T @ jacobian)
    # Power cannot tell the common phase. So that keeps its prior's variance, which harms no beam.
    common_phase = unit_norm(np.append(-fit.channel.imag, fit.channel.real) / deviations)
    return (covariance - np.outer(common_phase, common_phase).real) * np.outer(deviations, deviations)
