"""Algorithm 2: split a codeword into quantized analog phases and digital weights.

The paper starts from random phases on every chain. Here chains are added while the error is above a
tolerance, each fitted to what the earlier ones left, and the paper's alternation then polishes that
start. Chains that are not needed keep a digital weight of zero.
"""

import numpy as np

from nfhil.codebook.shifter import Shifter
from nfhil.model.types import Complexes, Integers, Reals

TOLERANCE = 1e-6  # squared error of a unit-norm codeword: -60 dB
_ROUNDS = 12


def decompose(targets: Complexes, shifter: Shifter, chains: int) -> tuple[Integers, Complexes]:
    """Unit-norm targets (B, N) give codes (B, K, N) and digital weights (B, K), with K <= `chains`."""
    codes, digital, error = _add_chains(targets, shifter, chains)
    rough = error > TOLERANCE
    if rough.any():
        codes[rough], digital[rough] = alternate(targets[rough], shifter, codes[rough])
    return codes, digital


def alternate(targets: Complexes, shifter: Shifter, codes: Integers) -> tuple[Integers, Complexes]:
    """The paper's loop from the start `codes` (B, K, N): least squares, then a sweep over the chains."""
    codes = codes.copy()
    analog = shifter.states[codes]
    last_error = np.full(len(targets), np.inf)
    for rounds_left in reversed(range(_ROUNDS)):
        digital = _least_squares(analog, targets)
        residual = targets - (digital[:, None] @ analog)[:, 0]
        error = _energy(residual)
        if not rounds_left or np.all((error < TOLERANCE) | (error > 0.98 * last_error)):
            break
        last_error = error
        for chain in range(codes.shape[1]):
            # The N rows are independent, and each entry's best phase has a closed form.
            weight = digital[:, chain, None]
            wanted = residual + weight * analog[:, chain]
            proposal = shifter.nearest(np.angle(wanted * weight.conj()))
            better = abs(wanted - weight * shifter.states[proposal]) < abs(residual)
            codes[:, chain] = np.where(better, proposal, codes[:, chain])
            analog[:, chain] = shifter.states[codes[:, chain]]
            residual = wanted - weight * analog[:, chain]
    return codes, digital


def _add_chains(targets: Complexes, shifter: Shifter, chains: int) -> tuple[Integers, Complexes, Reals]:
    residual = targets.astype(np.complex64)
    states = shifter.states.astype(np.complex64)
    codes: list[Integers] = []
    digital: list[Complexes] = []
    error = _energy(residual)
    while len(codes) < chains and error.max() > TOLERANCE:
        if shifter.is_even and len(states) >= 8 and chains - len(codes) >= 2:
            # Two equal phasors reach any point of a disc, so a pair leaves only the rounding.
            amplitude, phase = abs(residual), np.angle(residual)
            peak = np.maximum(amplitude.max(axis=1, keepdims=True), 1e-20)
            opening = np.arccos(amplitude / peak)
            added = [shifter.nearest(phase + opening), shifter.nearest(phase - opening)]
            shape = states[added[0]] + states[added[1]]
        else:
            added = [shifter.match(residual)]
            shape = states[added[0]]
        weight = np.vecdot(shape, residual) / np.maximum(_energy(shape), 1e-20) * (error > TOLERANCE)
        residual -= weight[:, None] * shape
        codes += added
        digital += [weight] * len(added)
        error = _energy(residual)
    return np.stack(codes, axis=1), np.stack(digital, axis=1).astype(complex), error


def _least_squares(analog: Complexes, targets: Complexes) -> Complexes:
    gram = analog.conj() @ analog.transpose(0, 2, 1)
    # Two chains may hold the same phases; a faint ridge keeps that solvable.
    gram += 1e-9 * analog.shape[2] * np.eye(analog.shape[1])
    return np.linalg.solve(gram, analog.conj() @ targets[..., None])[..., 0]


def _energy(vectors: Complexes) -> Reals:
    return np.vecdot(vectors, vectors).real
