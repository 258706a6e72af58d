"""Beams that were made for one description of an array, on the array as another describes it."""

from dataclasses import dataclass

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.model.types import Complexes, Integers


@dataclass(frozen=True, eq=False)
class Rewiring:
    array: FrontEnd  # as the other description has it
    source: Integers  # (N,): for each of its elements, the one whose code reaches it

    def weights(self, beams: Beams) -> Complexes:
        gains = None if beams.gains is None else beams.gains[:, self.source]
        return self.array.assemble(
            beams.codes[..., self.source], beams.digital, gains, normalise=False
        ).weights


def formed_weights(beams: Beams, rewiring: Rewiring | None) -> Complexes:
    return beams.weights if rewiring is None else rewiring.weights(beams)
