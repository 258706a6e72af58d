"""What the channels at known spots say of the array: its wiring, its errors, and what stays open."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfhil.errors import SignalError
from nfhil.inference.spot_choice import another_spot
from nfhil.inference.wiring_fit import Explanation, WiringFit
from nfhil.model.geometry import Position, as_option
from nfhil.model.grid import Region, lattice
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.model.wiring import CLEARLY
from nfhil.warning import RunWarning

_IN_A_NULL = 0.05  # a modelled element this weak at a spot says little of its error
_NOTABLE_DB = 1.0
_LEAST_EXPLAINED = 0.3  # of the channels' power; the luckiest wiring explains 0.2 of random ones
_LIKELY_SWAP = 0.1  # the chance of any
_MOST_MISPLACED = 0.03  # of the elements: that costs a beam 0.3 dB
_RIVALS = 12
_NOT_SAVED = "No calibration was saved."


class ElementErrors(NamedTuple):
    """Spot k's true channel is about `gains * waves[k]`."""

    gains: Complexes  # (N,)
    waves: Complexes  # (spots, N), each at its spot's own level and common phase
    weights: Reals  # (spots, N): the share that each spot has in each gain

    def variance(self, variances: Reals) -> Reals:
        """Of the gains, from those (spots, N) of the channels."""
        return (self.weights**2 * variances / abs(self.waves) ** 2).sum(axis=0)


class Findings:
    """`region` is where beams will be steered to, and `reach` where a spot can be."""

    def __init__(self, fit: WiringFit, region: Region, reach: Region) -> None:
        self.fit, self._region, self._reach = fit, region, reach
        best = fit.explanations[0]
        stated = next(each for each in fit.explanations if each.wiring == fit.stated)

        def explains(found: Explanation) -> bool:
            return found.cost < fit.chance_cost - CLEARLY and found.explained > _LEAST_EXPLAINED

        # A reflection misleads in an orderly way, which the odds do not allow for. It leaves a poor fit.
        is_better = best.cost < stated.cost - CLEARLY and (
            best.variance < 0.6 * stated.variance or best.variance < 2 * fit.noise
        )
        self.chosen = best if explains(best) and is_better else stated
        self.is_explained = explains(self.chosen)

    @property
    def errors(self) -> ElementErrors:
        return element_errors(self.fit, self.chosen)

    @property
    def elements(self) -> Integers:
        """The element that each code reached, shape (N,)."""
        return self.chosen.wiring.elements_for(self.fit.stated)

    def modelled_channels(self) -> Complexes:
        """The measured channels (spots, N), as the wiring and one error for each element explain them."""
        gains, waves, _ = self.errors
        rows = (gains * waves)[:, self.elements]
        return np.where(np.array(self.chosen.mirrored)[:, None], rows.conj(), rows)

    def in_words(self) -> str:
        wiring = self.chosen.wiring
        words = str(wiring) if self.fit.has_sign else str(wiring).rpartition("; ")[0]
        return words if self.is_explained and not self._rival else f"unconfirmed: {words}"

    def warnings(self) -> list[RunWarning]:
        """Raises `SignalError` where a calibration would more likely be wrong than right."""
        fit, wiring = self.fit, self.chosen.wiring
        warnings = self._of_one_spot() if len(fit.points) == 1 else self._of_several_spots()
        if wiring != fit.stated:
            found = wiring.told_from(fit.stated)
            warnings.insert(0, RunWarning("wiring-mended", found=found))
        return warnings

    def _of_one_spot(self) -> list[RunWarning]:
        stated = self.fit.stated
        if self._rival and self.chosen.wiring != stated and self._rival[0].cost < self.chosen.cost + 1:
            either, other = (each.wiring.told_from(stated) for each in (self.chosen, self._rival[0]))
            raise SignalError(
                f"The array is not wired as the bench says, and this spot cannot tell how: "
                f"either {either}, or {other}.",
                f"{_NOT_SAVED} Calibrate at several spots, as with --at auto.",
            )
        if self.is_explained and not self._rival:
            return []
        spot = self._rival[1] if self._rival else self._another_spot()
        return [RunWarning("wiring-unconfirmed", spot=as_option(spot))]

    def _of_several_spots(self) -> list[RunWarning]:
        confusions, warnings = self.fit.confusions(self.chosen), []
        pair = sorted(map(int, np.unravel_index(confusions.argmax(), confusions.shape)))
        is_unsure = confusions.sum(axis=1).mean() > _MOST_MISPLACED
        is_uncommon = not self.chosen.wiring.is_common(self.fit.stated)
        if not self.is_explained or (is_uncommon and is_unsure):
            raise self._refusal()
        if confusions.sum() / 2 > _LIKELY_SWAP and (is_uncommon or confusions.max() > _LIKELY_SWAP):
            warnings.append(
                RunWarning(
                    "elements-alike", first=pair[0], second=pair[1], spot=as_option(self._another_spot())
                )
            )
        elif self._rival:
            other = self._rival[0].wiring.told_from(self.chosen.wiring) or "every phase is mirrored"
            warnings.append(RunWarning("wiring-ambiguous", other=other, spot=as_option(self._rival[1])))
        if self.steering_loss_db > _NOTABLE_DB:
            warnings.append(RunWarning("spots-disagree", loss_db=self.steering_loss_db))
        return warnings

    def _refusal(self) -> SignalError:
        fit = self.fit
        confusions = fit.confusions(self.chosen, fit.noise)
        if confusions.sum(axis=1).mean() > _MOST_MISPLACED / 4:
            first, second = sorted(np.unravel_index(confusions.argmax(), confusions.shape))
            return SignalError(
                f"The channels are in no common order, and these spots cannot tell "
                f"element {first} from {second}.",
                f"{_NOT_SAVED} Add another spot, such as {as_option(self._another_spot())}, "
                "or give --at auto.",
            )
        return SignalError(
            "The calibration failed: each spot was measured well, and no wiring explains them together.",
            f"{_NOT_SAVED} Check that the receiver was at each spot to within half a degree, the array's "
            "spacing and frequency, and that no reflection is as strong as the direct path.",
        )

    def _another_spot(self) -> Position:
        return another_spot(self.fit.geometry, self._reach, list(map(Position.at, self.fit.points)))

    @cached_property
    def _rival(self) -> tuple[Explanation, Position] | None:
        """One that is not ruled out and would steer elsewhere; and a spot that would tell the two apart."""
        near = [each for each in self.fit.explanations if each.cost < self.chosen.cost + CLEARLY]
        fractions = np.clip(1.5 * lattice((5, 3, 3)) - 0.25, 0, 1)
        for rival in near[:_RIVALS]:
            if self._disagreement_db(rival, self._region.at(fractions, "inverse")).max() > _NOTABLE_DB:
                points = self._reach.at(0.15 + 0.7 * fractions, "inverse")
                best = Position.at(points[self._disagreement_db(rival, points).argmax()])
                return rival, Position(
                    round(best.angle_deg), float(f"{best.range_m:.2g}"), round(best.elevation_deg)
                )
        return None

    def _disagreement_db(self, rival: Explanation, points: Reals) -> Reals:
        """What a beam to each point would lose, if the rival were true."""
        fit = self.fit
        ours, theirs = (
            each.wiring.as_seen_by(
                fit.stated, element_errors(fit, each).gains * fit.geometry.response(points)
            )
            for each in (self.chosen, rival)
        )
        truths = [theirs] if fit.has_sign else [theirs, theirs.conj()]
        return np.min([_loss_db(ours, truth) for truth in truths], axis=0)

    @cached_property
    def steering_loss_db(self) -> float:
        """The mean loss at a spot of a beam that the others steer there, less what its noise explains."""
        _, waves, weights = self.errors
        channels = self.fit.true_channels(self.chosen)
        shares = weights * channels / waves
        losses_db = _loss_db((shares.sum(axis=0) - shares) * waves, channels)
        return max(float(losses_db.mean()) - 10 * math.log10(math.e) * self.fit.noise, 0.0)


def _loss_db(believed: Complexes, true: Complexes) -> Reals:
    gathered = abs((true * np.exp(-1j * np.angle(believed))).sum(axis=-1)) / abs(true).sum(axis=-1)
    return -20 * np.log10(np.maximum(gathered, 1e-6))


def element_errors(fit: WiringFit, found: Explanation) -> ElementErrors:
    """By least squares, in turn with each spot's level and common phase."""
    channels, waves = fit.true_channels(found), fit.geometry.response(fit.true_points(found))
    waves = np.where(abs(waves) > _IN_A_NULL, waves, _IN_A_NULL * np.exp(1j * np.angle(waves)))
    weights = fit.shares[:, None] * abs(waves) ** 2
    weights, ratios = weights / weights.sum(axis=0), channels / waves
    gains = ratios[fit.shares.argmax()]
    for _ in range(4):
        overlaps = np.vecdot(gains * waves, channels)
        levels = (
            np.linalg.norm(channels, axis=1)
            / np.linalg.norm(gains * waves, axis=1)
            * np.exp(1j * np.angle(overlaps))
        )
        gains = (weights * ratios / levels[:, None]).sum(axis=0)
    return ElementErrors(gains, waves * levels[:, None], weights)


def denoised(gains: Complexes, along: Reals, across: Reals) -> Complexes:
    """Each gain is drawn toward the others, as far as noise explains their scatter (empirical Bayes).

    `along` and `across` are their variances. The phases are taken to follow a von Mises distribution.
    """
    amplitudes, power = abs(gains), np.mean(abs(gains) ** 2)
    kept = max(1 - along.mean() / max(amplitudes.var(), 1e-300), 0)
    variance = across.mean() / power
    mean = np.exp(1j * np.angle(gains)).mean()
    length = min(abs(mean) * math.exp(variance / 2), 0.999)
    concentration = length * (2 - length**2) / (1 - length**2)  # Banerjee et al., JMLR 6, 2005
    phases = np.angle(gains / math.sqrt(power) + variance * concentration * np.exp(1j * np.angle(mean)))
    return (amplitudes.mean() + kept * (amplitudes - amplitudes.mean())) * np.exp(1j * phases)
