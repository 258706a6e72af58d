"""Algorithms 1 and 2 of Lu, Zhang and Dai, as published: from random starts, with the full inverse."""

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.codebook.gerchberg_saxton import ITERATIONS
from nfhil.codebook.hybrid import alternate
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.model.grid import Grid, Region, shape_of
from nfhil.model.types import Complexes, Reals
from nfhil.shaping.targets import Area, Targets, random_points, responses, visible_span

_RINGS = 16
_SINGULAR = 1e-2  # of A A^H's largest eigenvalue: weights that radiate into no direction of the grid
_DRAWS = 50_000  # in an area, to find the grid's cells that it touches


def design_as_published(
    array: FrontEnd, region: Region, targets: Targets, seed: int
) -> tuple[Complexes, Beams]:
    """The theoretical codeword (N,), and the practical one. The ideal pattern is 0 wherever no cover is."""
    rng, covered = np.random.default_rng(seed), []
    for target in targets.cover:
        if isinstance(target.where, Position):
            covered.append(target.where.point[None])
        elif isinstance(target.where, Area):
            covered.append(random_points(target.where, _DRAWS, seed=0))
        else:
            raise InputError(
                f"The paper's method covers only places and areas, and {target.name} is neither.",
                "Leave out the method.",
            )
    grid = _polar_grid(array, region, np.concatenate(covered))
    centres = grid.centres(grid.cells()).reshape(*grid.shape, 3)
    axes = centres[:, 0, 0, 0], centres[0, :, 0, 1], centres[0, 0, :, 2]
    amplitudes = np.zeros(grid.shape)
    for target, points in zip(targets.cover, covered, strict=True):
        cells = tuple(
            np.searchsorted((axis[1:] + axis[:-1]) / 2, along)
            for axis, along in zip(axes, points.T, strict=True)
        )
        amplitudes[cells] = np.maximum(amplitudes[cells], 10 ** (target.level_db / 20))
    theoretical = _gerchberg_saxton(responses(array, centres.reshape(-1, 3)), amplitudes.ravel(), rng)
    if not array.fully_connected:  # each element has one shifter, so the alternation has a closed form
        return theoretical, array.realise_with_gains(theoretical)
    start = rng.integers(len(array.shifter.states), size=(1, array.chains, array.elements), dtype=np.uint16)
    return theoretical, array.assemble(*alternate(theoretical[None], array.shifter, start))


def _polar_grid(array: FrontEnd, region: Region, covered: Reals) -> Grid:
    """One point for each beamwidth over all angles, on rings that are evenly spaced in metres."""
    low, high = visible_span(array.geometry)
    first, last = Position.at(low), Position.at(high)
    ranges_m = np.append(1 / covered[covered[:, 2] > 0, 2], region.range_m)
    everywhere = Region(
        (first.angle_deg, last.angle_deg),
        (float(ranges_m.min()), float(ranges_m.max())),
        (first.elevation_deg, last.elevation_deg),
    )
    grid = Grid(everywhere, shape_of(np.append(everywhere.beamwidths(array.geometry)[:2], _RINGS)), "metres")
    limits.require_within(
        grid.size * array.elements,
        limits.BATCH_WEIGHTS,
        "The paper's grid points x elements",
        "Leave out the method.",
    )
    return grid


def _gerchberg_saxton(rows: Complexes, amplitudes: Reals, rng: np.random.Generator) -> Complexes:
    """Algorithm 1, where `rows` is A^H: v = (A A^H)^-1 A g, and g takes the phases of A^H v."""
    inverse = np.linalg.pinv(rows.conj().T @ rows, rtol=_SINGULAR, hermitian=True)
    phases = 2 * np.pi * rng.random(len(rows))
    for _ in range(ITERATIONS + 1):
        wanted = (amplitudes * np.exp(1j * phases)).astype(np.complex64)
        codeword = unit_norm(inverse @ (wanted.conj() @ rows).conj())
        phases = np.angle(rows @ codeword)
    return codeword.astype(complex)
