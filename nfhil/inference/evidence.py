"""The readings of a search, as the fits take them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Integers, Reals

_EVENLY_KEPT, _STRONGEST_KEPT = 768, 32
_FAINT = 0.1  # of the expected power; under Rayleigh fading that is also the share of readings below it
_FALSE_ALARM_RATE = 1e-3


class Readings(NamedTuple):
    weights: Complexes  # (M, N)
    amplitudes: Reals  # (M,); the strongest is 1
    scale: float  # the power that an amplitude of 1 stands for

    def repeats(self) -> list[Reals]:
        """The amplitudes of each beam that was read more than once."""
        groups = defaultdict[bytes, list[float]](list)
        for weights, amplitude in zip(self.weights, self.amplitudes, strict=True):
            groups[weights.tobytes()].append(amplitude)
        return [np.array(group) for group in groups.values() if len(group) > 1]

    def repeat_variance(self) -> float:
        """Of one beam's amplitude, pooled over the repeats. Infinite if there are none."""
        groups = self.repeats()
        freedom = sum(len(group) - 1 for group in groups)
        return sum(len(group) * float(group.var()) for group in groups) / freedom if freedom else np.inf


class Batch(NamedTuple):
    beams: Beams
    values: Reals | Complexes  # powers, or the fields of a coherent meter
    places: list[Position] | None  # where the receiver was, if it was moved


def powers_of(readings: np.ndarray) -> Reals:
    return abs(readings) ** 2 if np.iscomplexobj(readings) else readings


def dropout(powers: Reals, expected: Reals | None = None) -> Integers:
    """The longest run of readings far below `expected`, or their mean, if chance cannot explain it."""
    is_faint = powers < _FAINT * (powers.mean() if expected is None else expected)
    runs = np.split(np.arange(len(powers)), np.flatnonzero(np.diff(is_faint)) + 1)
    longest = max(runs, key=lambda run: is_faint[run].sum())
    faint_share = max((is_faint.sum() - len(longest)) / max(len(powers) - len(longest), 1), _FAINT)
    is_dropout = is_faint[longest[0]] and len(powers) * faint_share ** len(longest) < _FALSE_ALARM_RATE
    return longest if is_dropout else longest[:0]


class Evidence:
    """An evenly thinned sample of the readings, with the strongest and the weakest, in bounded memory."""

    def __init__(self) -> None:
        self.count, self._stride = 0, 1
        self._even: dict[int, tuple[float, Complexes]] = {}
        self._strong: dict[int, tuple[float, Complexes]] = {}
        self.latest: Batch | None = None  # the last one, whole
        self.strongest: tuple[float, Beams] | None = None
        self.weakest: tuple[float, Beams] | None = None

    def add(self, beams: Beams, readings: Reals | Complexes, places: list[Position] | None = None) -> None:
        """`readings` are powers, or the fields of a coherent meter."""
        powers = powers_of(readings)

        def numbered(rows: np.ndarray) -> dict[int, tuple[float, Complexes]]:
            return {
                self.count + row: (float(powers[row]), beams.weights[row].astype(np.complex64))
                for row in rows
            }

        self._even |= numbered(np.arange(-self.count % self._stride, len(powers), self._stride))
        self._strong |= numbered(np.argsort(powers)[-_STRONGEST_KEPT:])
        self._strong = dict(sorted(self._strong.items(), key=lambda item: item[1][0])[-_STRONGEST_KEPT:])
        self.count, self.latest = self.count + len(powers), Batch(beams, readings, places)
        while len(self._even) > _EVENLY_KEPT:
            self._stride *= 2
            self._even = {number: kept for number, kept in self._even.items() if number % self._stride == 0}
        if self.strongest is None or powers.max() > self.strongest[0]:
            self.strongest = float(powers.max()), beams[powers.argmax()]
        if self.weakest is None or powers.min() < self.weakest[0]:
            self.weakest = float(powers.min()), beams[powers.argmin()]

    @property
    def scale(self) -> float:
        """The strongest power, unless that is 0."""
        return (self.strongest[0] if self.strongest else 0) or 1.0

    def readings(self) -> Readings:
        kept = self._even | self._strong
        powers, weights = zip(*(kept[number] for number in sorted(kept)), strict=True)
        return Readings(np.array(weights), np.sqrt(np.array(powers, float) / self.scale), self.scale)
