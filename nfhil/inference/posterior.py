"""What the readings so far say about the receiver's position, if the signal takes one path.

Hypotheses are boxes that tile the region, each crossed with a ladder of signal levels. A box that
gathers belief is split, so the estimate leaves the grid without the whole grid being fine.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from nfhil import limits
from nfhil.codebook.cache import memory
from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.noise import Noise
from nfhil.inference.samples import Samples, stratified_sample
from nfhil.model.grid import Region, lattice, shape_of
from nfhil.model.types import Complexes, Integers, Reals

_BOXES_PER_BEAMWIDTH = np.array([2, 2, 3])
_RUNGS = np.linspace(0, 1, 10)
_MODEL_ERROR = 0.08  # of the amplitude: covers the ladder's steps and a slightly imperfect array
# Of the prior: a faint path could not be found anyway, so probes had better seek a strong one.
_LEVEL_TILT = 0.7
_SPLIT_BELIEF = 0.02
_SPLITS_PER_STEP = 6
_DEEPEST = 4
_FORGET_NATS = 22.0
_FAINTEST_SNR = 6.0  # a matched beam weaker than this cannot be found, so no belief is spent on it
_QUIETEST = 1e-6  # of the strongest opening reading
_WORTHWHILE_NATS = 2.5


@dataclass
class Boxes(Samples):
    """G hypotheses, with each one's fit to the M readings so far."""

    points: Reals  # (G, 3)
    depth: Integers  # (G,), how often it was split
    log_prior: Reals  # (G,)
    rows: Complexes  # (G, N), unit-norm responses
    gains: Reals  # (G, M or more), predicted power for a level of 1
    blur: Reals  # (G, M or more), variance of the predicted amplitude across the box
    log_likelihood: Reals  # (G, levels)

    @property
    def nbytes(self) -> int:
        return self.gains.nbytes * 2 or self.rows.nbytes  # predictions share the bare grid's rows


class Posterior:
    """Powers are expected on a scale where the strongest is about 1."""

    def __init__(self, array: FrontEnd, region: Region, capacity: int) -> None:
        self.array, self.region, self.count = array, region, 0
        self._shape = shape_of(region.beamwidths(array.geometry) * _BOXES_PER_BEAMWIDTH)
        limits.require_within(
            math.prod(self._shape) * array.elements,
            limits.BATCH_WEIGHTS,
            "The adaptive strategy's grid points x elements",
            "Narrow the region, or use the hierarchical strategy.",
        )
        self.box_size = (region.high - region.low) / self._shape
        box_beamwidths = self.box_size * array.geometry.resolving_power
        self._axes = np.flatnonzero(box_beamwidths > 0.02)
        # Across a box the field changes at these rates; half of that change is in its amplitude.
        slopes = array.geometry.phase_slopes * self.box_size[:, None] / math.sqrt(24)
        self._slopes = np.vstack([np.ones(array.elements), slopes[self._axes]]).astype(np.float32)
        halves = [(-0.25, 0.25) if axis in self._axes else (0.0,) for axis in range(3)]
        self._child_offsets = np.array(list(itertools.product(*halves))) * self.box_size
        self._columns = np.zeros((capacity, len(self._slopes), array.elements), np.complex64)
        self.amplitudes = np.zeros(capacity, np.float32)
        self._grid = memory.fetch(("boxes", array.key, region), self._tile)
        self.boxes = self._grid
        self.noise = Noise(1, 1)
        self._best_beam: tuple[Complexes, float] | None = None
        self.levels: Reals = np.ones(1, np.float32)
        self.belief: Reals = np.ones((len(self._grid.points), 1))

    def _tile(self) -> Boxes:
        points = self.region.at(lattice(self._shape), "inverse")
        # Between even in metres and even in 1 / range, since users could mean either.
        log_prior = -np.log(points[:, 2]).astype(np.float32)
        return self._new_boxes(points, np.zeros(len(points), int), log_prior, capacity=0)

    def _new_boxes(self, points: Reals, depth: Integers, log_prior: Reals, capacity: int) -> Boxes:
        rows = self.array.response(points)
        rows *= np.float32(self.array.elements**-0.5)
        gains, blur = np.zeros((2, len(points), capacity), np.float32)
        return Boxes(points, depth, log_prior, rows, gains, blur, np.zeros((len(points), 1), np.float32))

    def begin(self, weights: Complexes, powers: Reals) -> None:
        """Take the opening sweep. `reconsider` must follow."""
        self.count = len(powers)
        self._columns[: self.count] = weights[:, None] * self._slopes
        self.amplitudes[: self.count] = np.sqrt(powers)
        key = ("sweep", self.array.key, self.region, hash(weights.tobytes()))
        swept = memory.fetch(key, lambda: self._whole_grid(self.count))
        spare = ((0, 0), (0, len(self.amplitudes) - self.count))
        self.boxes = replace(swept, gains=np.pad(swept.gains, spare), blur=np.pad(swept.blur, spare))

    def restore(self) -> None:
        """Go back to the whole coarse grid, forgotten boxes included. `reconsider` must follow."""
        self.boxes = self._whole_grid(len(self.amplitudes))

    def _whole_grid(self, capacity: int) -> Boxes:
        gains, blur = np.zeros((2, len(self._grid.points), capacity), np.float32)
        boxes = replace(self._grid, gains=gains, blur=blur)
        self._predict(boxes, slice(0, self.count))
        return boxes

    def reconsider(self, noise: Noise, lowest_level: float, highest_level: float) -> None:
        """Weigh every reading again, with this noise and this span of signal levels."""
        self.noise = noise
        self.levels = (lowest_level * (highest_level / lowest_level) ** _RUNGS).astype(np.float32)
        self.boxes.log_likelihood = self.fit(self.boxes, slice(0, self.count), noise, self.levels)
        self._settle()

    def update(self, weights: Complexes, power: float) -> None:
        """Take one reading of the weights (N,) that were really played."""
        latest = slice(self.count, self.count + 1)
        self._columns[latest] = weights * self._slopes
        self.amplitudes[latest] = math.sqrt(power)
        self.count += 1
        self._predict(self.boxes, latest)
        self.boxes.log_likelihood += self.fit(self.boxes, latest, self.noise, self.levels)
        self._settle()

    def fit(self, boxes: Boxes, readings: slice, noise: Noise, levels: Reals) -> Reals:
        """The log-likelihood (G, levels) of a run of readings."""
        amplitudes = self.amplitudes[readings]
        gains = boxes.gains[:, readings]
        model_variance = boxes.blur[:, readings] + _MODEL_ERROR**2 * (gains + 0.3 / self.array.elements)
        total = np.empty((len(gains), len(levels)), np.float32)
        step = max(1, 30_000 // gains.size)
        for first in range(0, len(levels), step):
            level = levels[first : first + step, None, None]
            mean, variance = noise.moments(level * gains)
            variance += level * model_variance
            misfit = (amplitudes - mean) ** 2 / variance
            # Heavy tails: a reflection or a glitch must not rule out the true position for good.
            cost = 15 * np.log(1 + misfit / 29) + 0.5 * np.log(variance)
            total[:, first : first + step] = -cost.sum(axis=2).T
        return total

    def _predict(self, boxes: Boxes, readings: slice) -> None:
        columns = self._columns[readings]
        field = boxes.rows @ columns.reshape(-1, self.array.elements).T
        power = (field.real**2 + field.imag**2).reshape(len(field), *columns.shape[:2])
        boxes.gains[:, readings] = power[..., 0]
        boxes.blur[:, readings] = power[..., 1:].sum(axis=2) * 0.25 ** boxes.depth[:, None]

    def _settle(self) -> None:
        self._normalise()
        mass = self.belief.sum(axis=1)
        ripe = np.flatnonzero((mass > _SPLIT_BELIEF) & (self.boxes.depth < _DEEPEST))
        ripe = ripe[np.argsort(-mass[ripe], kind="stable")[:_SPLITS_PER_STEP]]
        kept = mass > math.exp(-_FORGET_NATS)
        if len(ripe) and len(self._axes):
            kept[ripe] = False
            self.boxes = self.boxes.take(np.flatnonzero(kept)).joined(self._split(ripe))
        elif kept.mean() < 0.7:
            self.boxes = self.boxes.take(np.flatnonzero(kept))
        else:
            return
        self._normalise()

    def _split(self, parents: Integers) -> Boxes:
        depth, count = self.boxes.depth[parents], len(self._child_offsets)
        points = self.boxes.points[parents, None] + self._child_offsets * 0.5 ** depth[:, None, None]
        log_prior = np.repeat(self.boxes.log_prior[parents] - math.log(count), count)
        children = self._new_boxes(
            points.reshape(-1, 3), np.repeat(depth + 1, count), log_prior, len(self.amplitudes)
        )
        self._predict(children, slice(0, self.count))
        children.log_likelihood = self.fit(children, slice(0, self.count), self.noise, self.levels)
        return children

    def _normalise(self) -> None:
        score = self.boxes.log_likelihood + self.boxes.log_prior[:, None] + _LEVEL_TILT * np.log(self.levels)
        self.belief = np.exp(np.maximum(score - score.max(), -45))
        self.belief /= self.belief.sum()
        self._best_beam = None

    @property
    def level(self) -> float:
        """The expected power of a perfectly matched beam."""
        return float(self.belief.sum(axis=0) @ self.levels)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Integers, Reals]:
        """Boxes and signal levels, each (count,), drawn evenly from the belief."""
        box, level = np.divmod(stratified_sample(self.belief.ravel(), count, rng), len(self.levels))
        return box, self.levels[level]

    def best_beam(self) -> tuple[Complexes, float]:
        """The weights (N,) with the highest expected gain, and that gain."""
        self._best_beam = self._best_beam or self._find_best_beam()
        return self._best_beam

    def _find_best_beam(self) -> tuple[Complexes, float]:
        mass = self.belief.sum(axis=1)
        top = np.argsort(-mass, kind="stable")[:256]
        rows = self.boxes.rows[top] * np.sqrt(mass[top, None])
        starts = self.boxes.rows[top[:32]].conj()
        weights = starts[(abs(starts @ rows.T) ** 2).sum(axis=1).argmax()]
        for _ in range(6):
            weights = (rows @ weights) @ rows.conj()
            weights /= np.linalg.norm(weights)
        return weights, float((abs(rows @ weights) ** 2).sum())

    def location(self, weights: Complexes) -> tuple[Reals, Reals]:
        """The mean point (3,) under the beam `weights`, and the whole belief's deviation (3,) from it."""
        mass = self.belief.sum(axis=1).astype(float)
        gain = abs(self.boxes.rows @ weights.astype(np.complex64)) ** 2
        peak = self.boxes.points[(mass * gain * 2.0 ** (self.boxes.depth * len(self._axes))).argmax()]
        near = (abs(self.boxes.points - peak) * self.array.geometry.resolving_power).max(axis=1) < 1.5
        centre = np.average(self.boxes.points, axis=0, weights=mass * near)
        halvings = self.boxes.depth[:, None] * np.isin(range(3), self._axes)
        within_box = (self.box_size * 0.5**halvings) ** 2 / 12
        return centre, np.sqrt(mass @ ((self.boxes.points - centre) ** 2 + within_box))


def open_scales(posterior: Posterior, powers: Reals, noise_power: float | None) -> None:
    """Set the scales from the opening sweep, erring toward too much noise."""
    if noise_power is None:
        noise_power = min(float(np.median(powers)) / math.log(2), float(powers.mean()))
        if len(powers) < 16:
            noise_power = min(noise_power, 0.3)  # few wide beams: the median may well be signal
    noise_power = max(noise_power, _QUIETEST)
    coverage = posterior.boxes.gains[:, : len(powers)].sum(axis=1)
    signal = max(float(powers.sum()) - len(powers) * noise_power, 0)
    margin = 3 * math.sqrt(len(powers) * noise_power**2 + 2 * noise_power * signal)
    lowest = max((signal - margin) / float(coverage.max()) / 1.5, _FAINTEST_SNR * noise_power)
    highest = 1.5 * (signal + margin) / max(float(np.quantile(coverage, 0.02)), 1e-6)
    posterior.reconsider(Noise.of_one_sample(noise_power), lowest, max(highest, 4 * lowest))


def review_scales(posterior: Posterior, noise_power: float | None) -> None:
    """Refit the noise, and centre the ladder of levels on the belief. Known noise is only ever raised."""
    noise = _likelier_noise(posterior, noise_power)
    lowest, highest = _level_span(posterior, noise)
    if noise.spread > 1.9 * posterior.noise.spread:
        posterior.restore()  # what was forgotten was judged too harshly
    moved = abs(np.log(np.array([lowest, highest]) / posterior.levels[[0, -1]])).max() > 0.7
    if noise != posterior.noise or moved:
        posterior.reconsider(noise, lowest, highest)


def _likelier_noise(posterior: Posterior, noise_power: float | None) -> Noise:
    likeliest = posterior.boxes.take(np.argsort(-posterior.belief.sum(axis=1), kind="stable")[:24])
    least = Noise.of_one_sample(max(noise_power or 0, _QUIETEST))

    def evidence(noise: Noise) -> float:
        fit = posterior.fit(likeliest, slice(0, posterior.count), noise, posterior.levels)
        fit += likeliest.log_prior[:, None]
        return float(fit.max() + np.log(np.exp(np.maximum(fit - fit.max(), -45)).sum()))

    best = posterior.noise
    best_evidence = evidence(best) + _WORTHWHILE_NATS
    # Both together, as with more or less noise; then the spread alone, as with longer averaging.
    for floor_step, spread_step in ((2.0, 2**0.5), (0.5, 0.5**0.5), (1.0, 0.5), (1.0, 2.0)):
        trial, last = best, -math.inf
        for _ in range(6):
            trial = Noise(
                max(trial.floor * floor_step, least.floor), max(trial.spread * spread_step, least.spread)
            )
            if (score := evidence(trial)) <= last or score < best_evidence - 2 * _WORTHWHILE_NATS:
                break
            last = score
            if score > best_evidence:
                best, best_evidence = trial, score
    return best


def _level_span(posterior: Posterior, noise: Noise) -> tuple[float, float]:
    belief, levels = posterior.belief.sum(axis=0), posterior.levels
    plausible = levels[belief > 1e-4]
    margin = max(float(levels[1] / levels[0]), 1.3)
    lowest = plausible[0] / (4 if belief[0] > 0.2 else margin)
    highest = plausible[-1] * (4 if belief[-1] > 0.2 else margin)
    lowest = max(float(lowest), _FAINTEST_SNR * 2 * noise.spread**2)
    return lowest, max(float(highest), 2 * lowest)
