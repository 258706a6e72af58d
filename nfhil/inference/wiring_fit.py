"""Which wiring explains the channels that were measured at known spots.

An element's own error is the same at every spot, so it cancels between them. What is left of a channel's
phases is the signature of its element's place. Channels are assigned to elements by the Hungarian method, in
turn with a fit of each spot's common phase and of where it really was. With one spot nothing cancels, and a
wiring shows only if the errors are small.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr

from nfhil.model.geometry import Geometry, Position
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.model.wiring import CHANGE_ODDS, Wiring

_SPOT_ERROR_DEG, _SPOT_ERROR_M = 0.3, 0.02
_LONE_SPOT_ERROR_DEG = 1.0  # wider, so that a careless --at does not pass for another wiring
_LEAST_VARIANCE = 0.003  # of a phase, in rad^2: no model is better than 3 degrees
_CHANCE_VARIANCE = (
    1.45  # what a fit leaves of random phases: 4 (1 - 2 / pi) for two spots, and much the same for more
)
_SEARCHED = 0.6  # a common wiring that explains less than this starts a search of all orders
_ROUNDS, _REFINED, _SCREENED_CHANNELS, _ANCHORS = 12, 12, 48, 6


@dataclass(frozen=True)
class Explanation:
    wiring: Wiring
    mirrored: tuple[bool, ...]  # for each spot, whether its measured channel is the true one's conjugate
    shifts: Reals  # (spots, 4): each one's common phase, and how far its point is from the stated one
    variance: float  # of the phases that are left, in rad^2
    cost: float = math.inf  # minus the log posterior

    @property
    def explained(self) -> float:
        """The share of the channels' power."""
        return max(1 - self.variance / 2, 0) ** 2


class WiringFit:
    """`channels` (spots, N) were measured by the `stated` wiring; `noise` is each one's phase variance.

    Without `has_sign`, each of them may be mirrored on its own.
    """

    def __init__(
        self,
        geometry: Geometry,
        stated: Wiring,
        spots: Sequence[Position],
        channels: Complexes,
        noise: Reals,
        *,
        has_sign: bool,
    ) -> None:
        self.geometry, self.stated, self.channels, self.has_sign = geometry, stated, channels, has_sign
        self.points = np.array([spot.point for spot in spots])
        self.shares = 1 / (noise + 0.02) / np.sum(1 / (noise + 0.02))  # how much each spot counts
        self.noise = float(self.shares @ noise) + _LEAST_VARIANCE
        powers = self.shares @ (abs(channels) ** 2 / np.mean(abs(channels) ** 2, axis=1, keepdims=True))
        self._heard = np.minimum(powers / max(np.median(powers), 1e-6), 1)  # how much each channel counts
        self._phasors, self._waves = _phasors(channels), _phasors(geometry.response(self.points))
        self._slopes = np.array([_slopes(geometry, point) for point in self.points])  # (spots, N, 4)
        self._is_lone = len(spots) == 1
        error = math.radians(_LONE_SPOT_ERROR_DEG if self._is_lone else _SPOT_ERROR_DEG)
        self._spans = np.array(
            [[1e3, error, error, _SPOT_ERROR_M * point[2] ** 2 + 1e-9] for point in self.points]
        )
        self._freedom = self._heard.sum() * max(len(spots) - 1, 1)

    @cached_property
    def explanations(self) -> list[Explanation]:
        """The most probable first."""
        common = [
            self._aligned(wiring, mirrored)
            for wiring in self.stated.rivals(has_sign=self.has_sign)
            for mirrored in self._mirrorings(wiring)
        ]
        found = _best_first(common)
        found = _best_first([*map(self._refined, found[:_REFINED]), *found[_REFINED:]])
        if not self._is_lone:
            others = [self._reassigned(each, keeps_most=True) for each in found[:3]]
            if found[0].explained < _SEARCHED or found[0].variance > 3 * self.noise:
                others += self._search()
            found = _best_first(found + others)
        return found

    @property
    def chance_cost(self) -> float:
        """That of phases which follow no wiring at all, and so are even over the circle."""
        return self._freedom / 2 * math.log(_CHANCE_VARIANCE)

    def _mirrorings(self, wiring: Wiring) -> Iterator[tuple[bool, ...]]:
        choices = [wiring.sign != self.stated.sign] if self.has_sign else [False, True]
        return itertools.product(choices, repeat=len(self.points))

    # What an explanation implies

    def true_channels(self, found: Explanation) -> Complexes:
        """By element, shape (spots, N)."""
        return _mirror(self.channels, found.mirrored)[:, np.argsort(found.wiring.elements_for(self.stated))]

    def true_points(self, found: Explanation) -> Reals:
        """One spot cannot tell its own error from the elements'."""
        return self.points if self._is_lone else self.points + found.shifts[:, 1:]

    def confusions(self, found: Explanation, variance: float | None = None) -> Reals:
        """For each two elements (N, N), the chance that their channels would be taken for each other's."""
        is_heard = self._heard[np.argsort(found.wiring.elements_for(self.stated))] > 0.1
        chances = swap_chances(
            self._model(found.shifts), self.shares, variance or max(found.variance, self.noise)
        )
        return chances * np.outer(is_heard, is_heard)

    # Fitting one wiring

    def _model(self, shifts: Reals) -> Complexes:
        return self._waves * np.exp(1j * (self._slopes @ shifts[:, :, None])[..., 0])

    def _ratios(self, elements: Integers, mirrored: Sequence[bool], shifts: Reals) -> Complexes:
        """Each channel's error as each spot has it, shape (spots, N)."""
        return _mirror(self._phasors, mirrored) * self._model(shifts)[:, elements].conj()

    def _aligned(self, wiring: Wiring, mirrored: tuple[bool, ...]) -> Explanation:
        """Each spot is shifted to the point of a coarse grid where it agrees best with the clearest one."""
        elements, shifts = wiring.elements_for(self.stated), np.zeros((len(self.points), 4))
        ratios = _mirror(self._phasors, mirrored) * self._waves[:, elements].conj() * self._heard
        if not self._is_lone:
            ratios *= _phasors(ratios[self.shares.argmax()]).conj()
        for spot, (grid, turns) in enumerate(self._grids):
            sums = turns @ ratios[spot, np.argsort(elements)]
            top = abs(sums).argmax()
            shifts[spot] = np.angle(sums[top]), *grid[top]
        return self._scored(wiring, mirrored, shifts)

    @cached_property
    def _grids(self) -> list[tuple[Reals, Complexes]]:
        """For each spot: shifts (G, 3), and the conjugates (G, N) of what they do to the phases."""
        steps = np.floor(3 * self._spans[0, 1] * self.geometry.resolving_power[:2] / 0.4)
        axes = [
            np.arange(-count, count + 1) * 0.4 * width
            for count, width in zip(steps, self.geometry.beamwidth, strict=False)
        ]
        grid = np.array(list(itertools.product(*axes, [0.0])))
        return [(grid, np.exp(-1j * grid @ slopes[:, 1:].T)) for slopes in self._slopes]

    def _residuals(self, elements: Integers, mirrored: Sequence[bool], shifts: Reals) -> Complexes:
        ratios = self._ratios(elements, mirrored, shifts)
        return ratios if self._is_lone else ratios * _phasors(self.shares @ ratios).conj()

    def _stepped(self, elements: Integers, mirrored: Sequence[bool], shifts: Reals) -> Reals:
        """One Gauss-Newton step on the shifts, with each channel's own error taken out."""
        residuals, slopes, shares = (
            self._residuals(elements, mirrored, shifts),
            self._slopes[:, elements],
            self.shares,
        )
        precision = len(shares) / self._variance(residuals)
        coupling = np.diag(shares) - (0 if self._is_lone else np.outer(shares, shares))
        columns = slopes.transpose(1, 0, 2).reshape(len(elements), -1)
        normal = (columns.T * self._heard) @ columns * np.kron(coupling, np.ones((4, 4))) * precision
        pull = (shares[:, None] * self._heard * residuals.imag)[:, None] @ slopes * precision
        prior = self._spans.ravel() ** -2.0
        step = np.linalg.solve(normal + np.diag(prior), pull.ravel() - prior * shifts.ravel())
        return shifts + step.reshape(shifts.shape)

    def _variance(self, residuals: Complexes) -> float:
        total = 2 * len(self.shares) * self.shares @ (1 - residuals.real) @ self._heard
        return max(float(total / self._freedom), _LEAST_VARIANCE)

    def _scored(
        self, wiring: Wiring, mirrored: tuple[bool, ...], shifts: Reals, odds: float | None = None
    ) -> Explanation:
        """`odds` are those against the wiring beforehand, if it is not a common one."""
        variance = self._variance(self._residuals(wiring.elements_for(self.stated), mirrored, shifts))
        odds = wiring.odds_against(self.stated) if odds is None else odds
        misplacement = float(np.sum((shifts / self._spans) ** 2)) / 2
        return Explanation(
            wiring, mirrored, shifts, variance, self._freedom / 2 * math.log(variance) + odds + misplacement
        )

    def _refined(self, found: Explanation) -> Explanation:
        elements, shifts = found.wiring.elements_for(self.stated), found.shifts
        for _ in range(4):
            shifts = self._stepped(elements, found.mirrored, shifts)
        return self._scored(found.wiring, found.mirrored, shifts)

    # Any order

    def _likeness(self, mirrored: Sequence[bool], shifts: Reals) -> Reals:
        """Of each channel's signature to each element's, shape (N, N); at most 1."""
        return abs((_mirror(self._phasors, mirrored).T * self.shares) @ self._model(shifts).conj())

    def _reassigned(self, start: Explanation, *, keeps_most: bool = False) -> Explanation:
        """With `keeps_most`, a channel leaves its element only for a clear gain, as when two cables cross."""
        count, mirrored, shifts = self.geometry.elements, start.mirrored, start.shifts
        elements = first = start.wiring.elements_for(self.stated)
        for done in range(_ROUNDS):
            scores = self._likeness(mirrored, shifts) * self._heard[:, None]
            if keeps_most:
                scores[np.arange(count), first] += math.log(count) * start.variance / len(self.shares)
            before, elements = elements, linear_sum_assignment(scores, maximize=True)[1]
            shifts = self._stepped(elements, mirrored, shifts)
            if done and np.array_equal(before, elements):
                break
        wiring = start.wiring.with_channels(self.stated.channels[np.argsort(elements)])
        if wiring.is_common(self.stated):
            return self._scored(wiring, mirrored, shifts)
        odds = math.lgamma(count + 1)
        if keeps_most:
            moved = np.count_nonzero(elements != first) * math.log(count)
            odds = min(odds, moved + start.wiring.odds_against(self.stated))
        return self._scored(wiring, mirrored, shifts, odds + CHANGE_ODDS)

    def _search(self) -> list[Explanation]:
        """One channel is tried on every element, which fixes the common phases. The best are refined."""
        wirings = [self.stated, self.stated.with_opposite_sign()] if self.has_sign else [self.stated]
        found: list[Explanation] = []
        for anchor in np.argsort(-self._heard * abs(self.channels).min(axis=0))[:_ANCHORS]:
            tries = [
                each
                for wiring in wirings
                for mirrored in self._mirrorings(wiring)
                for each in self._tries(wiring, mirrored, anchor)
            ]
            refined = _best_first(
                [self._reassigned(each) for each in _best_first(tries, distinct=False)[: 2 * _REFINED]]
            )
            for wiring in wirings:
                found += [self._slid(each) for each in refined if each.wiring.sign == wiring.sign][:1]
            if min(each.variance for each in found) < 1.5 * self.noise:
                break
        return found

    def _tries(self, wiring: Wiring, mirrored: tuple[bool, ...], anchor: int) -> list[Explanation]:
        phasors = _mirror(self._phasors, mirrored)
        sample = (
            phasors[:, np.argsort(-self._heard, kind="stable")[:_SCREENED_CHANNELS]].T * self.shares
        ).astype(np.complex64)
        turns = (phasors[:, [anchor]] * self._waves.conj()).T.astype(np.complex64)  # (elements, spots)
        waves = self._waves.conj().astype(np.complex64)
        scores = np.array([abs((sample * turn.conj()) @ waves).max(axis=1).sum() for turn in turns])
        return [
            Explanation(
                wiring, mirrored, np.outer(np.angle(turns[top]), [1, 0, 0, 0]), 1.0, -float(scores[top])
            )
            for top in np.argsort(-scores)[:_REFINED]
        ]

    def _slid(self, found: Explanation) -> Explanation:
        """An order that is only shifted along the array fits at all but its ends, so shifts are tried."""
        places = self.geometry.xyz_m.T
        centre, *near = np.argsort(
            np.linalg.norm(
                places - places[np.argmin(np.linalg.norm(places - places.mean(axis=0), axis=1))], axis=1
            )
        )[:9]
        while True:
            model = self._model(found.shifts)
            turns = (np.outer(np.angle(model[:, centre] / model[:, other]), [1, 0, 0, 0]) for other in near)
            best = _best_first(
                [self._reassigned(replace(found, shifts=found.shifts + turn)) for turn in turns]
            )[0]
            if best.cost > found.cost - 1:
                return found
            found = best


def swap_chances(waves: Complexes, shares: Reals, variance: float, among: Integers | None = None) -> Reals:
    """The chance that two elements seem to have swapped, for unit waves (spots, N) and noisy phases.

    It is Q(d / (sigma sqrt 2)) for signatures that are d apart. The shape is (N, N), or (among, N).
    """
    among = np.arange(waves.shape[1]) if among is None else among
    squares = 2 * len(shares) * np.maximum(1 - abs((waves[:, among].T * shares) @ waves.conj()), 0)
    chances = ndtr(-np.sqrt(squares / (2 * variance)))
    chances[np.arange(len(among)), among] = 0
    return chances


def _best_first(found: Sequence[Explanation], *, distinct: bool = True) -> list[Explanation]:
    ranked = sorted(found, key=lambda each: each.cost)
    best = {(each.wiring, each.mirrored): each for each in reversed(ranked)}
    return [each for each in ranked if not distinct or best[each.wiring, each.mirrored] is each]


def _phasors(values: Complexes) -> Complexes:
    return np.exp(1j * np.angle(values).astype(float))


def _mirror(rows: Complexes, mirrored: Sequence[bool]) -> Complexes:
    return np.where(np.array(mirrored)[:, None], rows.conj(), rows)


def _slopes(geometry: Geometry, point: Reals) -> Reals:
    """Each element's phase (N, 4) for a unit of common phase, and of each coordinate of the point."""
    nudges = 0.02 * geometry.beamwidth
    ratios = geometry.response(point + np.diag(nudges)) * geometry.response(point - np.diag(nudges)).conj()
    turns = (
        np.angle(ratios * ratios.sum(axis=1, keepdims=True).conj()) / np.maximum(2 * nudges, 1e-30)[:, None]
    )
    return np.column_stack([np.ones(geometry.elements), (turns * (nudges > 0)[:, None]).T])
