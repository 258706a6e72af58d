"""Beams that were made for one description of an array, on the array as another describes it."""

from dataclasses import dataclass, replace

import numpy as np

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


def with_one_chain(array: FrontEnd) -> FrontEnd:
    """With equal digital weights, the opposite sign conjugates a whole pattern, so that it can be told."""
    if array.chains == 1 or not array.shifter.has_sign:
        return array
    return replace(array, chains=1, chain_of_element=None)


def on_all_chains(array: FrontEnd, beams: Beams) -> Beams:
    """Beams of `with_one_chain(array)`, as the array itself forms them."""
    if with_one_chain(array) is array:
        return array.assemble(beams.codes, beams.digital)
    return array.assemble(
        beams.codes, np.ones((len(beams), 1 if array.fully_connected else array.chains), complex)
    )
