"""The gain of each beam in each cell of places: exactly, or in closed form for chirps on a long line."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from nfhil.codebook.chirp import (
    chirp_weights,
    end_sines,
    fit_chirps,
    half_aperture_m,
    is_long_line,
    tangents_of,
)
from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.samples import Samples
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Integers, Reals

_CACHED_ROWS, _CACHED_WEIGHTS = 1 << 14, 1 << 24
_CHUNK_WEIGHTS = 1 << 19
_SEGMENTS = 64  # near its focus a chirp is summed over so many points, which alias at as many beamwidths
_LEAST_MATCH = 0.6  # of a beam's power, for it to count as a chirp


@dataclass
class Cells(Samples):
    points: Reals  # (G, 3), the centres
    widths: Reals  # (G, 3)
    log_prior: Reals
    log_mass: Reals  # the prior times the likelihood, as last worked out
    serial: Integers  # of its response in the cache

    @classmethod
    def of(cls, points: Reals, widths: Reals | float = 0.0, log_prior: Reals | float = 0.0) -> "Cells":
        prior = np.zeros(len(points)) + log_prior
        return cls(points, np.zeros_like(points) + widths, prior, prior.copy(), np.full(len(points), -1))


@dataclass
class Prediction(Samples):
    """For G cells and M beams; each has shape (G, M)."""

    gain: Reals  # at the centre; 1 for a perfect match
    blur: Reals  # the variance of its root over the cell
    slack: Reals  # how far its root may differ where a beam's edge lies in the cell; else 0
    coherent: Complexes  # the field's mean over the cell, which is what interferes with a direct path

    def with_beams(self, later: "Prediction") -> "Prediction":
        return Prediction(*map(np.hstack, zip(vars(self).values(), vars(later).values(), strict=True)))


class ExactGains:
    """Sums over all elements, for any array and any beam."""

    def __init__(self, array: FrontEnd) -> None:
        self.array, geometry = array, array.geometry
        self._axes = np.flatnonzero(geometry.resolving_power)
        slopes = (geometry.phase_slopes * geometry.beamwidth[:, None])[self._axes]
        self._slopes = np.vstack([np.ones(array.elements), slopes]).astype(np.float32)
        self._columns = np.zeros((0, *self._slopes.shape), np.complex64)
        rows = min(_CACHED_ROWS, _CACHED_WEIGHTS // array.elements)
        self._cache, self._made = np.empty((rows, array.elements), np.complex64), 0

    def add(self, weights: Complexes) -> None:
        """Take beams (B, N) that were played."""
        self._columns = np.concatenate([self._columns, weights.astype(np.complex64)[:, None] * self._slopes])

    def beamwidths(self, cells: Cells) -> Reals:
        """The cells' widths (G, 3). From the side the aperture looks smaller, so range is resolved less."""
        widths = cells.widths * self.array.geometry.resolving_power
        if not self.array.geometry.steers_elevation:
            widths[:, 2] *= np.maximum(1 - cells.points[:, 0] ** 2, 0.05)
        return widths

    def rows(self, cells: Cells, which: Integers | slice = slice(None)) -> Complexes:
        """Unit-norm responses. The cache is a ring, so the oldest is the first to go."""
        serial, size = cells.serial[which], len(self._cache)
        missing = np.flatnonzero(serial < max(self._made + len(serial) - size, 0))
        serial[missing] = self._made + np.arange(len(missing))
        cells.serial[which], self._made = serial, self._made + len(missing)
        if len(missing):
            made = self.array.response(cells.points[which][missing])
            self._cache[serial[missing] % size] = made * np.float32(self.array.elements**-0.5)
        slots = serial % size
        is_run = bool((np.diff(slots) == 1).all())  # a view then spares a copy
        return self._cache[slots[0] : slots[-1] + 1] if is_run else self._cache[slots]

    def predict(self, cells: Cells, beams: slice) -> Prediction:
        step = min(_CHUNK_WEIGHTS // self.array.elements, len(self._cache))
        parts = [slice(first, first + step) for first in range(0, len(cells.points), step)]
        predictions = (self._predict(self.rows(cells, part), cells.take(part), beams) for part in parts)
        return reduce(Prediction.joined, predictions)

    def _predict(self, rows: Complexes, cells: Cells, beams: slice) -> Prediction:
        """From the field and its gradient at each centre."""
        columns, widths = self._columns[beams], self.beamwidths(cells).astype(np.float32)
        sums = (rows @ columns.reshape(-1, columns.shape[2]).T).reshape(len(rows), *columns.shape[:2])
        field, amplitude = sums[..., 0], np.maximum(abs(sums[..., 0]), 1e-9)
        along = (field / amplitude).conj()
        radial, tangential = np.zeros((2, *field.shape), np.float32)
        for column, axis in enumerate(self._axes, 1):
            change = sums[..., column] * along * np.minimum(widths[:, axis, None], 1.2)
            radial += change.imag**2 / 12
            tangential += change.real**2 / 12
        # A narrow beam has no gradient at its peak, and yet falls away.
        curvature = np.minimum(0.12 * (widths**2).sum(axis=1, keepdims=True), 0.4) * amplitude**2
        coherence = np.exp(-np.minimum(tangential / (2 * amplitude**2), 20))
        return Prediction(amplitude**2, radial + curvature**2, 0 * radial, field * coherence)

    def served(self, cells: Cells, focus: Reals) -> Reals:
        """At a few cells' centres, the gains (G,) of a beam on `focus`, against each cell's own beam."""
        rows, phases = self.rows(cells), np.exp(1j * np.angle(self.array.response(focus)))
        return (abs(rows @ phases.conj()) / np.maximum(abs(rows).sum(axis=1), 1e-20)) ** 2


class ChirpGains(ExactGains):
    """Costs the same for any number of elements.

    Let d be the receiver's sine less the chirp's, in beamwidths, along the aperture. Where d passes through
    0, stationary phase gives the gain 1 / |d'|, and each end of the aperture diffracts as a knife edge.
    """

    def __init__(self, array: FrontEnd) -> None:
        geometry = array.geometry
        spacing_m = geometry.spacing_m[0], geometry.spacing_m[1] * array.elements / _SEGMENTS
        super().__init__(FrontEnd(replace(geometry, columns=_SEGMENTS, spacing_m=spacing_m), array.shifter))
        self._whole, self.reach_m = array, half_aperture_m(geometry)
        self._per_sine = np.float32(2 * self.reach_m / geometry.wavelength_m)
        self._foci, self._matches = np.zeros((0, 3), np.float32), np.zeros(0, np.float32)

    def add(self, weights: Complexes) -> None:
        foci, amplitudes = fit_chirps(self._whole, weights)
        super().add(self._sampled(foci) * amplitudes[:, None])
        self._foci = np.concatenate([self._foci, foci.astype(np.float32)])
        self._matches = np.append(self._matches, abs(amplitudes).astype(np.float32) ** 2)

    def _sampled(self, foci: Reals) -> Complexes:
        return chirp_weights(self.array, foci) / np.float32(_SEGMENTS**0.5)

    def _predict(self, rows: Complexes, cells: Cells, beams: slice) -> Prediction:
        summed, matches = super()._predict(rows, cells, beams), self._matches[beams]
        gain, blur, slack, is_near = self._stationary_phase(rows, cells, self._foci[beams])
        is_fine = is_near & (self.beamwidths(cells).max(axis=1, keepdims=True) < 1)
        gain = np.where(is_near, summed.gain, gain * matches + abs(1 - matches) / self._whole.elements)
        blur, slack = np.where(is_fine, summed.blur, blur), slack * ~is_fine
        slack[:, matches < _LEAST_MATCH] = 1  # such a beam may read anything
        return Prediction(gain, blur, slack, summed.coherent * is_fine)

    def served(self, cells: Cells, focus: Reals) -> Reals:
        offsets = end_sines(cells.points, self.reach_m) - end_sines(focus, self.reach_m)
        return super().served(cells, focus) * (abs(offsets).max(axis=1) * self._per_sine < _SEGMENTS / 2)

    def of_chirps(self, cells: Cells, foci: Reals) -> Reals:
        """The gains (G, B) at a few cells' centres of ideal chirps with these foci (B, 3)."""
        rows = self.rows(cells)
        gain, *_, is_near = self._stationary_phase(rows, cells, foci.astype(np.float32))
        return np.where(is_near, abs(rows @ self._sampled(foci).T) ** 2, gain)

    def _stationary_phase(self, rows: Complexes, cells: Cells, foci: Reals) -> tuple[np.ndarray, ...]:
        """The gain, its blur and slack, and whether the cell is too near the focus for those; each (G, B)."""
        points, widths = cells.points.astype(np.float32), cells.widths.astype(np.float32)
        own, beam = end_sines(points, self.reach_m), end_sines(foci, self.reach_m)
        left, right = ((own[:, end, None] - beam[:, end]) * self._per_sine for end in range(2))
        near, far = np.minimum(abs(left), abs(right)), np.maximum(abs(left), abs(right))
        own_t, beam_t = tangents_of(own), tangents_of(beam)
        start = own_t[:, :1] - beam_t[:, 0]
        fall = start - (own_t[:, 1:] - beam_t[:, 1])
        fall = np.copysign(np.maximum(abs(fall), 1e-9), fall)
        crossing = np.clip(start / fall, 0, 1)  # as a share of the aperture
        secant = 1 + (own_t[:, :1] + crossing * (own_t[:, 1:] - own_t[:, :1])) ** 2
        sweep = np.maximum(abs(fall) / (secant * np.sqrt(secant)) * self._per_sine, 1e-3)  # |d'|
        taper = np.take_along_axis(abs(rows), (crossing * (_SEGMENTS - 0.01)).astype(int), axis=1)
        plateau = taper * np.sqrt(_SEGMENTS / sweep)
        # Fresnel's knife-edge amplitude at the parameter v, less its ripple, which goes into the blur.
        v, is_lit = near * np.sqrt(2 / sweep), left * right < 0
        edge = np.where(is_lit, np.minimum(0.5 + 0.55 * v, 1), 0.5 / np.sqrt(1 + v + np.pi**2 / 2 * v**2))
        amplitude, far_end = plateau * edge, 1 / (2 * np.pi * np.maximum(far, 1))
        steps = (widths * np.eye(3, dtype=np.float32)[axis] / 2 for axis in (0, 2))
        moves = [abs(end_sines(points + step, self.reach_m) - own) * self._per_sine for step in steps]
        left_spread, right_spread = np.hsplit(moves[0] + moves[1], 2)  # half the cell's width at each end
        spread = np.where(abs(left) < abs(right), left_spread, right_spread)
        narrowing = (left_spread + right_spread) / np.maximum(abs(left - right), 1e-3)
        ripple = np.where(is_lit, 0.22 / np.maximum(v, 1.2) + narrowing / 2, spread / np.maximum(near, 1))
        brightest = 1.2 * taper * np.sqrt(_SEGMENTS / np.maximum(sweep * (1 - narrowing), 1))
        has_edge = (near < spread) & (8 * spread**2 > sweep) | (narrowing > 1) & (
            far < 2 * (left_spread + right_spread)
        )
        slack = has_edge * np.maximum(brightest - amplitude, amplitude)
        blur = ((amplitude * np.minimum(ripple, 1)) ** 2 + far_end**2) / 2
        return amplitude**2 + far_end**2, blur, slack, far < _SEGMENTS / 2


def gains_for(array: FrontEnd, region: Region, weights: Complexes) -> ExactGains:
    """The closed form, if it holds for most of the beams (M, N) and the region has no grating lobe."""
    lobe_spacing = array.geometry.wavelength_m / array.geometry.spacing_m[1]
    if is_long_line(array) and (region.high - region.low)[0] < 1.001 * lobe_spacing:
        _, amplitudes = fit_chirps(array, weights[:: len(weights) // 5 + 1])
        if np.median(abs(amplitudes)) ** 2 > _LEAST_MATCH:
            return ChirpGains(array)
    return ExactGains(array)
