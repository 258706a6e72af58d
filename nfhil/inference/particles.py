"""A particle filter over a moving receiver: its place and velocity, the level, and whether its path is
blocked.

Each particle has a place, a velocity, and a process noise that says how fast that velocity may change. The
level is a small Kalman filter inside each, and so is the probability of a blockage, so neither needs
particles of its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from nfhil.inference.likelihood import DEGREES_OF_FREEDOM, log_likelihood
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Assumptions
from nfhil.inference.samples import Samples, stratified_sample
from nfhil.model.types import Complexes, Reals

_PROCESS_NOISE = (0.02, 2.0)  # how far the velocity wanders in one second, in m/s
_PROCESS_NOISE_WANDER = 0.8  # in its logarithm, in one second
_LEVEL_WANDER = 0.12  # of the amplitude, likewise
_PHASE_RATE_WANDER = 25.0  # of a direct path's phase rate, in rad/s
_BLOCKS_PER_S, _CLEARS_PER_S = 0.3, 2.0
_BLOCKED_SHARE = 0.15  # of the amplitude: about what passes an obstacle
_MODEL_ERROR = 0.015  # of the peak amplitude
_JITTER = 0.15  # of the distance between two particles
_MOST_JITTER = 1.5  # that distance counts as at most so many beamwidths


@dataclass
class Particles(Samples):
    points: Reals  # (P, 3)
    velocities: Reals  # (P, 3), in coordinates a second
    process_noise: Reals
    amplitude: Reals  # the amplitude of a matched beam
    amplitude_variance: Reals
    blocked: Reals  # the probability
    phase: Reals  # the phase of a surface's direct path, and its rate
    phase_rate: Reals


class ParticleFilter:
    def __init__(
        self, task: Assumptions, rng: np.random.Generator, noise: Noise, direct: float, time_s: float
    ) -> None:
        """`direct` is the amplitude of a surface's direct path."""
        array, region = task.array, task.region
        self._array, self._rng, self.noise, self.direct, self.time_s = array, rng, noise, direct, time_s
        self.resolving = array.geometry.resolving_power * (region.high > region.low)
        # It follows a little way out of the region, since a receiver does not stop at a line.
        margin = np.minimum(0.15 * (region.high - region.low), [0.15, 0.15, region.low[2] / 5])
        nearer = np.array([0, 0, 0.3]) * (margin > 0)
        self._low = np.maximum(region.low - margin, [-1, -1, 0])
        self._high = np.minimum(region.high * (1 + nearer) + margin, [1, 1, np.inf])
        self.count = int(np.clip((1 << 17) // array.elements, 600, 1200))
        self.misfit = 0.0  # the recent squared surprise, beyond what the variance of the motion accounts for
        self.cloud: Particles
        self.weights = np.zeros(0)

    def scatter(self, points: Reals, velocities: Reals, amplitudes: Reals, share: float) -> None:
        """Add particles, which together take `share` of the belief."""
        count, rng = len(points), self._rng
        process_noise = np.exp(rng.uniform(math.log(_PROCESS_NOISE[0]), math.log(_PROCESS_NOISE[1]), count))
        blocked = np.full(count, self.mean(self.cloud.blocked) if share < 1 else 0.0)
        phase = rng.uniform(0, 2 * np.pi, count)
        phase_rate = rng.normal(0, _PHASE_RATE_WANDER, count) * rng.random(count) ** 2
        level = amplitudes, (0.2 * amplitudes) ** 2
        fresh = Particles(self._inside(points), velocities, process_noise, *level, blocked, phase, phase_rate)
        weights = np.full(count, share / count)
        self.cloud = fresh if share == 1 else self.cloud.joined(fresh)
        self.weights = weights if share == 1 else np.append(self.weights * (1 - share), weights)

    def update(self, beam: Complexes, measured: float, time_s: float, blur: float = 0.0) -> float:
        """Take one reading. Gives its distance from what was expected with a clear path.

        `blur` is a further share of error, for when particles lie too far apart to follow a beam's ripple.
        """
        self._advance(max(time_s - self.time_s, 0))
        cloud, self.time_s = self.cloud, max(time_s, self.time_s)
        shape = self._array.response(cloud.points) @ beam.astype(np.complex64) / self._array.elements**0.5
        field = cloud.amplitude * shape + self.direct * np.exp(1j * cloud.phase)
        expected = np.sqrt(abs(field) ** 2 + self.noise.floor + 1e-20)
        slope = (shape * field.conj()).real / expected
        model_error = (_MODEL_ERROR * cloud.amplitude) ** 2 * (abs(shape) + 0.1)
        error = model_error + slope**2 * cloud.amplitude_variance
        error += blur**2 * (abs(cloud.amplitude * shape) ** 2 + cloud.amplitude**2 / self._array.elements)
        miss, variance = measured - expected, self.noise.spread**2 + error
        if_clear = (1 - cloud.blocked) * np.exp(log_likelihood(measured, abs(field) ** 2, self.noise, error))
        leak = _BLOCKED_SHARE**2 * (abs(field) ** 2 + cloud.amplitude**2 / self._array.elements)
        if_blocked = cloud.blocked * np.exp(log_likelihood(measured, 0 * leak, self.noise, leak))
        surprise = measured - self.mean(expected)
        excess = min(surprise**2, self.amplitude**2 / 16) - 2 * self.deviation(expected) ** 2
        self.misfit += 0.02 * (float(excess) * (not blur) - self.misfit)
        likelihood = if_clear + if_blocked + 1e-300
        cloud.blocked = if_blocked / likelihood
        trust = (
            (1 - cloud.blocked) * cloud.amplitude_variance * slope / (variance + miss**2 / DEGREES_OF_FREEDOM)
        )
        cloud.amplitude = np.maximum(cloud.amplitude + trust * miss, 0.2 * cloud.amplitude)
        cloud.amplitude_variance *= 1 - trust * slope
        self.weights = self.weights * likelihood / (self.weights @ likelihood)
        return surprise

    @property
    def amplitude(self) -> float:
        """That of a matched beam."""
        return float(self.mean(self.cloud.amplitude))

    def ahead(self, time_s: float) -> Reals:
        """Where each particle will be, shape (P, 3)."""
        return self._inside(self.cloud.points + self.cloud.velocities * (time_s - self.time_s))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.weights @ values

    def deviation(self, values: Reals) -> Reals:
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    def bulk(self, points: Reals) -> tuple[Reals, Reals]:
        """The middle and the deviation of most of the belief, each (3,). A few far guesses move neither."""
        order = np.argsort(points, axis=0)
        marks = np.cumsum(self.weights[order], axis=0)
        low, middle, high = (
            points[order[(marks < share).sum(axis=0), range(3)], range(3)] for share in (0.1, 0.5, 0.9)
        )
        return middle, (high - low) / 2.56

    def draw(self) -> int:
        return int(stratified_sample(self.weights, 1, self._rng)[0])

    def per_metre(self, points: Reals) -> Reals:
        """How far each coordinate moves when the receiver moves one metre along it; 0 if it cannot matter."""
        near = points[..., 2:]
        rates = np.concatenate([near * np.sqrt(1.01 - points[..., :2] ** 2), near**2], axis=-1)
        return rates * (self.resolving > 0)

    def _advance(self, seconds: float) -> None:
        cloud, root, count = self.cloud, math.sqrt(seconds), len(self.weights)
        draws = self._rng.standard_normal((count, 5))
        kicks = draws[:, :3] * self.per_metre(cloud.points) * (cloud.process_noise * root)[:, None]
        unbounded = cloud.points + (cloud.velocities + kicks / 2) * seconds
        cloud.points = self._inside(unbounded)
        cloud.velocities = (cloud.velocities + kicks) * (unbounded == cloud.points)
        wander = np.exp(_PROCESS_NOISE_WANDER * root * draws[:, 3])
        cloud.process_noise = np.clip(cloud.process_noise * wander, *_PROCESS_NOISE)
        cloud.amplitude_variance += (_LEVEL_WANDER * cloud.amplitude) ** 2 * seconds
        rate = _BLOCKS_PER_S + _CLEARS_PER_S
        cloud.blocked += (_BLOCKS_PER_S / rate - cloud.blocked) * (1 - math.exp(-rate * seconds))
        if self.direct:
            cloud.phase_rate += _PHASE_RATE_WANDER * root * draws[:, 4] * np.sqrt(cloud.process_noise)
            cloud.phase += cloud.phase_rate * seconds

    def resample(self) -> None:
        """Resample, if need be. Copies are moved a little apart, or a clear signal would leave only one."""
        if len(self.weights) == self.count and 1 / (self.weights @ self.weights) > self.count / 2:
            return
        cloud = self.cloud.take(stratified_sample(self.weights, self.count, self._rng))
        self.cloud, self.weights = cloud, np.full(self.count, 1 / self.count)
        state = np.hstack([cloud.points, cloud.velocities])
        apart = state[self._rng.permutation(self.count)] - state[self._rng.permutation(self.count)]
        beamwidths = (abs(apart[:, :3]) * self.resolving).max(axis=1, keepdims=True)
        apart *= _JITTER / np.maximum(beamwidths / _MOST_JITTER, 1)
        cloud.points = self._inside(cloud.points + apart[:, :3])
        cloud.velocities += apart[:, 3:]

    def can_reach(self, point: Reals) -> bool:
        return bool((abs(point - self._inside(point)) * self.resolving).max() < 0.5)

    def _inside(self, points: Reals) -> Reals:
        return np.clip(points, self._low, self._high)
