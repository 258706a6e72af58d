"""Choose each probe from all the readings so far, and end off the grid."""

import itertools
import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import unit_norm
from nfhil.errors import InputError
from nfhil.inference.checks import Verdict, judge
from nfhil.inference.evidence import Readings
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import PathBelief, fit_path
from nfhil.inference.posterior import Posterior
from nfhil.inference.residual_power import ResidualPower, residual_power
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.stages.direct_path import direct_path_details, locate_beside_direct_path
from nfhil.strategies.stages.further_paths import combine_paths, find_further_paths
from nfhil.strategies.stages.locate import (
    FEWEST_PROBES,
    NEARLY_FOUND_GAIN,
    SETTLED_GAIN,
    locate,
    open_posterior,
    opening_sweep,
    region_bits,
)
from nfhil.strategies.stages.measured_channel import random_patterns

_READINGS_PER_BIT = 5  # with no budget it gives up after so many for each halving of the region's beams
_FEWEST_BEFORE_GIVING_UP, _MOST_LOCATING = 64, 256
_CLEAR_OF_NOISE = 20.0  # neither noise nor a channel that the model misses reads so far above the floor
# Residual power over the path's that is worth gathering, and each look's false-alarm rate. Both are
# more eager with a calibration, since a room's reflections at its spot are so often part of that.
_WORTH_GATHERING = {False: (0.11, 0.0005), True: (0.065, 0.005)}
_LAST_LOOK = 20  # times that rate: hardly any clean channel stays suspicious for so long
_WORRYING_SHARE = 0.6
_CLEAR_MISFIT = 2.0  # times the variance that noise gives an amplitude
_LIKELY_LOSS = 0.6  # a probability
_ROUNDS_TO_KNOW_NOISE = 6  # a few readings of one beam may agree by chance
_UNLIKELY, _SUSPICIOUS = 0.1, 0.5  # probabilities that there is so much
_WEAK_ROUNDS = (4, 10)  # of two readings each: in general, and while it is suspicious
_CARE_BEFORE_A_LONG_FIT = 4  # times as many rounds
_LOST_IN_THE_NOISE = 0.15  # with less, and few readings, the whole channel's fit errs by more than it adds
_MOST_ELEMENTS_CHEAPLY, _MOST_ELEMENTS = 256, 1024  # whose whole channel is fitted in seconds, and in minutes


@dataclass(frozen=True)
class _Found:
    """The channel so far, on the rig's own scale, with the place of its strongest path."""

    beam: Beams
    estimate: Estimate
    channel: Complexes
    direct: complex
    noise: Noise
    posterior: Posterior
    is_whole: bool = False  # it is of every element, from readings that the posterior has not had


def adaptive(task: Task) -> Search:
    if task.budget is not None and task.budget < 6:
        raise InputError(f"A budget of {task.budget} is too small for 'adaptive'.", "Give at least 6.")
    confirmations = 1 if task.noise_power is not None else 2
    last = (task.budget or math.inf) - confirmations
    posterior = yield from open_posterior(task)
    found = yield from _find_paths(task, posterior, last)
    if task.budget and _has_room_for_whole_channel(task, last):
        # The one-path beam is read too, so that the refined one has to beat it.
        yield Probes(found.beam, "line of sight", planned=task.budget)
        found = yield from _fit_whole_channel(task, found, int(last) - task.evidence.count)
    outcome = yield from _confirm(task, found, confirmations)
    if task.budget is None and (yield from _leaves_much_out(task, found)):
        found = yield from _fit_whole_channel(task, found, None)
        outcome = yield from _confirm(task, found, confirmations)
    details = direct_path_details(found.direct, found.channel @ found.beam.weights[0])
    outcome = replace(outcome, posterior=None if found.is_whole else found.posterior)
    return replace(outcome, details=details) if task.array.geometry.direct_paths else outcome


def _has_room_for_whole_channel(task: Task, last: float) -> bool:
    elements = task.array.elements
    return elements <= _MOST_ELEMENTS and last - task.evidence.count >= max(elements / 2, 2)


def _find_paths(task: Task, posterior: Posterior, last: float) -> Generator[Probes, Reals, _Found]:
    """Stop when they are found, unless the budget has readings left that nothing else could use."""
    sweep, array = len(opening_sweep(task)), task.array
    patience = task.evidence.count + max(_READINGS_PER_BIT * region_bits(task), _FEWEST_BEFORE_GIVING_UP)
    has_room = False
    if task.budget:
        # In a room one path never explains everything, so the posterior may be slow to settle.
        has_room = _has_room_for_whole_channel(task, last - 3 * sweep - array.elements / 2)
        patience = 3 * sweep + last / 16 if has_room else task.evidence.count + _MOST_LOCATING
    until, paths = min(last, int(patience)), [posterior]
    if array.geometry.direct_paths:
        yield from locate_beside_direct_path(task, posterior, until)
    else:
        yield from locate(task, posterior, min(until, sweep + FEWEST_PROBES), math.inf)
        yield from locate(task, posterior, until)
        if not has_room:  # the whole channel holds the others too
            paths = yield from find_further_paths(task, _fit(task, posterior), sweep, last - 3)
    if len(paths) > 1 and task.evidence.count + 3 * len(paths) - 3 <= last:
        channel = yield from combine_paths(task, paths)
        # The checks must see every reading, since the beam now serves all the paths.
        found = _one_path(task, paths[0])
        found.posterior.known = found.posterior.known[:0]
        return replace(found, beam=array.match(channel), channel=channel)
    if task.budget and not _has_room_for_whole_channel(task, last):
        yield from _spend_the_rest(task, paths[0], min(last, sweep + _MOST_LOCATING))
    return _one_path(task, paths[0])


def _spend_the_rest(task: Task, posterior: Posterior, last: float) -> Generator[Probes, Reals, None]:
    """While it is still closing in, the readings that were kept for the final beam go to the search too."""
    if task.array.geometry.direct_paths:
        yield from locate_beside_direct_path(task, posterior, last, math.inf)
        return
    if posterior.cluster()[1] > SETTLED_GAIN:
        yield from _weak_beams_read_high(task, posterior, last)
    yield from locate(task, posterior, last, math.inf)
    is_clear = task.evidence.scale > _CLEAR_OF_NOISE * posterior.scales.noise.floor * posterior.unit**2
    yield from locate(task, posterior, min(task.budget or 0, last + 2) - (not is_clear), NEARLY_FOUND_GAIN)


def _readings(task: Task, posterior: Posterior) -> Readings:
    return posterior.apart_from_known(task.evidence.readings())


def _fit(task: Task, posterior: Posterior) -> PathBelief:
    return fit_path(posterior, _readings(task, posterior))


def _one_path(task: Task, posterior: Posterior) -> _Found:
    belief, unit = (
        fit_path(posterior, _readings(task, posterior), challenged=True),
        math.sqrt(task.evidence.scale),
    )
    channel, direct = belief.best.channel * unit, belief.best.direct * unit
    estimate = _estimate(task, belief.best.point, belief.deviation)
    if not (direct or belief.is_overruled) and posterior.cluster()[1] < NEARLY_FOUND_GAIN:
        channel = posterior.hedged_channel()
    noise = posterior.scales.noise.scaled(posterior.unit**2)
    return _Found(task.array.match(channel, direct), estimate, channel, direct, noise, posterior)


def _residual(task: Task, belief: PathBelief) -> ResidualPower:
    return residual_power(belief.best, _readings(task, belief.posterior), task.noise_power)


def _leaves_much_out(task: Task, found: _Found) -> Generator[Probes, Reals, bool]:
    """Whether the whole channel is worth fitting. Where that takes minutes, a loss must be likely too."""

    def verdict() -> Verdict:
        outcome = Outcome(found.beam, found.estimate, posterior=found.posterior)
        return judge(task, outcome, task.evidence.readings())

    # On a surface the feed's uneven light passes for residual power.
    is_clear_cut = task.array.elements <= _MOST_ELEMENTS_CHEAPLY and not task.array.geometry.direct_paths
    if not is_clear_cut and not verdict().warnings:
        return False
    reads_high = yield from _weak_beams_read_high(task, found.posterior, math.inf)
    if task.array.elements > _MOST_ELEMENTS:
        return False
    if reads_high and is_clear_cut:
        return True
    last = verdict()
    is_loss_likely = last.loss_probability > _LIKELY_LOSS
    if task.array.geometry.direct_paths:
        return is_loss_likely and not last.model_fits
    is_misfit = bool(last.warnings) and _misfit_exceeds_noise(task, found)
    if not is_clear_cut:
        return reads_high and is_misfit
    return is_loss_likely or is_misfit  # where no path fits, its nulls show nothing


def _misfit_exceeds_noise(task: Task, found: _Found) -> bool:
    readings = _readings(task, found.posterior)
    variance = task.noise_power / 2 / readings.scale if task.noise_power else readings.repeat_variance()
    return _fit(task, found.posterior).best.misfit > _CLEAR_MISFIT * variance


def _weak_beams_read_high(task: Task, posterior: Posterior, last: float) -> Generator[Probes, Reals, bool]:
    """Readings near the beam cannot show what it leaves out. Beams that the model says are weak can.

    Noise reads as residual power does. So unless it is stated, one beam is read again in each round too.
    """
    array, repeated = task.array, list[Beams]()
    worth, false_alarm_rate = _WORTH_GATHERING[array.element_gains is not None]
    is_long_fit = _MOST_ELEMENTS_CHEAPLY < array.elements <= _MOST_ELEMENTS and task.budget is None
    care = _CARE_BEFORE_A_LONG_FIT if is_long_fit else 1
    for rounds in itertools.count():
        belief = _fit(task, posterior)
        residual, path = _residual(task, belief), belief.best
        allowance = _LAST_LOOK if rounds >= care * max(_WEAK_ROUNDS) else 1
        is_high = residual.probability_above(worth / 2) > 1 - allowance * false_alarm_rate
        is_high &= residual.quantile(0.5) > worth
        is_high &= task.noise_power is not None or rounds >= care * _ROUNDS_TO_KNOW_NOISE
        # A few readings cannot show residual power that is well below the noise.
        unexplained = 1.4 * path.misfit * task.array.elements / max(path.amplitude**2, 1e-12)
        probability = residual.probability_above(float(np.clip(unexplained, worth, _WORRYING_SHARE)))
        patience = care * _WEAK_ROUNDS[probability > _SUSPICIOUS]
        if is_high or probability < _UNLIKELY or rounds >= patience or task.evidence.count + 2 > last:
            break
        if task.noise_power is None and not repeated:
            # Well above the noise, and yet so far below the peak that the gain's jitter does not show.
            share = min(5 * math.sqrt(path.misfit) / max(path.amplitude, 1e-6), 0.4)
            scattered = np.exp(1j * np.pi * (1 - share) * task.rng.uniform(-1, 1, array.elements))
            repeated = [array.realise(path.channel.conj() * scattered)]
        beams = Beams.join([_null_beams(task, path.channel, 2 - len(repeated)), *repeated])
        yield Probes(beams, "weak beams", planned=task.budget)
    return is_high


def _null_beams(task: Task, channel: Complexes, count: int) -> Beams:
    """Random patterns that the channel (N,) would not pass, by alternating projections."""
    weights, row = random_patterns(task, count).weights, unit_norm(channel)
    for _ in range(6):
        weights = task.array.approximate(weights - np.outer(weights @ row, row.conj()))
    return task.array.realise(weights)


def _fit_whole_channel(task: Task, found: _Found, readings: int | None) -> Generator[Probes, Reals, _Found]:
    from nfhil.strategies.stages.multipath import refine_channel  # it brings in SciPy

    channel, direct, noise = yield from refine_channel(
        task, found.channel, found.direct, found.noise, readings
    )
    if task.evidence.count < 3 * task.array.elements:
        belief = _fit(task, found.posterior)
        if _residual(task, belief).quantile(0.5) < _LOST_IN_THE_NOISE:
            unit = math.sqrt(task.evidence.scale)
            channel, direct = belief.best.channel * unit, belief.best.direct * unit
    beam = task.array.match(channel, direct)
    return replace(found, beam=beam, channel=channel, direct=direct, noise=noise, is_whole=True)


def _confirm(task: Task, found: _Found, repeats: int) -> Search:
    """Read the beam. Give it up for the strongest probe if that read higher than noise can explain."""
    repeats = int(min(repeats, task.readings_left))
    if repeats <= 0:
        expected_power = float(abs(found.channel @ found.beam.weights[0] + found.direct) ** 2)
        return Outcome(found.beam, found.estimate, expected_power=expected_power)
    assert task.evidence.strongest is not None
    rival_power, rival = task.evidence.strongest
    powers = yield Probes(found.beam[[0] * repeats], "confirm", planned=task.budget)
    # The fitted spread also holds model error, so the stated noise or the repeats may show a smaller one.
    spread = 0.0  # one reading is left only when the beam is a guess, and that gets no allowance
    if task.noise_power is not None:
        spread = Noise.of_one_sample(task.noise_power).spread
    elif repeats > 1:
        spread = min(found.noise.spread, 4 * float(np.ptp(np.sqrt(powers))))
    if math.sqrt(rival_power) > math.sqrt(powers.mean()) + 4 * spread:
        return Outcome(rival, found.estimate, rival_power)
    return Outcome(found.beam, found.estimate, float(powers.mean()))


def _estimate(task: Task, point: Reals, deviation: Reals) -> Estimate:
    span = (task.region.high - task.region.low)[2]
    # Resolved means within a quarter of the range, and clearly better than the region said anyway.
    resolved = span == 0 or deviation[2] < min(0.25 * point[2], 0.2 * span)
    return replace(Estimate.around(point, deviation), range_resolved=bool(resolved))
