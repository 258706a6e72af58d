"""Weighted sets of hypotheses, as the posterior and the particle filter hold them."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from nfhil.model.types import Integers, Reals


@dataclass
class Samples:
    """Every field of a subclass is an array with one row for each hypothesis."""

    def take(self, which: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[which] for column in fields(self)))

    def joined(self, other: Self) -> Self:
        names = [column.name for column in fields(self)]
        return type(self)(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))


def stratified_sample(weights: Reals, count: int, rng: np.random.Generator) -> Integers:
    """`count` indices, each as often as its weight says, to within two."""
    cumulative = np.cumsum(weights, dtype=float)
    return np.searchsorted(cumulative, (np.arange(count) + rng.random(count)) / count * cumulative[-1])
