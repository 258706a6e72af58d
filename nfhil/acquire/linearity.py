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
_NO_BETTER, _SIGNIFICANT = 0.3, 2.5  # standard deviations; fits to the same readings differ by less
_SMALL_MISFIT, _FAIR_MISFIT = 0.003, 0.15  # noise alone has 0.5
_MOST_TRIALS = 6


def wrong_slope(array: FrontEnd, strong: Beams, read: Callable[[Beams], Reals]) -> float | None:
    """By how many decibels `read` changes for each true decibel; None unless that is clearly far from 1.

    Noise or an unlucky choice of groups can mislead one trial, so trials are pooled until it is clear.
    """
    slopes, misfits = np.ones(0), np.zeros(1)
    for trial in range(1, _MOST_TRIALS + 1):
        beams = [array.reverse(strong, slice((trial - 1) * array.elements // 12))]
        for group in range(GROUPS):
            beams += [array.reverse(each, slice(group, None, GROUPS)) for each in beams]
        levels_db = 10 * np.log10(np.maximum(read(Beams.join(beams)[_ORDER]), 1e-300))
        if not np.ptp(levels_db):
            return None
        if trial == 1:
            slopes = np.append(1, np.ptp(levels_db) / np.concatenate([_TRUE_RANGES_DB, -_TRUE_RANGES_DB]))
        misfits = misfits + [_misfit(levels_db / slope) for slope in slopes]
        is_wrong = (slopes < _TOLERATED_SLOPES[0]) | (slopes > _TOLERATED_SLOPES[1])
        best = np.where(is_wrong, misfits, np.inf).argmin()
        # The ratio of unrelated misfits follows F(16 T, 16 T), whose log has a deviation of 0.5 / sqrt T.
        deviations = np.log(misfits[~is_wrong].min() / misfits[best]) * 2 * np.sqrt(trial)
        if trial > 1 and deviations > _SIGNIFICANT and misfits[best] / trial < _FAIR_MISFIT:
            return float(slopes[best])
        if deviations < _NO_BETTER and (trial > 1 or misfits[0] < _SMALL_MISFIT):
            return None
    return None


def _misfit(levels_db: Reals) -> float:
    """The share of the powers' variance that lies in terms above second order.

    The one reading that fits worst is left out, since it may be a glitch.
    """
    powers = 10 ** ((levels_db - levels_db.max()) / 10)
    terms = _HIGH_TERMS @ powers / len(powers)
    by_reading = (terms @ _HIGH_TERMS) ** 2 / len(terms)
    worst = by_reading.argmax()
    return float((terms @ terms - by_reading[worst] + 1e-15) / (np.delete(powers, worst).var() + 1e-15))
