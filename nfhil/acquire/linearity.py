"""Whether a meter's readings are linear power, with no knowledge of the channel.

Split the elements into groups, and reverse each group's phases or not. The field is then c + sum(s[k] a[k]),
with each s[k] = +1 or -1, whatever the direct path c and the array's errors are. So the power has no term in
three or more of the s[k]: its Walsh-Hadamard transform ends at second order. That of its logarithm does not.
"""

from collections.abc import Callable

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.model.types import Reals

GROUPS = 5
_NUMBERS = np.arange(1 << GROUPS)  # bit k of a beam's number reverses group k
_ORDER = np.random.default_rng(0).permutation(_NUMBERS)  # so that a drift is spread over all terms
_HIGH_TERMS = 1 - 2.0 * (np.bitwise_count(_NUMBERS[np.bitwise_count(_NUMBERS) > 2, None] & _ORDER) % 2)
_TRUE_RANGES_DB = np.geomspace(1, 80, 120)  # that the readings might span, were they right
_TOLERATED_SLOPES = (0.25, 4.0)  # compression, or amplitude for power, leaves the best beam the best
# Ratios of misfits. Unrelated ones follow F(16, 16), which exceeds 3 once in 60 trials.
_NO_BETTER, _CLEARLY_BETTER = 1.3, 3.0
_SMALL_MISFIT, _FAIR_MISFIT = 0.02, 0.1  # noise alone has 0.5
_MOST_TRIALS = 5


def wrong_slope(array: FrontEnd, strong: Beams, read: Callable[[Beams], Reals]) -> float | None:
    """By how many decibels `read` changes for each true decibel; None unless that is clearly far from 1.

    One glitch or one unlucky choice of groups can mislead a trial, so it takes two to say so.
    """
    wrong: list[float] = []
    right = 0
    for trial in range(_MOST_TRIALS):
        beams = [array.reverse(strong, slice(trial * array.elements // 8))]
        for group in range(GROUPS):
            beams += [array.reverse(each, slice(group, None, GROUPS)) for each in beams]
        slopes, misfits = _fits(read(Beams.join(beams)[_ORDER]))
        slope, best = float(slopes[misfits.argmin()]), misfits.min()
        if _TOLERATED_SLOPES[0] < slope < _TOLERATED_SLOPES[1] or misfits[0] < _NO_BETTER * best:
            right += 2 if misfits[0] < _SMALL_MISFIT and not wrong else 1
        elif misfits[0] > _CLEARLY_BETTER * best and best < _FAIR_MISFIT:
            wrong.append(slope)
        if len(wrong) == 2:
            return float(np.mean(wrong))
        if right >= 2:
            break
    return None


def _fits(powers: Reals) -> tuple[Reals, Reals]:
    """The slopes that are tried, of which the first is 1, and the misfit of each."""
    levels_db = 10 * np.log10(np.maximum(powers, 1e-300))
    if not (range_db := np.ptp(levels_db)):
        return np.ones(1), np.zeros(1)
    slopes = np.append(1, range_db / np.concatenate([_TRUE_RANGES_DB, -_TRUE_RANGES_DB]))
    return slopes, np.array([_misfit(levels_db / slope) for slope in slopes])


def _misfit(levels_db: Reals) -> float:
    """The share of the powers' variance that lies in terms above second order.

    The one reading that fits worst is left out, since it may be a glitch.
    """
    powers = 10 ** ((levels_db - levels_db.max()) / 10)
    terms = _HIGH_TERMS @ powers / len(powers)
    by_reading = (terms @ _HIGH_TERMS) ** 2 / len(terms)
    worst = by_reading.argmax()
    return float((terms @ terms - by_reading[worst] + 1e-15) / (np.delete(powers, worst).var() + 1e-15))
