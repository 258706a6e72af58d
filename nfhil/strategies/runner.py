"""Runs a strategy against any source of powers: a live rig, a journal or a simulated channel."""

import inspect
import sys
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.inference.evidence import powers_of
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Strategy, Task
from nfhil.strategies.stages.direct_path import LEVEL, align_with_direct_path
from nfhil.strategies.stored.searches import suited_to
from nfhil.warning import RunWarning

_CONTRACT = (
    "A strategy is a generator that yields weights of shape (N,) or (B, N), is sent their powers, and "
    "returns a Position, weights, or nothing."
)


Read = Callable[[Probes], np.ndarray]  # gives their powers, or their fields


@cache
def _thread_pools(has_scipy: bool) -> ThreadpoolController:
    """SciPy is loaded only when it is needed, and brings a BLAS of its own."""
    return ThreadpoolController()


def one_thread() -> Any:
    """Our matrices are small: more BLAS threads only starve the radio's, and make sums vary."""
    return _thread_pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


def drive(
    strategy: Strategy, task: Task, read: Read, given: tuple[Probes, np.ndarray] | None = None
) -> tuple[Outcome, int]:
    """The strategy's outcome and the number of measurements. No strategy can exceed the budget.

    `given` are probes that have been read already, and their readings. The task starts with them as its
    evidence, and they count against its budget.
    """
    runner = _Runner(task, read)
    if given is not None:
        runner.start_from(*given)
    search = suited_to(task.array, strategy)(task)
    if not inspect.isgenerator(search):
        raise InputError("The strategy is not a generator: it never yields.", _CONTRACT)
    with one_thread():
        outcome = runner.follow(search)
        if task.array.geometry.direct_paths and LEVEL not in outcome.details:
            runner.strongest = outcome
            outcome = runner.follow(align_with_direct_path(task, outcome))
    return outcome, task.evidence.count


class _Runner:
    def __init__(self, task: Task, read: Read) -> None:
        self._task, self._read = task, read
        self._given: dict[bytes, list[complex]] = {}  # by beam; each spares one measurement
        self.strongest: Outcome | None = None

    def start_from(self, probes: Probes, readings: np.ndarray) -> None:
        self._add(probes, readings)
        if probes.places:  # a beam reads otherwise at another place
            return
        for weights, reading in zip(probes.beams.weights, readings, strict=True):
            self._given.setdefault(_key_of(weights), []).append(reading)

    def follow(self, search: Generator[Any, Any, Any]) -> Outcome:
        task, answer = self._task, None
        while True:
            try:
                request = search.send(answer)
            except StopIteration as finished:
                return _as_outcome(finished.value, task, self.strongest)
            probes = request if isinstance(request, Probes) else Probes(_realise(request, task), "search")
            answer = self._recall_or_measure(probes) if self._given else self._measure(probes)
            if len(answer) < len(probes.beams):
                search.close()
                warning = RunWarning("budget-spent", budget=task.evidence.count)
                return replace(_as_outcome(None, task, self.strongest), warnings=(warning,))

    def _recall_or_measure(self, probes: Probes) -> np.ndarray:
        spares = (self._given.get(_key_of(weights)) for weights in probes.beams.weights)
        answer = np.array([spare.pop(0) if spare else np.nan for spare in spares])
        answer = answer.astype(complex) if probes.wants_fields else powers_of(answer)
        missing = np.flatnonzero(np.isnan(answer))
        measured = self._measure(probes.only(missing))
        answer[missing[: len(measured)]] = measured
        return answer[~np.isnan(answer)]

    def _measure(self, probes: Probes) -> np.ndarray:
        """As many as the budget allows."""
        room = (self._task.budget or limits.MEASUREMENTS) - self._task.evidence.count
        if room <= 0 or not len(probes.beams):
            return np.zeros(0)
        probes = probes.only(slice(room))
        readings = self._read(probes)
        self._add(probes, readings)
        return readings

    def _add(self, probes: Probes, readings: np.ndarray) -> None:
        self._task.evidence.add(probes.beams, readings, probes.places)
        powers, known = powers_of(readings), self.strongest
        top = int(powers.argmax())
        if known is None or known.power is None or known.power < powers[top]:
            estimate = None if probes.points is None else Estimate.at(probes.points[top])
            self.strongest = Outcome(probes.beams[top], estimate, float(powers[top]))


def _key_of(weights: Complexes) -> bytes:
    return (weights.astype(complex).round(5) + 0).tobytes()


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
        return task.array.realise_with_gains(checked_weights(weights, task.array.elements))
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
