"""The search that ends a log: it takes no reading, and concludes from those that its task came with."""

from dataclasses import replace

import numpy as np

from nfhil.codebook.frontend import unit_norm
from nfhil.codebook.stored import StoredBeams
from nfhil.inference.channel_estimate import estimate_channel
from nfhil.inference.outcome import Outcome
from nfhil.inference.phase_retrieval import retrieve
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.adaptive import adaptive
from nfhil.strategies.protocol import Search, Task
from nfhil.strategies.stages.direct_path import direct_path_details
from nfhil.strategies.stored.searches import match_table, strongest_given

_MOST_ELEMENTS = 1024  # whose whole channel is fitted in minutes
_MOST_PER_ELEMENT = 64
_FEWEST_PER_ELEMENT = 0.5  # with fewer readings, the whole channel errs by more than it adds
_RETRIEVABLE_PER_ELEMENT = 2.5  # with fewer, any powers can be explained, since a channel has 2N unknowns


def from_log(task: Task, weights: Complexes, powers: Reals) -> Search:
    """The task's budget is spent. Its evidence may be thinned, so all `weights` (M, N) are given too."""
    array = task.array
    if isinstance(array, StoredBeams):
        return (yield from (match_table if array.geometry.is_measured else strongest_given)(task))
    outcome = yield from adaptive(task)
    if (
        len(powers) < _FEWEST_PER_ELEMENT * array.elements
        or array.elements > _MOST_ELEMENTS
        or not powers.any()
    ):
        return outcome
    kept = slice(None, None, len(powers) // (_MOST_PER_ELEMENT * array.elements) + 1)
    return _with_whole_channel(task, outcome, weights[kept], powers[kept])


def _with_whole_channel(task: Task, outcome: Outcome, weights: Complexes, powers: Reals) -> Outcome:
    """The path, and as much of each element's own error as the readings show."""
    array, amplitudes = task.array, np.sqrt(powers)
    starts = [outcome.beam.weights[0], weights[powers.argmax()]]
    if len(powers) >= _RETRIEVABLE_PER_ELEMENT * array.elements:
        retrieved = retrieve(array.geometry.sensing(weights), amplitudes / amplitudes.max(), task.rng)
        starts.append(retrieved[: array.elements].conj())
    start = max(starts, key=lambda beam: unit_norm(abs(weights @ beam.conj())) @ amplitudes)
    point = outcome.estimate.point if outcome.estimate else None
    found = estimate_channel(array, weights, powers, start, point)
    beam = array.match(found.row, found.direct_path)
    scale = powers.sum() / np.sum(abs(weights @ found.row + found.direct_path) ** 2)
    field = found.row @ beam.weights[0]
    return replace(
        outcome,
        beam=beam,
        power=None,
        expected_power=float(scale * abs(field + found.direct_path) ** 2),
        details=direct_path_details(found.direct_path, field) if array.geometry.direct_paths else {},
    )
