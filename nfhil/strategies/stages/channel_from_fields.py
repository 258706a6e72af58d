"""Measuring a channel with a coherent meter. The field is linear in it, so N readings and a few more do."""

from dataclasses import replace

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.response_fit import Patterns
from nfhil.model.types import Complexes
from nfhil.strategies.stages.measured_channel import Measuring, SpotReader, explained_share

_GOOD_ENOUGH = 0.98  # of unseen readings explained: the channel is then within 1%, which costs 0.04 dB
_MOST_PER_ELEMENT = 16


def channel_from_fields(reader: SpotReader) -> Measuring:
    """With no budget it takes at most 2N readings at a lone spot, and stops sooner if the fit is good."""
    elements = reader.array.elements
    checks = max(2, elements // 8)
    least = elements + checks + 2
    spare = reader.require_budget(max(2 * elements, least), least) - checks - 1
    reader.planned = reader.budget
    strong = min(max(3, elements // 16), spare - elements - 1)
    spare -= strong
    is_coarse = len(reader.array.shifter.states) < 4  # its patterns are far from orthogonal, so it needs all
    first = spare if is_coarse or reader.budget else min(elements + max(1, elements // 32), spare)
    yield from reader.learn(_orthogonal(reader, first), "orthogonal patterns")
    held_back = _solve(reader, (yield from reader.read(reader.random_patterns(checks), "check")))
    if spare > first and explained_share([held_back], reader.fit) < _GOOD_ENOUGH:
        yield from reader.learn(_orthogonal(reader, spare - first), "orthogonal patterns")
        held_back = _solve(reader, held_back)
    while reader.is_one_of_several and reader.wants_more(_MOST_PER_ELEMENT * elements):
        yield from reader.learn(_orthogonal(reader, elements), "orthogonal patterns")
        held_back = _solve(reader, held_back)
    if strong:  # these show any compression
        yield from reader.learn(
            reader.beams(reader.partly_focused(np.linspace(1, 0.5, strong))), "near the beam"
        )
    reader.refit()
    return (yield from reader.concluded(held_back, 1))


def _orthogonal(reader: SpotReader, count: int) -> Beams:
    """Rows of the Fourier matrix, scrambled so that none focuses. After each N come some that are reversed,
    which tell the direct path from the rest."""
    elements = reader.array.elements
    if len(reader.array.shifter.states) < 4:
        return reader.random_patterns(count)
    rows = np.arange(count)[:, None]
    fourier = np.exp(2j * np.pi * (rows * np.arange(elements) % elements) / elements)
    targets = fourier * reader.random_phasors(elements) * (-1) ** (rows // elements)
    return reader.on_the_board(reader.array.realise_in_phase(targets))


def _solve(reader: SpotReader, held_back: Patterns) -> Patterns:
    """Fit by least squares. A meter whose oscillator lies above the signal reads every phase mirrored, so the
    readings are turned back if that fits better; and so are those held back, which this gives."""
    every = reader.patterns.joined(held_back)
    as_read, if_mirrored = (
        _least_squares(every.weights, fields)[1] for fields in (every.values, every.values.conj())
    )
    if reader.array.shifter.has_sign and if_mirrored < as_read:
        reader.mirrors_phase = not reader.mirrors_phase
        reader.patterns, held_back = (
            each._replace(values=each.values.conj()) for each in (reader.patterns, held_back)
        )
    solution, _ = _least_squares(reader.patterns.weights, reader.patterns.values)
    reader.fit = replace(reader.fit, channels=solution[None, :-1], directs=solution[-1:])
    return held_back


def _least_squares(weights: Complexes, fields: Complexes) -> tuple[Complexes, float]:
    """The channel with the direct path last, and the misfit."""
    sensing = np.column_stack([weights, np.ones(len(weights))])
    solution = np.linalg.lstsq(sensing, fields)[0]
    return solution, float(np.linalg.norm(sensing @ solution - fields))
