"""Phase retrieval: the channel that explains a set of amplitudes |A x|."""

from dataclasses import dataclass

import numpy as np

from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.noise import Noise
from nfhil.model.types import Complexes, Reals

_SHAKE_RAD = 1.1  # as wide as leaves the unshaken part strong enough to act as a phase reference


@dataclass(frozen=True)
class ChannelFit:
    channel: Complexes  # (N,)
    variance: Reals  # (N,), of each entry
    noise: Noise

    def amplitudes(self, sensing: Complexes) -> Reals:
        return np.sqrt(abs(sensing @ self.channel) ** 2 + self.noise.floor)


def refit(sensing: Complexes, amplitudes: Reals, fit: ChannelFit, prior_variance: Reals) -> ChannelFit:
    """One Gauss-Newton step on the channel and the noise, under a zero-mean prior; `sensing` is (M, N)."""
    size = len(fit.channel)
    field = sensing @ fit.channel
    predicted = np.sqrt(abs(field) ** 2 + fit.noise.floor + 1e-30)
    along = sensing * (field.conj() / predicted)[:, None]
    jacobian = np.column_stack([along.real, -along.imag, 0.5 / predicted])
    unknowns = np.concatenate([fit.channel.real, fit.channel.imag, [fit.noise.floor]])
    floor_variance = (np.mean(amplitudes**2) + 1e-30) ** 2
    precision = 1 / np.concatenate([prior_variance / 2, prior_variance / 2, [floor_variance]])
    # Never surer than a thousandth of the signal, or noiseless readings would make this singular.
    spread = max(fit.noise.spread, 1e-3 * float(np.sqrt(np.mean(amplitudes**2))), 1e-15)
    normal = jacobian.T @ jacobian / spread**2 + np.diag(precision)
    scale = 1 / np.sqrt(np.diag(normal))
    covariance = np.linalg.inv(normal * scale * scale[:, None] + 1e-10 * np.eye(len(scale)))
    covariance *= scale * scale[:, None]
    residual = amplitudes - predicted
    step = covariance @ (jacobian.T @ residual / spread**2 - precision * unknowns)
    unknowns += step
    variance = np.diag(covariance)
    freedom = max(len(amplitudes) - float((1 - variance * precision).sum()), len(amplitudes) / 10)
    spread = float(np.sqrt(((residual - jacobian @ step) ** 2).sum() / freedom))
    return ChannelFit(
        unknowns[:size] + 1j * unknowns[size:-1],
        variance[:size] + variance[size:-1],
        Noise(max(float(unknowns[-1]), 0), spread),
    )


def retrieve(sensing: Complexes, amplitudes: Reals, rng: np.random.Generator) -> Complexes:
    """A channel from random patterns alone: alternating projections from spectral and random starts."""
    relative = amplitudes**2 / max(float(np.mean(amplitudes**2)), 1e-300)
    emphasis = (relative - 1) / (relative + np.sqrt(len(sensing) / sensing.shape[1]) - 1 + 1e-3)
    _, vectors = np.linalg.eigh((sensing.conj().T * emphasis) @ sensing)
    first, second = vectors[:, -1], vectors[:, -2]
    scattered = np.exp(2j * np.pi * rng.random((sensing.shape[1], 4)))
    # Real patterns (one bit) leave the real and the imaginary part in two eigenvectors.
    channels = np.column_stack([first, first + 1j * second, np.ones(len(first)), scattered])
    inverse = np.linalg.pinv(sensing)
    for _ in range(150):
        field = sensing @ channels
        channels = inverse @ (field * (amplitudes[:, None] / np.maximum(abs(field), 1e-30)))
    return channels[:, ((abs(sensing @ channels) - amplitudes[:, None]) ** 2).sum(axis=0).argmin()]


def shaken_targets(array: FrontEnd, channel: Complexes, count: int, rng: np.random.Generator) -> Complexes:
    """Copies (count, N) of the beam matched to `channel`, each phase thrown ahead or back at random."""
    shape = (count, array.elements)
    throw = rng.choice([-1, 1], shape) * _SHAKE_RAD + rng.normal(0, 0.3, shape)
    return np.exp(1j * (throw - np.angle(channel)))
