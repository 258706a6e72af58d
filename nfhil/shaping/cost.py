"""One number that says how far a beam is from its targets.

With P the power at a point, a covered target's gain is the soft minimum G = mean(P^-4)^(-1/4) over its
points. The beam's gain R is the same over the targets' G / level. The cost is -ln R, plus penalties for
wrong levels, for nulls and for sidelobes. Each penalty grows as the logarithm of what it punishes, at a
*rate*: the decibels of gain that one decibel of it is worth. So a target that cannot be met does not take
the whole beam with it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.channel_estimate import ChannelEstimate
from nfhil.model.types import Complexes, Reals
from nfhil.shaping.targets import Targets, Where, design_points, main_lobes, responses, sidelobe_points

_MOST_WEIGHTS = 1 << 25  # points x elements
_MOST_SEPARATE_NULLS = 8
_LEVEL_RATE, _LEVEL_TOLERANCE = 0.3, 0.15  # the tolerance is in nepers of power: 0.65 dB
_PEAK_RATE, _PEAK_MARGIN_DB = 1.0, 0.5  # the margin is for what lies between the points
_NULL_RATE, _DEEPEST_DB = 0.05, -60  # a null goes on past its limit, where that is cheap
_DARK_RATE = 0.3
_TINY = 1e-9

# From powers (..., points) over the beam's gain, to the penalty (...) and its derivatives by them.
_Penalty = Callable[[Reals], tuple[Reals, Reals]]


class _Block(NamedTuple):
    rows: Complexes
    direct_paths: Complexes


class Cost:
    """The fields are `rows @ weights + direct_paths`, with the covered targets' rows first.

    Attributes:
        points: Those of each covered target, or None for one that is a channel.
        firsts: Each covered target's first row.
        levels: Each covered target's wanted power.
        is_thinned: Whether the targets were too large to hold, so that only some of their points are here.
    """

    def __init__(self, array: FrontEnd, targets: Targets) -> None:
        def sampled(where: Where) -> Reals | ChannelEstimate:
            return where if isinstance(where, ChannelEstimate) else design_points(where, array.geometry)

        cover = [sampled(target.where) for target in targets.cover]
        nulls = [[sampled(target.where)] for target in targets.avoid]
        if len(nulls) > _MOST_SEPARATE_NULLS:  # or their rates would add up to more than the beam is worth
            nulls = [[part for (part,) in nulls]]
        null = [partial(_peak_penalty, targets.null_db), partial(_mean_penalty, _DEEPEST_DB, _NULL_RATE)]
        limits: list[tuple[list[Reals | ChannelEstimate], list[_Penalty]]] = [
            (parts, [*null]) for parts in nulls
        ]
        if len(targets.dark):
            limits.append(([targets.dark], [partial(_mean_penalty, targets.null_db, _DARK_RATE)]))
        if targets.sidelobe_db is not None:
            outside = sidelobe_points(
                array.geometry, main_lobes(array.geometry, targets), targets.sidelobe_db
            )
            highest = outside[: _MOST_WEIGHTS // 2 // array.elements]
            limits.append(([highest], [partial(_peak_penalty, targets.sidelobe_db)]))

        every_part = [*cover, *(part for parts, _ in limits for part in parts)]
        count = sum(len(part) for part in every_part if isinstance(part, np.ndarray))
        stride = 1 + count * array.elements // _MOST_WEIGHTS
        blocks = [_block(array, part, stride, with_errors=False) for part in cover]
        self._counts = np.array([len(block.rows) for block in blocks])
        self._penalties: list[tuple[slice, _Penalty]] = []
        for parts, penalties in limits:
            first = sum(len(block.rows) for block in blocks)
            blocks += [_block(array, part, stride, with_errors=True) for part in parts]
            rows = slice(first, sum(len(block.rows) for block in blocks))
            self._penalties += [(rows, penalty) for penalty in penalties]

        self.rows = np.concatenate([block.rows for block in blocks], dtype=np.complex64)
        self.direct_paths = np.concatenate([block.direct_paths for block in blocks])
        self.points = [None if isinstance(part, ChannelEstimate) else part for part in cover]
        self.firsts = np.cumsum(self._counts) - self._counts
        self.levels = 10 ** (np.array([target.level_db for target in targets.cover]) / 10)
        self.is_thinned = stride > 1
        self._shares = targets.shares

    def __call__(self, fields: Complexes) -> Reals:
        """The costs (...) of the array's own fields (..., rows)."""
        received = fields + self.direct_paths
        return self._evaluate(received.real**2 + received.imag**2, None)

    def with_gradient(self, weights: Complexes) -> tuple[float, Complexes]:
        """The cost of weights (N,), and the g (N,) for which its change is Re(g @ change of weights)."""
        received = self.rows @ weights.astype(np.complex64) + self.direct_paths
        slopes = np.zeros(len(received))
        cost = self._evaluate(abs(received) ** 2, slopes)
        return float(cost), (2 * slopes * received.conj()).astype(np.complex64) @ self.rows

    def _evaluate(self, powers: Reals, slopes: Reals | None) -> Reals:
        """The costs (...) of powers (..., rows). For one beam, `slopes` takes the derivatives by those."""
        covered = powers[..., : self._counts.sum()] + _TINY
        weakness = np.square(np.square(1 / covered))
        sums = np.add.reduceat(weakness, self.firsts, axis=-1)
        log_gains = -np.log(sums / self._counts) / 4 - np.log(self.levels)
        pulls = self._shares * np.exp(-4 * log_gains)
        log_gain = -np.log(pulls.sum(axis=-1)) / 4
        errors = log_gains - log_gain[..., None]
        mismatch = _LEVEL_TOLERANCE**2 + errors**2 @ self._shares
        cost = _LEVEL_RATE * np.log(mismatch / _LEVEL_TOLERANCE**2) - log_gain

        gain, by_log_gain = np.exp(log_gain)[..., None], -1.0
        for rows, penalty in self._penalties:
            relative = powers[..., rows] / gain
            value, by_relative = penalty(relative)
            cost = cost + value
            if slopes is not None:
                slopes[rows] += by_relative / gain
                by_log_gain -= float(np.sum(by_relative * relative))
        if slopes is not None:
            by_errors = 2 * _LEVEL_RATE * errors * self._shares / mismatch
            by_log_gains = by_errors + (by_log_gain - by_errors.sum()) * pulls / pulls.sum()
            slopes[: len(covered)] = np.repeat(by_log_gains / sums, self._counts) * weakness / covered
        return cost


def _peak_penalty(limit_db: float, relative: Reals) -> tuple[Reals, Reals]:
    """Nothing below the limit. Above it, a twelfth power lets the worst point rule, and sets in smoothly."""
    limit = 10 ** ((limit_db - _PEAK_MARGIN_DB) / 10)
    ratios = np.maximum(relative / limit, 1)
    sixth = np.square(ratios * ratios * ratios)
    excess = 4 + np.vecdot(sixth - 1, sixth - 1)
    slopes = (sixth - 1) * sixth / ratios * (_PEAK_RATE / limit / excess[..., None])
    return _PEAK_RATE / 12 * np.log(excess / 4), slopes


def _mean_penalty(floor_db: float, rate: float, relative: Reals) -> tuple[Reals, Reals]:
    floor = 10 ** (floor_db / 10)
    leak = floor + relative.mean(axis=-1)
    return rate * np.log(leak / floor), rate / relative.shape[-1] / leak[..., None]


def _block(array: FrontEnd, part: Reals | ChannelEstimate, stride: int, *, with_errors: bool) -> _Block:
    """A null also takes in the ways in which an estimate may be off."""
    if not isinstance(part, ChannelEstimate):
        return _Block(responses(array, part[::stride]), np.zeros(len(part[::stride]), complex))
    rows, direct_paths = zip((part.row, part.direct_path), *(part.errors if with_errors else []), strict=True)
    return _Block(np.array(rows), np.array(direct_paths, complex))
