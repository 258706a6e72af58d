"""Measuring a channel from power alone, by phase retrieval.

Random patterns have no gain, so they only serve to find a beam. Disturbed copies of that beam then read far
above the noise, since its undisturbed part acts as a phase reference.
"""

import itertools
import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.phase_retrieval import retrieve, shaken_targets
from nfhil.inference.response_fit import ResponseFit, fit_response
from nfhil.strategies.protocol import Probes
from nfhil.strategies.stages.measured_channel import Measuring, SpotReader

_FOCUS_READINGS = 2
_FEWEST_PER_ELEMENT, _USUAL_PER_ELEMENT = 4, 8
_MOST_PER_ELEMENT = (12, 48)  # at a lone spot, and at one of several
_MOST_RANDOM = 128  # patterns, where they only set a level or test a fit
_FALSE_ALARM_RATE = 1e-3  # of taking a lucky pattern for a beam
_FEWEST_TO_TRAIN = 100  # elements; the beam of fewer hardly stands out, and their patterns have gain enough
_ROUNDS = 4


def channel_from_powers(reader: SpotReader) -> Measuring:
    elements = reader.array.elements
    budget = reader.planned = reader.require_budget(
        max(_USUAL_PER_ELEMENT * elements, 32), max(_FEWEST_PER_ELEMENT * elements, 18)
    )
    is_tight = budget < 6 * elements
    checks = min(max(8, budget // (20 if is_tight else 12)), _MOST_RANDOM)
    learning = budget - checks - _FOCUS_READINGS

    is_trained = elements >= _FEWEST_TO_TRAIN and (yield from _train(reader))
    if not is_trained:
        count = min(max(3 * elements, learning // 2), learning) - len(reader.patterns.values)
        yield from reader.learn(reader.random_patterns(count), "random patterns")
        reader.fit = _fresh_fit(reader)
    rounds = 1 if is_trained else _ROUNDS  # a fit to a part of the readings would be worse than that beam
    for batch in np.array_split(np.arange(learning - len(reader.patterns.values)), rounds):
        if len(batch):
            yield from reader.learn(_disturbed(reader, len(batch)), "near the beam")
            reader.refit(seeks_states=False)
            if is_tight and not is_trained:  # a fit to so few patterns may sit in a local minimum
                reader.fit = min(reader.fit, _fresh_fit(reader), key=lambda fit: fit.misfit)
    reader.refit()
    most = _MOST_PER_ELEMENT[reader.is_one_of_several] * elements
    while reader.wants_more(most):
        yield from reader.learn(_disturbed(reader, len(reader.patterns.values) // 3), "near the beam")
        reader.refit()
    held_back = yield from reader.read(reader.random_patterns(checks), "check")
    return (yield from reader.concluded(held_back, _FOCUS_READINGS))


def _train(reader: SpotReader) -> Generator[Probes, Any, bool]:
    """Whether the model's own beam for the spot, or for a place beside it, is a good enough start."""
    geometry = reader.array.geometry
    steps = [(-0.7 * width, 0, 0.7 * width) if width else (0,) for width in geometry.beamwidth[:2]]
    rows = geometry.response(
        np.clip(reader.spot.point + np.array([*itertools.product(*steps, [0])]), -1, np.inf)
    )
    yield from reader.learn(
        reader.random_patterns(min(geometry.elements // 4, _MOST_RANDOM)), "random patterns"
    )
    scattered = float(np.mean(reader.patterns.values**2))
    # A quarter turn apart, so that a direct path cannot hide the beam.
    yield from reader.learn(reader.beams(np.vstack([rows.conj(), 1j * rows.conj()])), "training")
    weights, _, amplitudes = reader.patterns
    if amplitudes.max() ** 2 < scattered * math.log(len(amplitudes) / _FALSE_ALARM_RATE):
        return False
    best = rows[abs(rows @ weights[amplitudes.argmax()]).argmax()].astype(complex)
    scale = amplitudes.max() / abs(best @ weights[amplitudes.argmax()])
    reader.fit = replace(reader.fit, channels=scale * best[None], directs=np.zeros(1, complex))
    return True


def _fresh_fit(reader: SpotReader) -> ResponseFit:
    weights, _, amplitudes = reader.patterns
    found, elements = (
        retrieve(reader.array.geometry.sensing(weights), amplitudes, reader.task.rng),
        weights.shape[1],
    )
    start = replace(reader.fit, channels=found[None, :elements], directs=found[elements:].sum(keepdims=True))
    return fit_response([reader.patterns], start, reader.freedom._replace(states=0))


def _disturbed(reader: SpotReader, count: int) -> Beams:
    """Shaken copies show the phases best. Partly focused ones show the gains, and the strongest of them any
    compression."""
    rng, shaken = reader.task.rng, count // 2
    shares = np.where(np.arange(count - shaken) % 6, 0.35, rng.uniform(0.5, 1, count - shaken))
    targets = shaken_targets(reader.array, reader.fit.channels[0], shaken, rng) * reader.random_phasors(
        shaken, 1
    )
    return reader.beams(rng.permutation(np.vstack([targets, reader.partly_focused(shares)])))
