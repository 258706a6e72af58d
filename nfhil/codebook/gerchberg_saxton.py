"""Algorithm 1: a codeword whose beam fills one cell.

The least-squares step is v = (A A^H)^-1 A g over a design grid of all angles. That grid is close to a
tight frame, so A A^H is a multiple of the identity to within a few percent, and g is zero outside the
cell. An iteration therefore needs only the cell's own rows, and no inverse that a limited sector could
make singular.
"""

from collections.abc import Callable, Iterator

import numpy as np

from nfhil.codebook.chirp import chirp_weights, covering_foci, is_long_line
from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.model.grid import lattice, shape_of
from nfhil.model.types import Complexes, Reals

ITERATIONS = 20
_POINTS_PER_BEAMWIDTH = np.array([2, 2, 4])
# Cells x points x elements x iterations, at most. Cells too wide for that are served well by a plain chirp.
_MOST_WORK = 220_000_000  # the paper's first layer fits
_FEWEST_ITERATIONS = 5
_LARGEST_CELL_WEIGHTS = 1 << 21  # points x elements, which are held at once
_CHUNK_WEIGHTS = 1 << 18


def iterate(
    rows: Complexes,
    start: Complexes,
    constrain: Callable[[Complexes], Complexes] = unit_norm,
    *,
    level: bool = False,
) -> Iterator[tuple[Complexes, Reals]]:
    """Yield codewords (B, S, N) and their amplitudes (B, S, P), from S starts for B cells' rows (B, P, N).

    With the defaults this is the paper's loop. `constrain` puts the hardware's limits inside it, and
    `level` raises the target wherever the beam is weak.
    """
    forward, back = rows.transpose(0, 2, 1), rows.conj()
    codewords = constrain(start)
    target = np.ones((*start.shape[:2], rows.shape[1]), np.float32)
    while True:
        field = codewords @ forward
        amplitude = np.maximum(abs(field), 1e-9)
        yield codewords, amplitude
        if level:
            target *= np.clip(amplitude.mean(axis=-1, keepdims=True) / amplitude, 0.5, 2) ** 0.5
        codewords = constrain((field * (target / amplitude)) @ back)


def design(array: FrontEnd, low: Reals, high: Reals) -> Complexes:
    """Theoretical codewords (B, N) for the cells between corners `low` and `high`, each (B, 3)."""
    widths = (high - low).max(axis=0) * array.geometry.resolving_power
    if widths.max() <= 1.01:
        return unit_norm(array.response((low + high) / 2).conj())
    if is_long_line(array):
        return unit_norm(chirp_weights(array, covering_foci(array.geometry, low, high)))
    shape = shape_of(widths * _POINTS_PER_BEAMWIDTH)
    weights_per_cell = int(np.prod(shape)) * array.elements
    iterations = min(ITERATIONS, _MOST_WORK // (len(low) * weights_per_cell))
    if weights_per_cell > _LARGEST_CELL_WEIGHTS or iterations < _FEWEST_ITERATIONS:
        return unit_norm(_chirps(array, low, high, _defocus_beamwidths(array, high - low))[:, 0])
    step = max(1, _CHUNK_WEIGHTS // weights_per_cell)
    parts = [slice(first, first + step) for first in range(0, len(low), step)]
    return np.concatenate(
        [_best_of_starts(array, low[part], high[part], lattice(shape), iterations) for part in parts]
    )


def _best_of_starts(array: FrontEnd, low: Reals, high: Reals, fractions: Reals, iterations: int) -> Complexes:
    rows = array.response(low[:, None] + fractions * (high - low)[:, None])
    start = _chirps(array, low, high)  # random phases, the paper's start, leave holes in the cell
    cells = np.arange(len(rows))
    best, best_score = np.empty_like(start[:, 0]), np.full(len(rows), -np.inf)
    # Phases alone make a rippled beam, so there the weakest points rule; the paper's array needs no help.
    level = not array.fully_connected
    steps = iterate(rows, start, array.approximate, level=level)
    for _, (codewords, amplitude) in zip(range(iterations + 1), steps, strict=False):
        score = (-(amplitude**-2) if level else amplitude).mean(axis=-1)
        winner = score.argmax(axis=1)
        better = score[cells, winner] > best_score
        best[better], best_score[better] = codewords[cells, winner][better], score[cells, winner][better]
    return best


def _defocus_beamwidths(array: FrontEnd, sizes: Reals) -> Reals:
    """How much of a chirp's width the defocus takes back at one end of each cell's range: shape (B, 3)."""
    x_y_shares = np.append(array.geometry.resolving_power[:2] ** 2, 0)
    edge_phase = np.ptp(array.geometry.phase_slopes[2]) * sizes[:, 2:] / 2
    return 4 * edge_phase / np.pi * x_y_shares / max(x_y_shares.sum(), 1e-30)


def _chirps(array: FrontEnd, low: Reals, high: Reals, extra_beamwidths: Reals | float = 0.0) -> Complexes:
    """Beams (B, 2, N) that sweep across each cell along the aperture, one each way."""
    phase = chirp_phase(array, (high - low) * array.geometry.resolving_power + extra_beamwidths)
    sweeps = np.exp(1j * np.stack([phase, -phase], axis=1)).astype(np.complex64)
    return array.response((low + high) / 2).conj()[:, None] * sweeps


def chirp_phase(array: FrontEnd, beamwidths: Reals) -> Reals:
    """The phases (B, N) that widen a focused beam to `beamwidths` (B, 2 or more) in the two angles."""
    return np.pi * beamwidths[:, :2] @ array.geometry.aperture_fractions**2
