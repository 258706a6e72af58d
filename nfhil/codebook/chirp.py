"""Chirps on a line of elements: wide beams that have the phases of a spherical wave.

Seen from x on the aperture, a point lies at the tangent t(x) = tan(angle) - x / (range cos(angle)). That is
exact, so the tangents at the two ends fix the point. A chirp is focused on such a point too, but one that may
be much nearer than the receiver, or behind the array, where 1 / range is negative and the beam diverges.
"""

import numpy as np

from nfhil.codebook.frontend import FrontEnd
from nfhil.model.geometry import Geometry
from nfhil.model.manifold import Manifold
from nfhil.model.types import Complexes, Reals

_LONGEST_SHORT_LINE = 512
_STEEPEST_SINE = 0.9995  # keeps tangents finite
_WINDOWS = 8  # a chirp is recognised from this share of the elements at each end


def is_long_line(array: FrontEnd) -> bool:
    """Whether it is an even row, too long to iterate or sum over, whose shifters can form a chirp."""
    geometry = array.geometry
    is_even_row = geometry.rows == 1 and geometry.positions_m is None and not isinstance(geometry, Manifold)
    return is_even_row and array.elements > _LONGEST_SHORT_LINE and array.quantization_efficiency > 0.6


def end_sines(points: Reals, reach_m: float) -> Reals:
    """The sines at which points (..., 3) are seen from x = -reach_m and x = reach_m; shape (..., 2)."""
    sine = np.clip(points[..., :1], -_STEEPEST_SINE, _STEEPEST_SINE)
    across = sine - points[..., 2:] * np.array([-reach_m, reach_m], points.dtype)
    return across / np.sqrt(across**2 + 1 - sine**2)


def tangents_of(sines: Reals) -> Reals:
    sines = np.clip(sines, -_STEEPEST_SINE, _STEEPEST_SINE)
    return sines / np.sqrt(1 - sines**2)


def point_seen_at(sines: Reals, reach_m: float) -> Reals:
    """The inverse of `end_sines`."""
    left, right = np.moveaxis(tangents_of(sines), -1, 0)
    middle = (left + right) / 2
    cosine = 1 / np.sqrt(1 + middle**2)
    return np.stack([middle * cosine, 0 * middle, (left - right) / (2 * reach_m) * cosine], axis=-1)


def half_aperture_m(geometry: Geometry) -> float:
    return geometry.columns * geometry.spacing_m[1] / 2


def chirp_weights(array: FrontEnd, foci: Reals) -> Complexes:
    """Weights (B, N) of modulus 1, for foci (B, 3)."""
    phases = array.geometry.extra_path_m(foci.astype(np.float32)) * np.float32(array.geometry.wavenumber)
    if array.element_gains is not None:
        phases -= np.angle(array.element_gains)
    weights = np.empty(phases.shape, np.complex64)
    weights.real, weights.imag = np.cos(phases), np.sin(phases)
    return weights


def covering_foci(geometry: Geometry, low: Reals, high: Reals) -> Reals:
    """For each cell between corners (B, 3), the focus of the narrowest diverging chirp that lights it all."""
    reach_m = half_aperture_m(geometry)
    corners = np.stack([np.where(side, high, low) for side in ([0, 0, 0], [1, 0, 0], [0, 0, 1], [1, 0, 1])])
    sines = end_sines(corners, reach_m)
    left, right = sines[..., 0].min(axis=0), sines[..., 1].max(axis=0)
    # A chirp is 6 dB down at its geometric edge, and recovers within a part of its Fresnel width.
    margin = 0.25 * np.sqrt(np.ptp(sines, axis=0).max(axis=1) * geometry.beamwidth[0])
    return point_seen_at(np.column_stack([left - margin, right + margin]), reach_m)


def fit_chirps(array: FrontEnd, weights: Complexes) -> tuple[Reals, Complexes]:
    """The foci (B, 3) of the chirps nearest to weights (B, N), and each one's complex amplitude, at most 1.

    The phase step between elements gives the sine at each end. Longer lags then refine it, as in Kay's
    frequency estimator.
    """
    geometry, window = array.geometry, array.elements // _WINDOWS
    reach_m = half_aperture_m(geometry) - window * geometry.spacing_m[1] / 2
    sines = np.zeros((len(weights), 2))
    for lag in np.geomspace(1, window / 2, 5).astype(int):
        rest = weights * chirp_weights(array, point_seen_at(sines, reach_m)).conj()
        ends = np.stack([rest[:, :window], rest[:, -window:]], axis=1)
        steps = np.angle(np.vecdot(ends[..., :-lag], ends[..., lag:]))
        sines -= steps / (lag * geometry.wavenumber * geometry.spacing_m[1])
    foci = point_seen_at(sines, reach_m)
    return foci, np.vecdot(chirp_weights(array, foci), weights) / array.elements**0.5
