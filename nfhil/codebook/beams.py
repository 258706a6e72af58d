"""Beams as the hardware forms them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nfhil.model.types import Complexes, Integers


@dataclass(frozen=True, eq=False)
class Beams:
    """B realisable beams. One beam is a batch of one, so indexing gives `Beams` again.

    `codes` (B, K, N) are shifter states: K is 1 unless the array is fully connected, where it counts the
    chains in use. `digital` is (B, chains in use). `weights` (B, N) are the physical multipliers; their
    norm is 1, less what a single chain loses in lossy or switched-off shifters. `gains` (B, N) are gain
    codes, on an array that has gain steps.
    """

    codes: Integers
    digital: Complexes
    weights: Complexes
    gains: Integers | None = None

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: int | np.integer | slice | Integers | list[int]) -> "Beams":
        rows = [int(which)] if isinstance(which, int | np.integer) else which
        gains = None if self.gains is None else self.gains[rows]
        return Beams(self.codes[rows], self.digital[rows], self.weights[rows], gains)

    def __iter__(self) -> Iterator["Beams"]:
        return (self[index : index + 1] for index in range(len(self)))

    @property
    def gain_codes(self) -> Integers | None:
        """Those of a single beam, as users see them: shape (N,)."""
        return None if self.gains is None else self.gains[0].astype(int)

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes + self.digital.nbytes + self.weights.nbytes

    @classmethod
    def join(cls, parts: Sequence["Beams"]) -> "Beams":
        gains = [part.gains for part in parts if part.gains is not None]
        return cls(
            stack_padded([part.codes for part in parts]),
            stack_padded([part.digital for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(gains) if gains else None,
        )


def stack_padded(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join along the first axis, adding idle chains along the second where a part uses fewer."""
    chains = max(part.shape[1] for part in parts)
    joined = np.zeros((sum(map(len, parts)), chains, *parts[0].shape[2:]), parts[0].dtype)
    first = 0
    for part in parts:
        joined[first : first + len(part), : part.shape[1]] = part
        first += len(part)
    return joined
