"""Beams for testing a bench before the receiver has been found."""

from typing import NamedTuple

import numpy as np

from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.codebook.tree import wide_beams
from nfhil.model.types import Reals


class Pair(NamedTuple):
    strong: Beams
    weak: Beams

    @classmethod
    def of(cls, beams: Beams, levels: Reals) -> "Pair":
        return cls(beams[levels.argmax()], beams[levels.argmin()])


def trial_beams(bench: Bench, count: int) -> Beams:
    """About `count` wide beams over the region, and then a few that scatter, for a receiver outside it.

    Unless the board applies the digital weights, all have the same ones, so that only the board is tested.
    """
    array = bench.array
    scattered = np.exp(2j * np.pi * np.random.default_rng(0).random((max(count // 8, 1), array.elements)))
    beams = Beams.join([wide_beams(array, bench.region, count), array.realise(scattered)])
    if bench.route == "board":
        return beams
    digital = np.ones((len(beams), 1 if array.fully_connected else array.chains), complex)
    return array.assemble(beams.codes[:, :1], digital)
