"""A board that only recalls stored beams, as an array of B elements of which exactly one is on.

A beam's one code is the board's number for it, and its weights (B,) are 1 at its row and 0 elsewhere. So a
field is still `response @ weights`, and rigs, journals and the simulator need know no more.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.shifter import Shifter
from nfhil.errors import InputError
from nfhil.model.geometry import Geometry, Position
from nfhil.model.stored_patterns import MeasuredPatterns
from nfhil.model.types import Complexes, Integers, Reals

_MOST_TRIAL_BEAMS = 4  # for each wide beam that is asked for


@dataclass(frozen=True, eq=False)
class StoredBeams(FrontEnd):
    geometry: MeasuredPatterns

    @classmethod
    def of(cls, patterns: MeasuredPatterns) -> "StoredBeams":
        return cls(patterns, Shifter(np.ones(patterns.numbers[-1] + 1, complex)))

    @property
    def codes_per_chain(self) -> int:
        return 1

    @property
    def quantization_efficiency(self) -> float:
        return 1.0

    @property
    def selector(self) -> FrontEnd:
        """The board as its commands see it: one channel, whose state is the beam's number."""
        return FrontEnd(Geometry(1, 1, self.geometry.wavelength_m, self.geometry.spacing_m), self.shifter)

    @property
    def directions(self) -> dict[int, Position]:
        """Where each beam points, by its number."""
        aims = self.geometry.aims
        return dict(
            zip(self.geometry.numbers.tolist(), map(Position.at, aims.points[aims.of_beam]), strict=True)
        )

    def rows(self, rows: Integers | list[int]) -> Beams:
        """The beams at these rows of the model, which count from 0 whatever the board's numbers are."""
        codes = self.geometry.numbers[rows].astype(np.uint16).reshape(-1, 1, 1)
        return self.assemble(codes, np.ones((len(codes), 1), complex))

    def numbered(self, numbers: object) -> Beams:
        """The beams that a user names by the board's own numbers."""
        known, given = self.geometry.numbers, np.ravel(np.asarray(numbers))
        unknown = given[~np.isin(given, known)] if given.dtype.kind in "iuf" else given
        if len(unknown) or not len(given):
            raise InputError(
                f"array.beams has no beam {unknown.tolist()[0] if len(unknown) else numbers!r}.",
                f"It holds {len(known)}, numbered from {known[0]} to {known[-1]}.",
            )
        return self.rows(np.searchsorted(known, given))

    def assemble(
        self, codes: Integers, digital: Complexes, gains: Integers | None = None, *, normalise: bool = True
    ) -> Beams:
        return Beams(codes, digital, (codes[:, 0] == self.geometry.numbers).astype(np.complex64))

    def realise(self, targets: Complexes) -> Beams:
        targets = np.atleast_2d(targets)
        if (np.count_nonzero(targets, axis=1) != 1).any():
            raise InputError(
                "This board only recalls stored beams, so it cannot form weights.",
                "Choose a beam by its number, or give weights that are 0 at all but one beam's row.",
            )
        return self.rows(abs(targets).argmax(axis=1))

    def focus(self, points: Reals) -> Beams:
        # Of beams that are listed at one aim, the last.
        return self.rows(
            self.elements - 1 - abs(self.response(np.atleast_2d(points)))[:, ::-1].argmax(axis=1)
        )

    def match(self, channel: Complexes, direct: complex = 0) -> Beams:
        return self.rows([int(abs(channel + direct).argmax())])

    def gain(self, weights: Complexes, points: Reals) -> Reals:
        """Against the usual best stored beam."""
        return super().gain(weights, points) * (self.elements / self._usual_peak)

    def null_beam(self, beams: Beams) -> Beams:
        """For each, a beam that is weak where it is strong."""
        return self.rows([self._weak_beside(row) for row in abs(beams.weights).argmax(axis=1)])

    def random_beams(self, count: int) -> Beams:
        return self.rows(
            np.random.default_rng(0).permutation(np.resize(np.arange(self.elements), 8192))[:count]
        )

    def covering(self, count: int) -> Beams:
        """In place of so many wide beams: narrow ones that are spread evenly, so more of them."""
        low, high = self.geometry.span
        beamwidths = np.maximum((high - low) * self.geometry.resolving_power, 1)[:2].prod()
        aims = self.geometry.aims
        return self.rows(
            aims.beam[aims.spread[0][: int(np.clip(beamwidths, count, _MOST_TRIAL_BEAMS * count))]]
        )

    def _weak_beside(self, row: int) -> int:
        aims = self.geometry.aims
        if self.geometry.is_measured:
            amplitudes = self.geometry.sampled[1]
            return int((amplitudes @ amplitudes[row] ** 4).argmin())
        # Not the farthest, which may have its mirror image or its grating lobe here.
        return int(aims.beam[np.argsort(aims.distances(aims.of_beam[row]))[len(aims) * 2 // 3]])

    @cached_property
    def _usual_peak(self) -> float:
        points = self.geometry.aims.points
        return float(np.median((abs(self.response(points[:: len(points) // 64 + 1])) ** 2).max(axis=1)))


def require_elements(array: FrontEnd, what: str) -> None:
    """Refuse `what` on a board that takes no phase for each element."""
    if isinstance(array, StoredBeams):
        raise InputError(
            f"{what} needs a phase for each element, and this board only recalls stored beams.",
            "`nfhil scan --manifold FILE` measures its beams, and `nfhil train` finds the best.",
        )
