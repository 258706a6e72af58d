"""A phase shifter: the complex multiplier of each of its states."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from nfhil.model.types import Complexes, Integers, Reals
from nfhil.model.wiring import Sign

_LOOKUP_BINS = 1 << 14


@dataclass(frozen=True, eq=False)
class Shifter:
    states: Complexes  # shape (S,), the strongest of modulus 1
    switchable: bool = False  # whether code S switches the element off

    @classmethod
    @cache  # so that repeated trainings share the look-up table
    def ideal(cls, bits: int, *, advances: bool = False, switchable: bool = False) -> "Shifter":
        cycles = np.arange(2**bits) / 2**bits
        return cls(np.exp((2j if advances else -2j) * np.pi * cycles), switchable)

    @property
    def off_code(self) -> int:
        return len(self.states)

    @cached_property
    def multipliers(self) -> Complexes:
        """`states` and then 0, so that any code can index it."""
        return np.append(self.states, 0)

    @property
    def has_sign(self) -> bool:
        """States of 0 and 180 degrees are their own mirror image."""
        return bool(abs(np.mean(self.states**2)) < 0.98 * np.mean(abs(self.states) ** 2))

    @property
    def sign(self) -> Sign:
        """Which way a higher code turns the phase, on the whole."""
        turn = (self.states[1:] * self.states[:-1].conj()).imag.sum()
        return "advance" if self.has_sign and turn > 0 else "delay"

    def with_sign(self, sign: Sign | None) -> "Shifter":
        """Mirrored, if it turns the other way."""
        if sign in (None, self.sign) or not self.has_sign:
            return self
        return Shifter(self.states.conj(), self.switchable)

    @cached_property
    def widest_gap_rad(self) -> float:
        phases = np.sort(np.angle(self.states))
        return float(np.diff(phases, append=phases[0] + 2 * np.pi).max())

    @cached_property
    def is_even(self) -> bool:
        """Whether the states are lossless and evenly spread around the circle."""
        even = self.widest_gap_rad < 2 * np.pi / len(self.states) + 1e-6
        return bool(even and abs(self.states).min() > 1 - 1e-6)

    @cached_property
    def _best_code(self) -> Integers:
        directions = np.exp(-2j * np.pi * (np.arange(_LOOKUP_BINS) + 0.5) / _LOOKUP_BINS)
        parts = np.split(directions, 64)
        best = [(part[:, None] * self.states).real.argmax(axis=1) for part in parts]
        return np.concatenate(best).astype(np.uint16)

    def nearest(self, phases: Reals) -> Integers:
        """The code that reaches farthest along each phase, so a lossy state has to earn its place."""
        bins = (phases * (_LOOKUP_BINS / (2 * np.pi)) + 4 * _LOOKUP_BINS).astype(np.int32)
        return self._best_code[bins & (_LOOKUP_BINS - 1)]

    @cached_property
    def _rotations(self) -> Reals:
        if not self.is_even:
            return np.arange(48) * 2 * np.pi / 48
        count = max(1, 64 // len(self.states))
        return np.arange(count) * 2 * np.pi / len(self.states) / count

    def match(self, targets: Complexes) -> Integers:
        """Codes (B, N) for targets (B, N), at the common phase that the states can follow best."""
        phases = np.angle(targets)
        if len(self._rotations) == 1:
            return self.nearest(phases)
        best, best_score = np.zeros(targets.shape, np.uint16), np.full(len(targets), -1.0)
        for rotation in self._rotations:
            codes = self.nearest(phases + rotation)
            score = abs(np.vecdot(targets, self.states[codes]))
            better = score > best_score * (1 + 1e-6)
            best[better], best_score[better] = codes[better], score[better]
        return best
