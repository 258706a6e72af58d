"""Runs a strategy against any source of powers: a live rig, a journal or a simulated channel."""

import inspect
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.geometry import Position
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Inherited, Probes, Strategy, Task
from nfhil.strategies.stages.constant_path import LEVEL, align_with_constant

_CONTRACT = (
    "A strategy is a generator that yields weights of shape (N,) or (B, N), is sent their powers, and "
    "returns a Position, weights, or nothing."
)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """Our matrices are small: more BLAS threads only starve the radio's, and make sums vary."""
    return _thread_pools().limit(limits=1, user_api="blas")


def drive(strategy: Strategy, task: Task, read: Callable[[Probes], Any]) -> tuple[Outcome, int]:
    """The strategy's outcome and the number of measurements. No strategy can exceed the budget."""
    search = strategy(task)
    if not inspect.isgenerator(search):
        raise InputError("The strategy is not a generator: it never yields.", _CONTRACT)
    with one_thread():
        outcome = _follow(search, task, read)
        if task.array.geometry.is_surface and LEVEL not in outcome.details:
            outcome = _follow(align_with_constant(task, outcome), task, read, outcome)
    return outcome, task.evidence.count


def _follow(
    search: Generator[Any, Any, Any],
    task: Task,
    read: Callable[[Probes], Any],
    strongest: Outcome | None = None,
) -> Outcome:
    answer: Any = None
    while True:
        try:
            request = search.send(answer)
        except StopIteration as finished:
            return _as_outcome(finished.value, task, strongest)
        probes = request if isinstance(request, Probes) else Probes(_realise(request, task), "search")
        answer, strongest = _answer(probes, task, read, strongest)
        if answer is None:
            search.close()
            warning = (
                f"The budget of {task.evidence.count} measurements ran out before the search ended, so this "
                f"is only the strongest beam so far. Raise the budget, or use the adaptive strategy."
            )
            return replace(_as_outcome(None, task, strongest), warnings=(warning,))


def _answer(
    probes: Probes, task: Task, read: Callable[[Probes], Any], strongest: Outcome | None
) -> tuple[Any, Outcome | None]:
    """The readings, or None if the budget ends before they do; and the strongest beam so far."""
    room = (task.budget or limits.MEASUREMENTS) - task.evidence.count
    if room <= 0:
        return None, strongest
    asked = replace(probes, beams=probes.beams[:room]) if len(probes.beams) > room else probes
    try:
        answer = read(asked)
    except Inherited as earlier:
        strongest = _recorded(task, strongest, earlier.probes, earlier.powers)
        if probes.other_readings == "stand in":
            return earlier.powers, strongest
        return _answer(probes, task, read, strongest)
    strongest = _recorded(task, strongest, asked, abs(answer) ** 2 if asked.wants_fields else answer)
    return (answer if asked is probes else None), strongest


def _recorded(task: Task, known: Outcome | None, probes: Probes, powers: Reals) -> Outcome:
    """Add the readings to the evidence, and give the strongest so far."""
    task.evidence.add(probes.beams, powers)
    top = int(powers.argmax())
    if known is not None and known.power is not None and known.power >= powers[top]:
        return known
    estimate = None if probes.points is None else Estimate.at(probes.points[top])
    return Outcome(probes.beams[top], estimate, float(powers[top]))


def _as_outcome(returned: object, task: Task, strongest: Outcome | None) -> Outcome:
    if strongest is None:
        raise InputError("The strategy ended without a measurement.", _CONTRACT)
    if returned is None:
        return strongest
    if isinstance(returned, Outcome):
        return returned
    if isinstance(returned, Position):
        return Outcome(task.array.focus(returned.point), Estimate.at(returned.point))
    return Outcome(_realise(returned, task)[0], None)


def _realise(weights: object, task: Task) -> Beams:
    try:
        return task.array.realise(checked_weights(weights, task.array.elements))
    except InputError as error:
        raise InputError(f"The strategy is at fault. {error.cause}", _CONTRACT) from None


def checked_weights(weights: object, elements: int) -> np.ndarray:
    """A user's weights as an array (B, N) of moderate size."""
    remedy = f"Give {elements} finite complex numbers for each beam, not all zero."
    try:
        batch = np.atleast_2d(np.asarray(weights, complex))
    except (TypeError, ValueError):
        raise InputError(f"{weights!r:.60} is not an array of weights.", remedy) from None
    if batch.ndim != 2 or batch.shape[1] != elements or not len(batch):
        raise InputError(f"The weights have shape {batch.shape}, for {elements} elements.", remedy)
    if not np.isfinite(batch).all() or not batch.any(axis=1).all():
        raise InputError("The weights are all zero, or not finite.", remedy)
    return batch / abs(batch).max(axis=1, keepdims=True)


def rehearse(strategy: Strategy, task: Task) -> list[int]:
    """The size of each batch in a training for a made-up receiver."""
    wave, batches = task.array.response(task.region.at(np.full(3, 0.4), "inverse")), []

    def read(probes: Probes) -> Reals:
        batches.append(len(probes.beams))
        return abs(probes.beams.weights @ wave) ** 2

    drive(strategy, task, read)
    return batches
