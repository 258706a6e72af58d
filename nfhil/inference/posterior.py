"""What the readings say about the receiver's position, if the signal takes one path.

The hypotheses are cells that tile the region, each crossed with a ladder of signal levels and, on a surface,
with phases of the direct path. A cell that gathers mass is halved, so the cost hardly depends on how many
beams the region holds. A cell with next to no mass lies dormant, and is scored again when the others have
fitted so badly that it could matter. The noise and the direct path's amplitude are common to all, and are
refitted now and then.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.inference.cell_gains import Cells, ChirpGains, Prediction, gains_for
from nfhil.inference.evidence import Readings
from nfhil.inference.likelihood import log_likelihood
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Assumptions
from nfhil.inference.samples import stratified_sample
from nfhil.model.grid import Region, lattice, shape_of
from nfhil.model.manifold import Manifold
from nfhil.model.types import Complexes, Reals

# Cells
_CELLS_PER_BEAMWIDTH = np.array([1.5, 1.5, 2])
_MOST_FIRST_CELLS, _MOST_FIRST_CHIRP_CELLS = 2500, 256
_SPLIT_SHARE, _COARSE_SPLIT_SHARE = 1 / 40, 1 / 250  # of the mass; the second for cells over a beamwidth wide
_NEGLIGIBLE_MASS = 0.005
_FINEST_BEAMWIDTHS = 0.04
_RANGE_EMPHASIS = np.array([1, 1, 2.5])  # defocus moves a beam's edges farther than it moves its peak
_SLEEP_NATS, _WAKE_NATS = 12.5, 9.5  # below the whole mass
_USUAL_COST_NATS = 0.4  # of a reading, even to the true cell
OUTSIDE_ODDS = 0.005
# Levels
_RUNGS, _PHASES = 14, 6
_MOST_ON_A_RUNG = 0.35  # of the mass; with more, the ladder is too coarse there
_FAINTEST_SNR = 6.0  # a matched beam weaker than this cannot be found, so no mass is spent on it
_LEVEL_TILT = 0.7  # of the prior: a faint path is hard to find anyway, so probes had better seek a strong one
_EDGE_LOSS = 0.25  # the receiver may lie at the edge of the first beams
_MODEL_ERROR = 0.06  # of the amplitude: a slightly imperfect array
_QUIETEST = 1e-6  # the least noise, against the strongest of the first readings
_WORTHWHILE_NATS = 2.0  # that another noise or direct path must gain
_TRIAL_CELLS = 100
_CHUNK = 1 << 15


@dataclass(frozen=True, eq=False)
class Scales:
    """The hypotheses that each cell is crossed with: H of them, by level and then by phase."""

    noise: Noise
    direct: float  # the direct path's amplitude
    edges: Reals  # of the ladder's rungs, in the log of a matched beam's power
    knee: float  # the log level above which the first beams should have shown more than they did

    @cached_property
    def levels(self) -> Reals:
        return np.exp((self.edges[1:] + self.edges[:-1]) / 2).astype(np.float32)

    @cached_property
    def phasors(self) -> Complexes:
        count = _PHASES if self.direct else 1
        return np.exp(2j * np.pi * np.arange(count) / count).astype(np.complex64)

    @cached_property
    def log_prior(self) -> Reals:
        above = np.log(self.levels) - self.knee
        weights = np.diff(self.edges) * np.exp(np.minimum(_LEVEL_TILT * above, -above))
        return np.log(np.repeat(weights / len(self.phasors), len(self.phasors))).astype(np.float32)

    def score(self, predicted: Prediction, measured: Reals, error: Reals, elements: int) -> Reals:
        """The log-likelihood (H, G) of amplitudes (M,), each with a further variance `error`."""
        levels = self.levels[:, None, None, None]
        rung_error = (_MODEL_ERROR**2 + np.diff(self.edges) ** 2 / 48).astype(np.float32)[:, None, None, None]
        scores = np.empty((len(self.log_prior), len(predicted.gain)), np.float32)
        step = max(1, _CHUNK // (len(scores) * len(measured)))
        for first in range(0, scores.shape[1], step):
            gain, blur, slack, coherent = (
                np.ascontiguousarray(part[first : first + step].T) for part in vars(predicted).values()
            )
            power = levels * gain
            variance = (
                rung_error * power + levels * (blur + _MODEL_ERROR**2 * 0.3 / elements) + error[:, None]
            )
            if self.direct:
                coherent = coherent * np.float32(np.sinc(1 / _PHASES))
                power += self.direct**2
                variance += levels * (self.direct**2 / 2 * (gain - abs(coherent) ** 2)) / power
                cross = np.ascontiguousarray((coherent * self.phasors.conj()[:, None, None]).real)
                power = abs(power + 2 * self.direct * np.sqrt(levels) * cross)
            leeway = np.sqrt(levels) * slack if slack.any() else None
            terms = log_likelihood(measured[:, None], power, self.noise, variance, leeway)
            scores[:, first : first + step] = terms.sum(axis=2).reshape(len(scores), -1)
        return scores


class Posterior:
    """Powers come on the rig's scale. Amplitudes here are counted in `unit`s.

    Attributes:
        cells: Those that are awake.
        mass: Their probabilities (G,).
        coverage: The gain that the best of the first beams has in most of the region.
        known: The channels (K, N) of other paths, on the rig's scale.
        joint: The probabilities (H, G) of each of `scales` in each cell.
    """

    def __init__(
        self,
        task: Assumptions,
        weights: Complexes,
        powers: Reals,
        near: Reals | None = None,
        known: Complexes | None = None,
    ) -> None:
        """Start from the readings of any beams (M, N).

        The cells around `near`, a point (3,), start fine. The paths whose channels are `known` (K, N) are
        taken out of every reading, so that another can be found.
        """
        self.task, self.unit = task, math.sqrt(float(powers.max())) or 1.0
        self.known = weights[:0] if known is None else known
        self.gains = gains_for(task.array, task.region, weights)
        self._measured, self._error = np.zeros((2, 0), np.float32)
        stated = min((task.noise_power or 0) / self.unit**2, 1e6)
        self._least_noise = Noise.of_one_sample(max(stated, _QUIETEST))
        self._take(weights, powers)
        self.cells, self._dormant = self._first_cells()
        self._predicted = self.gains.predict(self.cells, slice(None))
        self.coverage = max(
            float(np.quantile(self._predicted.gain.max(axis=1), 0.3)), 1 / task.array.elements
        )
        self.scales = self._first_scales(near)
        self._fit = self._score(self._predicted)
        if near is not None:
            self._refine_around(near)
        self._settle()
        for _ in range(3):
            if not self.review():
                break

    @property
    def count(self) -> int:
        return len(self._measured)

    @property
    def work(self) -> int:
        """The multiplications that a reading costs."""
        return len(self.cells.points) * self.gains.array.elements

    def add(self, weights: Complexes, powers: Reals) -> None:
        """Take readings of the weights (B, N) that were really played."""
        latest = slice(self.count, None)
        self._take(weights, powers)
        predicted = self.gains.predict(self.cells, latest)
        self._predicted = self._predicted.with_beams(predicted)
        self._fit += self._score(predicted, latest)
        self._dormant.log_mass -= _USUAL_COST_NATS * len(powers)
        self._settle()
        is_off_the_ladder = self._measured[latest].max() > self.scales.direct + self.scales.levels[-2] ** 0.5
        if self.count >= self._next_review or is_off_the_ladder:
            self.review()

    def amplitudes_of(self, weights: Complexes, powers: Reals) -> tuple[Reals, Reals]:
        """What the readings leave beside the known paths, and the variance that those add."""
        # The cap keeps single precision finite if the first readings saw next to nothing.
        measured = np.minimum(np.sqrt(powers) / self.unit, 1e6)
        known = np.linalg.norm(weights @ self.known.T, axis=1) / self.unit
        return abs(measured - known).astype(np.float32), ((2 * _MODEL_ERROR * known) ** 2).astype(np.float32)

    def apart_from_known(self, readings: Readings) -> Readings:
        """Less those of beams that light a known path, which say nothing of how well this one fits."""
        weights, amplitudes, scale = readings
        known = np.linalg.norm(weights @ self.known.T, axis=1)
        is_kept = known < 2 * self.scales.noise.spread * self.unit + 0.1 * amplitudes * math.sqrt(scale)
        return Readings(weights[is_kept], amplitudes[is_kept], scale) if is_kept.mean() > 0.3 else readings

    def _take(self, weights: Complexes, powers: Reals) -> None:
        measured, error = self.amplitudes_of(weights, powers)
        self.gains.add(weights)
        self._measured, self._error = np.append(self._measured, measured), np.append(self._error, error)

    # Cells

    def _first_cells(self) -> tuple[Cells, Cells]:
        """Over the region; and, far less likely, over all that is in view."""
        region, geometry = self.task.region, self.task.array.geometry
        most = _MOST_FIRST_CHIRP_CELLS if isinstance(self.gains, ChirpGains) else _MOST_FIRST_CELLS
        inside = self._tiles(region.low, region.high, most)
        # Between even in metres and even in 1 / range, since users could mean either.
        inside.log_prior -= np.log(inside.points[:, 2] / np.mean(inside.points[:, 2]))
        outside = self._tiles(
            *bounds_in_view(self.task.array, self.task.region), most / (1 + 3 * geometry.steers_elevation)
        )
        outside.log_prior += math.log(OUTSIDE_ODDS)
        return inside, replace(outside, log_mass=outside.log_prior.copy())

    def _tiles(self, low: Reals, high: Reals, most: float) -> Cells:
        counts = (high - low) * self.task.array.geometry.resolving_power * _CELLS_PER_BEAMWIDTH
        while math.prod(shape := shape_of(counts)) > most:
            counts = counts / 1.1
        return Cells.of(
            low + lattice(shape) * (high - low), (high - low) / shape, -math.log(math.prod(shape))
        )

    def _score(self, predicted: Prediction, readings: slice = slice(None)) -> Reals:
        """The log-likelihood (H, G), less the most that any hypothesis could have."""
        measured, error, noise = self._measured[readings], self._error[readings], self.scales.noise
        perfect = np.maximum(measured**2 - noise.floor, 0)
        ceiling = log_likelihood(
            measured, perfect, noise, error + _MODEL_ERROR**2 * perfect * (not self.scales.direct)
        ).sum()
        return self.scales.score(predicted, measured, error, self.task.array.elements) - ceiling

    def _settle(self) -> None:
        """Wake, halve and put to sleep, until every cell is as its mass asks."""
        for _ in range(64):
            total = self._normalise()
            widths = self.gains.beamwidths(self.cells) * _RANGE_EMPHASIS
            widest: Reals = widths.max(axis=1)
            # A coarse cell is scored by its best part, so those must be halved until little is left in them.
            coarse_mass = self.mass[widest > 1].sum()
            coarse_share = _COARSE_SPLIT_SHARE * coarse_mass if coarse_mass > _NEGLIGIBLE_MASS else 1
            is_ripe: np.ndarray = np.asarray(self.mass > np.where(widest > 1, coarse_share, _SPLIT_SHARE))
            is_ripe[widest <= _FINEST_BEAMWIDTHS] = False
            is_waking = self._dormant.log_mass > total - _WAKE_NATS
            is_tired: np.ndarray = self.cells.log_mass < total - _SLEEP_NATS
            if not (is_ripe.any() or is_waking.any()) and is_tired.mean() < 0.3:
                return
            fresh = self._halves(self.cells.take(is_ripe), widths[is_ripe].argmax(axis=1))
            if is_waking.any():
                fresh, self._dormant = (
                    fresh.joined(self._dormant.take(is_waking)),
                    self._dormant.take(~is_waking),
                )
            self._dormant = self._dormant.joined(self.cells.take(is_tired))
            self._exchange(~(is_ripe | is_tired), fresh)
        self._normalise()

    def _exchange(self, is_kept: np.ndarray, fresh: Cells) -> None:
        self.cells, self._predicted = self.cells.take(is_kept), self._predicted.take(is_kept)
        self._fit = self._fit.compress(is_kept, axis=1)
        if len(fresh.points):
            predicted = self.gains.predict(fresh, slice(None))
            self.cells, self._predicted = self.cells.joined(fresh), self._predicted.joined(predicted)
            self._fit = np.hstack([self._fit, self._score(predicted)])

    @staticmethod
    def _halves(cells: Cells, axes: np.ndarray) -> Cells:
        cut = cells.widths * np.eye(3)[axes] / 2
        points = np.vstack([cells.points - cut / 2, cells.points + cut / 2])
        return Cells.of(
            points, np.tile(cells.widths - cut, (2, 1)), np.tile(cells.log_prior - math.log(2), 2)
        )

    def _refine_around(self, point: Reals) -> None:
        def is_close(cells: Cells) -> np.ndarray:
            reach = cells.widths / 2 + self.task.array.geometry.beamwidth
            return np.asarray((abs(cells.points - point) <= reach).all(axis=1))

        was_close = is_close(self.cells)
        cells = self.cells.take(was_close)
        while (is_ripe := is_close(cells) & (self.gains.beamwidths(cells).max(axis=1) > 1)).any():
            ripe = cells.take(is_ripe)
            cells = cells.take(~is_ripe).joined(
                self._halves(ripe, self.gains.beamwidths(ripe).argmax(axis=1))
            )
        self._exchange(~was_close, cells)

    def _normalise(self) -> float:
        """Gives the log of the whole mass."""
        score = self._fit + self.scales.log_prior[:, None]
        score += self.cells.log_prior.astype(np.float32)
        peaks = score.max(axis=0)
        joint = np.exp(np.maximum(score - peaks, -40))
        sums = joint.sum(axis=0)
        self.cells.log_mass = (peaks + np.log(sums)).astype(float)
        total = _log_sum(self.cells.log_mass)
        self.mass = np.exp(np.maximum(self.cells.log_mass - total, -40))
        self.joint = joint * (self.mass / sums).astype(np.float32)
        return total

    # The noise, the direct path and the ladder of levels

    def _first_scales(self, near: Reals | None) -> Scales:
        """The noise is as if most readings were only noise, unless far less fits some of the cells better."""
        powers, least = self._measured**2, self._least_noise
        if near is None:
            near = self.cells.points[self._predicted.gain[:, powers.argmax()].argmax()]
        some = slice(None, None, len(self.cells.points) // _TRIAL_CELLS | 1)
        likely = Cells.of(near[None], 0.3 * self.task.array.geometry.beamwidth)
        predicted = self._predicted.take(some).joined(self.gains.predict(likely, slice(None)))
        log_prior = np.append(self.cells.log_prior[some], self.cells.log_prior.max())
        noise_power = min(float(np.median(powers)) / math.log(2), float(powers.mean()), 0.3)
        noises = [self._at_least(Noise.of_one_sample(noise_power / 6**step)) for step in range(3)]
        noises = [least] if self.task.noise_power else noises
        knee = math.log(max(powers.max(), 4 * noises[0].floor) / (_EDGE_LOSS * self.coverage))
        trials = [Scales(noise, 0.0, np.zeros(0), knee) for noise in noises]
        trials = [
            replace(each, edges=self._ladder(each))
            for each in (*trials, *self._with_median_as_direct_path(trials[0]))
        ]
        evidence = [self._evidence(trial, predicted, log_prior) for trial in trials]
        return trials[int(np.argmax(evidence + _WORTHWHILE_NATS * np.eye(len(trials))[0]))]

    def _with_median_as_direct_path(self, scales: Scales) -> Iterator[Scales]:
        """Most wide beams miss the receiver, and so read the direct path alone."""
        if self.task.array.geometry.direct_paths:
            median = float(np.median(self._measured))
            noise = Noise.of_one_sample(2 * (1.5 * float(np.median(abs(self._measured - median)))) ** 2)
            noise = self._least_noise if self.task.noise_power else self._at_least(noise)
            yield replace(scales, noise=noise, direct=median)

    def _at_least(self, noise: Noise) -> Noise:
        return Noise(max(noise.floor, self._least_noise.floor), max(noise.spread, self._least_noise.spread))

    def _ladder(self, scales: Scales, shares: Reals | None = None) -> Reals:
        """Rungs over every level that could be, closest where the present rungs have large `shares`."""
        noise, top = scales.noise, float(abs(self._measured - scales.direct).max())
        least = max(_FAINTEST_SNR * 2 * noise.spread**2, max(top - 5 * noise.spread, 0) ** 2 / 3)
        usual = max(scales.knee, math.log(8 * least))
        logs = np.linspace(math.log(least), usual + math.log(30), 200)
        spread_out = np.interp(logs, [logs[0], usual + 0.7, logs[-1]], [0, 0.85, 1])
        if shares is not None:
            spread_out += 1.5 * np.interp(logs, scales.edges, np.append(0, np.cumsum(shares)))
        return np.interp(np.linspace(spread_out[0], spread_out[-1], _RUNGS + 1), spread_out, logs)

    def _evidence(self, scales: Scales, predicted: Prediction, log_weights: Reals) -> float:
        fit = scales.score(predicted, self._measured, self._error, self.task.array.elements)
        return _log_sum(fit + scales.log_prior[:, None] + log_weights)

    def review(self) -> bool:
        """Refit the noise and the direct path, and move the ladder. Says if either of the two changed."""
        self._next_review = self.count + max(3, self.count // 4)
        old = self.scales
        shares = np.sqrt(self.joint.sum(axis=1).reshape(_RUNGS, -1).sum(axis=1))
        best = self._likeliest_scales()
        if best is old and shares.max() ** 2 < _MOST_ON_A_RUNG and shares[-1] < 0.2:
            return False
        self.scales = replace(best, edges=self._ladder(best, shares / shares.sum()))
        # What is dormant may have been judged too harshly.
        leniency = min(old.noise.spread**2 / (best.noise.spread**2 + (best.direct - old.direct) ** 2), 1)
        dormant = self._dormant
        dormant.log_mass = dormant.log_prior + leniency * (dormant.log_mass - dormant.log_prior)
        self._fit = self._score(self._predicted)
        self._settle()
        return best is not old

    def _likeliest_scales(self) -> Scales:
        """Climb the evidence, as an importance sample of the cells gives it. Stated noise is only raised."""
        proposal = np.sqrt(self.mass)
        drawn, counts = np.unique(
            stratified_sample(proposal, 24, np.random.default_rng(0)), return_counts=True
        )
        predicted = self._predicted.take(drawn)
        log_weights = self.cells.log_prior[drawn] + np.log(counts / proposal[drawn])
        best = self.scales
        best_evidence = self._evidence(best, predicted, log_weights) + _WORTHWHILE_NATS
        for direction in range(4 + 3 * self.task.array.geometry.direct_paths):
            last = -math.inf
            for trial in self._trials(best, direction):
                evidence = self._evidence(trial, predicted, log_weights)
                if evidence > best_evidence:
                    best, best_evidence = trial, evidence
                elif evidence <= last or evidence < best_evidence - 2 * _WORTHWHILE_NATS:
                    break
                last = evidence
        return best

    def _trials(self, scales: Scales, direction: int) -> Iterator[Scales]:
        """Ever farther from `scales` in one direction."""
        noise = scales.noise
        if (
            direction < 4
        ):  # both together, as with more or less noise; then the spread alone, as with averaging
            floor_step, spread_step = ((2, 2**0.5), (0.5, 0.5**0.5), (1, 0.5), (1, 2))[direction]
            for step in range(1, 7):
                trial = self._at_least(
                    Noise(noise.floor * floor_step**step, noise.spread * spread_step**step)
                )
                if trial != noise:
                    yield replace(scales, noise=trial)
        elif direction < 6:
            stride = max(noise.spread, 0.04 * math.sqrt(self.level), 0.08 * scales.direct) * (
                9 - 2 * direction
            )
            directs = scales.direct + stride * np.array([1, 2, 3.5, 6, 10])
            yield from (replace(scales, direct=float(direct)) for direct in directs if direct > 0)
            if stride < 0 < scales.direct:
                yield replace(scales, direct=0.0)
        else:
            yield from self._with_median_as_direct_path(scales)

    # What it says

    @property
    def level(self) -> float:
        """The expected power of a perfectly matched beam, in squared `unit`s."""
        return math.exp(self.joint.sum(axis=1).reshape(_RUNGS, -1).sum(axis=1) @ np.log(self.scales.levels))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Reals, Complexes]:
        """Indices of cells, with a path amplitude and a direct path for each; all (count,)."""
        drawn = stratified_sample(self.mass, count, rng)
        cumulative = np.cumsum(self.joint[:, drawn], axis=0)
        hypotheses = (cumulative < rng.random(count) * cumulative[-1]).sum(axis=0)
        rung, phase = np.divmod(hypotheses, len(self.scales.phasors))
        return drawn, np.sqrt(self.scales.levels[rung]), self.scales.direct * self.scales.phasors[phase]

    def points_in(self, drawn: np.ndarray, rng: np.random.Generator) -> Reals:
        """A random point (3,) in each of those cells."""
        return self.cells.points[drawn] + self.cells.widths[drawn] * rng.uniform(-0.5, 0.5, (len(drawn), 3))

    def path_at(self, point: Reals) -> tuple[float, complex]:
        """The likeliest path amplitude and direct path, in the cells near `point`."""
        offsets = ((self.cells.points - point) * self.task.array.geometry.resolving_power) ** 2
        joint = self.joint @ (1 / (1 + 16 * offsets.sum(axis=1)) ** 2)
        by_rung = joint.reshape(_RUNGS, -1)
        level = np.average(np.log(self.scales.levels), weights=by_rung.sum(axis=1))
        phase = np.angle(by_rung.sum(axis=0) @ self.scales.phasors)
        return math.exp(level / 2), cmath.rect(self.scales.direct, phase)

    def cluster(self) -> tuple[Reals, float]:
        """The mean point (3,) of the best cluster, and the expected gain of a beam that is focused there."""
        drawn, counts = np.unique(
            stratified_sample(self.mass, 128, np.random.default_rng(0)), return_counts=True
        )
        cells, shares = self.cells.take(drawn), counts / counts.sum()
        # A beam's gain falls as exp(-pi^2 x^2 / 3), at x beamwidths from its peak.
        sharpness = np.exp(-np.minimum(np.pi**2 / 36 * (self.gains.beamwidths(cells) ** 2).sum(axis=1), 20))
        offsets = (cells.points[:, None] - cells.points) * self.task.array.geometry.resolving_power
        is_near = abs(offsets).max(axis=2) < 1
        members = is_near[(is_near @ (shares * sharpness)).argmax()]
        centre = np.average(cells.points, axis=0, weights=shares * members)
        return centre, float(shares @ (self.gains.served(cells, centre) * sharpness))

    def hedged_channel(self) -> Complexes:
        """The channel (N,), on the rig's scale, whose beam has the most gain over all the likely places."""
        rng, array = np.random.default_rng(0), self.task.array
        rows = unit_norm(array.response(self.points_in(stratified_sample(self.mass, 128, rng), rng)))
        channel = unit_norm(array.response(self.cluster()[0]))
        for _ in range(6):  # the power method, for the main eigenvector of their covariance
            channel = unit_norm((rows @ channel.conj()).conj() @ rows)
        return channel * math.sqrt(self.level) * self.unit


def bounds_in_view(array: FrontEnd, region: Region, nearer: float = 3) -> tuple[Reals, Reals]:
    """All that the array can see, down to so many times nearer than the region: the receiver may be there."""
    geometry = array.geometry
    # Not quite to a plane wave, so that any place has a finite range.
    ends = [-1, -1, region.low[2] / 100], [1, 1, nearer * region.high[2]]
    in_view = geometry.span if isinstance(geometry, Manifold) else ends
    low, high = np.where(geometry.resolving_power > 0, in_view, (region.low, region.high))
    return low, high


def _log_sum(logs: Reals) -> float:
    return float(logs.max() + np.log(np.exp(np.maximum(logs - logs.max(), -40)).sum()))
