"""A particle filter over a moving receiver: its place and velocity, the level, and whether its path is
blocked.

Each particle has a place, a velocity, and a process noise that says how fast that velocity may change. The
level is a small Kalman filter inside each, and so is the probability of a blockage, so neither needs
particles of its own.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.noise import Noise
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Integers, Reals

_PROCESS_NOISE = (0.02, 2.0)  # how far the velocity wanders in one second, in m/s
_PROCESS_NOISE_WANDER = 0.8  # in its logarithm, in one second
_LEVEL_WANDER = 0.12  # of the amplitude, likewise
_PHASE_RATE_WANDER = 25.0  # of a direct path's phase rate, in rad/s
_BLOCKS_PER_S, _CLEARS_PER_S = 0.3, 2.0
_BLOCKED_SHARE = 0.15  # of the amplitude: about what passes an obstacle
_MODEL_ERROR = 0.015  # of the peak amplitude
_JITTER, _MOST_JITTER = (
    0.15,
    1.5,
)  # of the distance between two particles, taken as at most so many beamwidths
_TAIL = 8  # Student's degrees of freedom, so that one glitch does not empty the cloud


@dataclass
class Particles:
    points: Reals  # (P, 3)
    velocities: Reals  # (P, 3), in coordinates a second
    process_noise: Reals
    amplitude: Reals  # the amplitude of a matched beam
    amplitude_variance: Reals
    blocked: Reals  # the probability
    phase: Reals  # the phase of a surface's direct path, and its rate
    phase_rate: Reals

    def take(self, which: Integers) -> "Particles":
        return Particles(*(getattr(self, column.name)[which] for column in fields(self)))

    def joined(self, other: "Particles") -> "Particles":
        return Particles(
            *(np.concatenate([getattr(self, c.name), getattr(other, c.name)]) for c in fields(self))
        )


class ParticleFilter:
    def __init__(
        self,
        array: FrontEnd,
        region: Region,
        rng: np.random.Generator,
        noise: Noise,
        direct: float,
        time_s: float,
    ) -> None:
        """`direct` is the amplitude of a surface's direct path."""
        self._array, self._rng, self.noise, self.direct, self.time_s = array, rng, noise, direct, time_s
        self.resolving = array.geometry.resolving_power * (region.high > region.low)
        # It follows a little way out of the region, since a receiver does not stop at a line.
        margin = np.minimum(0.15 * (region.high - region.low), [0.15, 0.15, region.low[2] / 5])
        self._low = np.maximum(region.low - margin, [-1, -1, 0])
        self._high = np.minimum(
            region.high + margin + region.high * [0, 0, 0.3] * (margin > 0), [1, 1, np.inf]
        )
        self.count = int(np.clip((1 << 17) // array.elements, 600, 1200))
        self.misfit = 0.0  # the recent squared surprise, beyond what the variance of the motion accounts for
        self.cloud: Particles
        self.weights = np.zeros(0)

    def scatter(self, points: Reals, velocities: Reals, path_amplitudes: Reals, share: float) -> None:
        """Add particles, which together take `share` of the belief."""
        count, rng = len(points), self._rng
        process_noise = np.exp(rng.uniform(math.log(_PROCESS_NOISE[0]), math.log(_PROCESS_NOISE[1]), count))
        blocked = np.full(count, self.mean(self.cloud.blocked) if share < 1 else 0.0)
        phase, phase_rate = (
            rng.uniform(0, 2 * np.pi, count),
            rng.normal(0, _PHASE_RATE_WANDER, count) * rng.random(count) ** 2,
        )
        fresh = Particles(
            self._inside(points),
            velocities,
            process_noise,
            path_amplitudes,
            (0.2 * path_amplitudes) ** 2,
            blocked,
            phase,
            phase_rate,
        )
        self.cloud = fresh if share == 1 else self.cloud.joined(fresh)
        self.weights = np.append(
            self.weights * (1 - share) if share < 1 else [], np.full(count, share / count)
        )

    def update(self, beam: Complexes, measured: float, time_s: float, blur: float = 0.0) -> float:
        """Take one reading. Gives its distance from what was expected with a clear path.

        `blur` is a further share of error, for when particles lie too far apart to follow a beam's ripple.
        """
        self._advance(max(time_s - self.time_s, 0))
        cloud, self.time_s = self.cloud, max(time_s, self.time_s)
        shape = self._array.response(cloud.points) @ beam.astype(np.complex64) / self._array.elements**0.5
        field = (
            cloud.amplitude * shape + self.direct * np.exp(1j * cloud.phase)
            if self.direct
            else cloud.amplitude * shape
        )
        expected = np.sqrt(abs(field) ** 2 + self.noise.floor + 1e-20)
        slope = (shape * field.conj()).real / expected
        variance = (
            self.noise.spread**2
            + (_MODEL_ERROR * cloud.amplitude) ** 2 * (abs(shape) + 0.1)
            + slope**2 * cloud.amplitude_variance
        )
        variance += blur**2 * (abs(cloud.amplitude * shape) ** 2 + cloud.amplitude**2 / self._array.elements)
        miss = measured - expected
        if_clear = (1 - cloud.blocked) * _student(miss, variance)
        leak = _BLOCKED_SHARE**2 * (abs(field) ** 2 + cloud.amplitude**2 / self._array.elements)
        if_blocked = cloud.blocked * _student(
            measured - math.sqrt(self.noise.floor), self.noise.spread**2 + leak
        )
        surprise = measured - self.mean(expected)
        excess = min(surprise**2, self.mean(cloud.amplitude) ** 2 / 16) - 2 * self.deviation(expected) ** 2
        self.misfit += 0.02 * (float(excess) * (not blur) - self.misfit)
        likelihood = if_clear + if_blocked + 1e-300
        cloud.blocked = if_blocked / likelihood
        trust = (1 - cloud.blocked) * cloud.amplitude_variance * slope / (variance + miss**2 / _TAIL)
        cloud.amplitude = np.maximum(cloud.amplitude + trust * miss, 0.2 * cloud.amplitude)
        cloud.amplitude_variance *= 1 - trust * slope
        self.weights = self.weights * likelihood / (self.weights @ likelihood)
        return surprise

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
        return min(int(np.searchsorted(np.cumsum(self.weights), self._rng.random())), len(self.weights) - 1)

    def per_metre(self, points: Reals) -> Reals:
        """How far each coordinate moves when the receiver moves one metre along it; 0 if it cannot matter."""
        near = points[..., 2:]
        return np.concatenate([near * np.sqrt(1.01 - points[..., :2] ** 2), near**2], axis=-1) * (
            self.resolving > 0
        )

    def _advance(self, seconds: float) -> None:
        cloud, root, count = self.cloud, math.sqrt(seconds), len(self.weights)
        draws = self._rng.standard_normal((count, 5))
        kicks = draws[:, :3] * self.per_metre(cloud.points) * (cloud.process_noise * root)[:, None]
        unbounded = cloud.points + (cloud.velocities + kicks / 2) * seconds
        cloud.points = self._inside(unbounded)
        cloud.velocities = (cloud.velocities + kicks) * (unbounded == cloud.points)
        cloud.process_noise = np.clip(
            cloud.process_noise * np.exp(_PROCESS_NOISE_WANDER * root * draws[:, 3]), *_PROCESS_NOISE
        )
        cloud.amplitude_variance += (_LEVEL_WANDER * cloud.amplitude) ** 2 * seconds
        settled = _BLOCKS_PER_S / (_BLOCKS_PER_S + _CLEARS_PER_S)
        cloud.blocked = settled + (cloud.blocked - settled) * math.exp(
            -(_BLOCKS_PER_S + _CLEARS_PER_S) * seconds
        )
        if self.direct:
            cloud.phase_rate += _PHASE_RATE_WANDER * root * draws[:, 4] * np.sqrt(cloud.process_noise)
            cloud.phase += cloud.phase_rate * seconds

    def resample(self) -> None:
        """Resample, if need be. Copies are moved a little apart, or a clear signal would leave only one."""
        if len(self.weights) == self.count and 1 / (self.weights @ self.weights) > self.count / 2:
            return
        marks = (np.arange(self.count) + self._rng.random()) / self.count
        cloud = self.cloud.take(
            np.minimum(np.searchsorted(np.cumsum(self.weights), marks), len(self.weights) - 1)
        )
        self.cloud, self.weights = cloud, np.full(self.count, 1 / self.count)
        state = np.hstack([cloud.points, cloud.velocities])
        apart = state[self._rng.permutation(self.count)] - state[self._rng.permutation(self.count)]
        beamwidths = (abs(apart[:, :3]) * self.resolving).max(axis=1, keepdims=True)
        apart *= _JITTER / np.maximum(beamwidths / _MOST_JITTER, 1)
        cloud.points, cloud.velocities = (
            self._inside(cloud.points + apart[:, :3]),
            cloud.velocities + apart[:, 3:],
        )

    def _inside(self, points: Reals) -> Reals:
        return np.clip(points, self._low, self._high)


def _student(miss: Reals | float, variance: Reals) -> Reals:
    return (1 + miss**2 / (variance * _TAIL)) ** (-(_TAIL + 1) / 2) / np.sqrt(variance)
