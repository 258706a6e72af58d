"""Choose each probe from all the readings so far, and end off the grid."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.inference.checks import judge
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import Path, fit_path
from nfhil.inference.residual_power import ResidualPower, residual_power
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.stages.direct_path import direct_path_details, search_beside_direct_path
from nfhil.strategies.stages.locate import locate, read_sweep

_WORTH_GATHERING = 0.3  # residual power over the path's; the beam would gain about 0.7 dB
_LOST_IN_THE_NOISE = 0.15  # with less, and few readings, the whole channel's fit errs by more than it adds
_MOST_ELEMENTS_UNASKED = 1024  # fitting a larger channel takes minutes


@dataclass(frozen=True)
class _Found:
    """The strongest path, on the rig's own scale."""

    beam: Beams
    estimate: Estimate
    channel: Complexes
    direct: complex
    noise: Noise


def adaptive(task: Task) -> Search:
    if task.budget is not None and task.budget < 6:
        raise InputError(f"A budget of {task.budget} is too small for 'adaptive'.", "Give at least 6.")
    confirmations = 1 if task.noise_power is not None else 2
    spendable = None if task.budget is None else task.budget - confirmations
    if task.array.geometry.direct_paths:
        found = yield from _find_beside_direct_path(task, spendable)
    else:
        found = yield from _find(task, spendable, confirmations)
    if spendable is not None and task.evidence.count < spendable:
        # The one-path beam is read too, so that the refined one has to beat it.
        yield Probes(found.beam, "line of sight", planned=task.budget)
    if spendable is not None and task.evidence.count < spendable:
        found = yield from _fit_whole_channel(task, found, spendable - task.evidence.count)
    outcome = yield from _confirm(task, found, confirmations)
    may_go_on = task.budget is None and task.array.elements <= _MOST_ELEMENTS_UNASKED
    if may_go_on and _leaves_much_out(task, found):
        found = yield from _fit_whole_channel(task, found, None)
        outcome = yield from _confirm(task, found, confirmations)
    details = direct_path_details(found.direct, found.channel @ found.beam.weights[0])
    return replace(outcome, details=details) if task.array.geometry.direct_paths else outcome


def _find(task: Task, readings: int | None, reserve: int) -> Generator[Probes, Reals, _Found]:
    posterior, scale = yield from locate(task, readings, reserve)
    weights, _ = posterior.best_beam()
    channel = weights.conj() * math.sqrt(posterior.level * scale)
    estimate = _estimate(task, *posterior.location(weights))
    return _Found(task.array.realise(weights), estimate, channel, 0, posterior.noise.scaled(scale))


def _find_beside_direct_path(task: Task, readings: int | None) -> Generator[Probes, Reals, _Found]:
    yield from read_sweep(task)
    left = math.inf if readings is None else readings - task.evidence.count
    has_room = left >= task.array.elements
    belief = yield from search_beside_direct_path(task, left, until_settled=has_room)
    path, scale = belief.best, task.evidence.scale
    channel, direct = path.channel * math.sqrt(scale), path.direct * math.sqrt(scale)
    noise = Noise.of_one_sample(2 * path.misfit * scale)
    estimate = _estimate(task, path.point, belief.deviation)
    return _Found(task.array.match(channel, direct), estimate, channel, direct, noise)


def _one_path(task: Task, found: _Found) -> tuple[Path, ResidualPower]:
    """Fitted to all the readings so far, on the evidence's scale."""
    readings, region = task.evidence.readings(), task.region
    path = fit_path(task.array, readings, found.estimate.point[None], (region.low, region.high)).best
    return path, residual_power(path, readings, task.noise_power)


def _leaves_much_out(task: Task, found: _Found) -> bool:
    # A surface's probes crowd round its beam, where the feed's uneven light passes for residual power.
    is_telling = not task.array.geometry.direct_paths
    if is_telling and _one_path(task, found)[1].probability_above(_WORTH_GATHERING) > 0.75:
        return True
    return judge(task, Outcome(found.beam, found.estimate), task.evidence.readings()).loss_probability > 0.6


def _fit_whole_channel(task: Task, found: _Found, readings: int | None) -> Generator[Probes, Reals, _Found]:
    from nfhil.strategies.stages.multipath import refine_channel  # it brings in SciPy

    channel, direct, noise = yield from refine_channel(
        task, found.channel, found.direct, found.noise, readings
    )
    path, unexplained = _one_path(task, found)
    if unexplained.quantile(0.5) < _LOST_IN_THE_NOISE and task.evidence.count < 3 * task.array.elements:
        amplitude = math.sqrt(task.evidence.scale)
        channel, direct = path.channel * amplitude, path.direct * amplitude
    beam = task.array.match(channel, direct)
    return replace(found, beam=beam, channel=channel, direct=direct, noise=noise)


def _confirm(task: Task, found: _Found, repeats: int) -> Search:
    """Read the beam. Give it up for the strongest probe if that read higher than noise can explain."""
    repeats = int(min(repeats, task.readings_left))
    if not repeats:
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
