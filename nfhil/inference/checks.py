"""Checks of an outcome, worked out from the readings alone, whatever the strategy.

One path is fitted to them, anywhere in view. The final beam's loss then has two parts: what it misses of
that path, and the residual power that the path leaves out. A warning is given if the two are likely to be
large.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.codebook.stored import StoredBeams
from nfhil.inference.evidence import Readings, dropout
from nfhil.inference.outcome import Assumptions, Estimate, Outcome
from nfhil.inference.path_fit import Path, fit_path, fit_shape, is_outside, posterior_of
from nfhil.inference.residual_power import ResidualPower, residual_power
from nfhil.inference.stored_checks import judge_stored
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.warning import RunWarning

NO_SIGNAL = RunWarning("no-signal")
_FEWEST_READINGS = 6
_RESIDUAL_GATHERED = 0.6  # the share of residual power that the best choice of phases would add to the beam
_WORRYING_GAIN, _WORRYING_PROBABILITY = 10 ** (-1.8 / 10), 0.3
_CHOSEN_TO_FIT = 1.3  # a beam that was made from the readings explains some of their noise
_LARGE_MISFIT = 0.1**2  # of the strongest power
_MISFIT_SHARE = 0.2
_LEAST_OF_PATH = 0.2  # a beam with less of its estimate's path does not bear that estimate out


class Verdict(NamedTuple):
    warnings: list[RunWarning]
    estimate: Estimate | None  # the strategy's, less what the readings do not support
    model_fits: bool = True
    loss_probability: float = 0.0


def judge(task: Assumptions, outcome: Outcome, readings: Readings, spread: float | None = None) -> Verdict:
    """`spread` is that of the final beam's amplitude, if readings apart from the search show a signal."""
    verdict = _weigh(task, outcome, readings, spread)
    estimate = verdict.estimate and _supported(task.array, verdict.estimate, verdict.model_fits)
    return verdict._replace(estimate=estimate)


def _weigh(task: Assumptions, outcome: Outcome, readings: Readings, spread: float | None) -> Verdict:
    array, final, estimate = task.array, outcome.beam.weights[0], outcome.estimate
    if spread is None and _is_only_noise(task, readings):
        return Verdict([NO_SIGNAL], estimate, model_fits=False)
    if isinstance(array, StoredBeams):
        return Verdict(*judge_stored(array, task.region, int(abs(final).argmax()), readings, spread))
    if len(readings.amplitudes) < _FEWEST_READINGS or _are_alike(readings.weights, final):
        return Verdict([], estimate)
    near = estimate.point if estimate else None
    posterior = outcome.posterior or posterior_of(task, readings, near)
    readings = posterior.apart_from_known(readings)
    belief = fit_path(posterior, readings, near, challenged=True)
    shaped = fit_shape(array, readings, final, abs(belief.best.direct))
    path, unexplained = belief.best, residual_power(belief.best, readings, task.noise_power, spread)
    model_fits = unexplained.probability_above(_MISFIT_SHARE) < 0.9
    if spread is None and not _follows_the_beams(readings, min(path.misfit, _CHOSEN_TO_FIT * shaped.misfit)):
        return Verdict([NO_SIGNAL], estimate, model_fits=False)
    likeness = _likeness(path.channel, final) / array.quantization_efficiency
    if shaped.misfit < 0.8 * path.misfit and likeness < 0.83:
        # The strategy has left the model, so its own beam is the better guess at the channel.
        model_fits = False
        gains, likeness = np.array([1 / array.quantization_efficiency]), 1.0
        unexplained = residual_power(shaped, readings, task.noise_power, spread)
    else:
        gains = belief.draw(64, np.random.default_rng(0)).gains(final, array)
    expected = gains[:, None] / (1 + _RESIDUAL_GATHERED * unexplained.shares)
    probability = float((expected < _WORRYING_GAIN).mean(axis=0) @ unexplained.probabilities)
    verdict = Verdict([], estimate, model_fits, probability)
    if probability > _WORRYING_PROBABILITY:
        verdict.warnings.append(_why_weak(task, path, float(gains.mean()), likeness, unexplained, model_fits))
    elif spread is None and (count := _dropout_length(path, readings)):
        verdict.warnings.append(RunWarning("dropout", count=count))
    if verdict.warnings or estimate is None:
        return verdict
    if _likeness(array.response(estimate.point), final) < _LEAST_OF_PATH * array.quantization_efficiency:
        # The beam is good, and owes next to nothing to the estimate. It may serve a place outside the region.
        if _likeness(path.channel, final) > 0.7 * array.quantization_efficiency:
            return verdict._replace(estimate=Estimate.at(path.point))
        return verdict._replace(estimate=None, model_fits=False)
    if (twin := _alias_of(task, estimate.point, readings.weights)) is not None:
        verdict.warnings.append(RunWarning("ambiguous-position", angle_deg=Position.at(twin).angle_deg))
    return verdict


def _supported(array: FrontEnd, estimate: Estimate, model_fits: bool) -> Estimate:
    """Deviations rest on the model. A range is unresolved if one a quarter nearer reads within 0.15 dB."""
    if not model_fits:
        estimate = replace(estimate, angle_std_deg=None, range_std_m=None, elevation_std_deg=None)
    if not array.geometry.knows_range:
        return replace(estimate, range_m=None, range_std_m=None, range_resolved=False)
    if estimate.range_m is None or estimate.range_resolved is not None:
        return estimate
    nearer = replace(estimate, range_m=0.75 * estimate.range_m)
    focused, other = array.geometry.response(np.array([estimate.point, nearer.point]))
    return replace(estimate, range_resolved=False) if _likeness(focused, other.conj()) > 0.966 else estimate


def _is_only_noise(task: Assumptions, readings: Readings) -> bool:
    # Noise exceeds this many times its power in 1 run of 500.
    probability = math.log(len(readings.amplitudes) / 0.002)
    return not readings.amplitudes.any() or readings.scale < probability * (task.noise_power or 0)


def _dropout_length(path: Path, readings: Readings) -> int:
    """With no final check to show the noise, a large misfit passes for noise. Noise leaves no silent run."""
    if path.misfit < _LARGE_MISFIT:
        return 0
    expected = abs(readings.weights @ path.channel + path.direct) ** 2 + 3 * path.misfit
    return len(dropout(readings.amplitudes**2, expected))


def _are_alike(weights: Complexes, final: Complexes) -> bool:
    """Probes that all resemble the final beam say nothing of what else there is."""
    return bool((abs(unit_norm(weights) @ unit_norm(final).conj()) ** 2 > 0.3).all())


def _follows_the_beams(readings: Readings, misfit: float) -> bool:
    """Whether a fit explains more than the luckiest of some thousands would explain of noise."""
    count, variance = len(readings.amplitudes), float(readings.amplitudes.var())
    return variance > 1e-4 and count / 2 * math.log(variance / max(misfit, 1e-12)) > 5 + math.log(count)


def _likeness(channel: Complexes, weights: Complexes) -> float:
    return float(abs(unit_norm(channel) @ unit_norm(weights)) ** 2)


def _why_weak(
    task: Assumptions, path: Path, gain: float, likeness: float, unexplained: ResidualPower, model_fits: bool
) -> RunWarning:
    if not model_fits:  # the posterior's spread is then the misfit's doing, which must not count twice
        gain = min(likeness, 1)
    residual_gain = 1 / (1 + _RESIDUAL_GATHERED * unexplained.quantile(0.7))
    loss_db = max(-10 * math.log10(max(gain * residual_gain, 1e-3)), 2)
    if residual_gain < gain or residual_gain < 0.5 or not model_fits:
        return RunWarning(
            "model-misfit", finding="may not fit" if model_fits else "does not fit", loss_db=loss_db
        )
    if is_outside(task.array, task.region, path.point):
        place = Position.at(path.point)
        return RunWarning("outside-region", angle_deg=place.angle_deg, range_m=place.range_m, loss_db=loss_db)
    return RunWarning("unsettled", loss_db=loss_db)


def _alias_of(task: Assumptions, point: Reals, weights: Complexes) -> Reals | None:
    """Another point (3,) of the region where the probes `weights` would have read nearly the same."""
    geometry = task.array.geometry
    rows, columns = geometry.wavelength_m / np.array(geometry.spacing_m)
    shifts = np.array([[columns, 0, 0], [-columns, 0, 0], [0, rows, 0], [0, -rows, 0]])
    twins = np.vstack([point + shifts, point * [-1, -1, 1]])
    inside = ((twins >= task.region.low) & (twins <= task.region.high)).all(axis=1)
    twins = twins[inside & ((abs(twins - point) * geometry.resolving_power).max(axis=1) > 1)]
    own, *others = np.sqrt(task.array.gain(weights, np.vstack([point, twins])))
    alike = (np.linalg.norm(pattern - own) < 0.2 * np.linalg.norm(own) for pattern in others)
    return next((twin for twin, is_alike in zip(twins, alike, strict=True) if is_alike), None)
