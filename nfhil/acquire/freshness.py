"""Whether a meter's readings belong to the beam that is on, to earlier ones, or to none."""

from typing import NamedTuple

import numpy as np

from nfhil.model.types import Integers, Reals

# Strong (1) and weak (0), in an order that tells the last few beams apart. The first only fill the memory.
SWITCHING = np.array([0, 0, 0, 1, 0, 1, 1, 0, 0, 1, 1, 1, 0, 1])
_BEAMS_REMEMBERED = 3
_TOLERATED_SHARE = 0.1  # of the step in amplitude
_SIGNIFICANT = 4.5  # standard errors


class Response(NamedTuple):
    follows: bool  # the strong beam reads higher than the weak one, sooner or later
    # How much of that step comes only with later beams: near 1 for a stale meter, and below 0 where AGC
    # takes the step back. It is 0 if it may be noise.
    late_share: float
    is_tidy: bool = False  # each reading is near its own beam's level, so nothing is left to explain


def fit_response(amplitudes: Reals) -> Response:
    """For the readings of `SWITCHING`. Each is fitted as a sum of its own beam's part and earlier ones'."""
    readings = amplitudes[_BEAMS_REMEMBERED:]
    beams = np.lib.stride_tricks.sliding_window_view(SWITCHING, _BEAMS_REMEMBERED + 1)[:, ::-1]
    parts, covariance = _fit(beams, readings)
    parts = parts * np.sign(parts[abs(parts).argmax()])  # a stale meter may have had the two beams swapped
    late, own = parts[1:].sum(), parts[0]
    is_late = (
        abs(late) > _SIGNIFICANT * np.sqrt(covariance[1:, 1:].sum()) and abs(late) > _TOLERATED_SHARE * own
    )
    # Few readings pin down the sum of three parts poorly, so one clear part counts as well.
    is_late |= (
        parts[1:] > np.maximum(_SIGNIFICANT * np.sqrt(np.diag(covariance)[1:]), _TOLERATED_SHARE * own)
    ).any()
    step = max(own + late, own, parts.max())
    if is_late and step > 0.01 * readings.mean():
        return Response(True, float(late / step))
    (step,), ((variance,),) = _fit(SWITCHING[:, None], amplitudes)
    follows = bool(step > max(_SIGNIFICANT * np.sqrt(variance), 0.01 * amplitudes.mean()))
    scatter = np.std(amplitudes - step * SWITCHING)
    return Response(follows, 0.0, follows and bool(scatter < _TOLERATED_SHARE * step))


def compare_with_held(amplitudes: Reals, strong: Reals, weak: Reals) -> Response | None:
    """Untidy readings of `SWITCHING` are due to noise only if those of held beams scatter as much.

    This sees what no sum of a few parts explains: a long queue, or an average of complex fields.
    """
    step, noise = strong.mean() - weak.mean(), np.hypot(strong.std(ddof=1), weak.std(ddof=1))
    errors = amplitudes - np.where(SWITCHING, strong.mean(), weak.mean())
    misfit = np.sqrt(np.mean(errors[_BEAMS_REMEMBERED:] ** 2))
    if misfit <= 3 * noise + _TOLERATED_SHARE * abs(step) + 0.01 * strong.mean():
        return None
    (quick_step,), _ = _fit(SWITCHING[:, None], amplitudes)
    if abs(quick_step) > abs(step):
        return Response(True, -1.0)
    return Response(True, float(1 - quick_step / step))


def _fit(beams: Integers, readings: Reals) -> tuple[Reals, Reals]:
    """Least squares with a constant, which is left out of the answer: the parts, and their covariance."""
    design = np.column_stack([beams, np.ones(len(beams))])
    inverse = np.linalg.inv(design.T @ design)
    parts = inverse @ design.T @ readings
    variance = np.sum((readings - design @ parts) ** 2) / (len(readings) - len(parts))
    return parts[:-1], (variance * inverse)[:-1, :-1]


def levels_despite_lag(amplitudes: Reals, order: Integers) -> Reals:
    """Each beam's amplitude, from two turns of each, at the lag at which those turns agree best."""
    fits = []
    for lag in range(_BEAMS_REMEMBERED + 1):
        beams, readings = order[: len(order) - lag], amplitudes[lag:]
        levels = np.bincount(beams, readings) / np.bincount(beams)
        freedom = len(readings) - len(levels)
        fits.append((np.sum((readings - levels[beams]) ** 2) / freedom * (1 + 2 * (lag > 0)), lag, levels))
    return min(fits)[2]
