"""Where to calibrate: spots at which no two elements have the same signature. That needs no reading."""

from collections.abc import Sequence

import numpy as np

from nfhil.inference.wiring_fit import swap_chances
from nfhil.model.geometry import Geometry, Position
from nfhil.model.grid import Region
from nfhil.model.types import Complexes

_CANDIDATES, _SWEEPS, _ELEMENTS_COMPARED = 48, 3, 32
_PHASE_VARIANCE = 0.15  # in rad^2; far more than a good measurement has, to leave room for misplaced spots
_MARGIN = 0.15  # of the region, at each side: the elements are weak there, and differ most
_RANGE_RATIO = 2.5  # of the farthest spot to the nearest. Only a change of range tells a sign from a reversal
_ENOUGH = 0.01  # the chance that an element is taken for another
_MOST_SPOTS = 8
_VARIANCES_IN_REACH = (0.04, 0.03, 0.022, 0.016)


def choose_spots(geometry: Geometry, reach: Region) -> list[Position]:
    """Five for a line and four for a plane, or more if it is large. The nearest comes first."""
    rng, spots = np.random.default_rng(0), list[Position]()
    near, far = reach.range_m
    for count in range(4 if geometry.steers_elevation else 5, _MOST_SPOTS + 1):
        ranges_m = np.geomspace(near, min(far, _RANGE_RATIO * near), count)
        spots = [_candidates(reach, range_m, rng)[0] for range_m in ranges_m]
        for turn in np.tile(np.arange(count), _SWEEPS):
            candidates = [spots[turn], *_candidates(reach, ranges_m[turn], rng)]
            spots[turn], confusion = _best_beside(geometry, spots[:turn] + spots[turn + 1 :], candidates)
        if confusion < _ENOUGH:
            break
    return spots


def needed_variance(geometry: Geometry, spots: Sequence[Position]) -> float:
    """The phase variance in rad^2 at which these spots tell the elements apart, if that is within reach."""
    confusions = (_confusion(_waves(geometry, spots), variance) for variance in _VARIANCES_IN_REACH)
    enough = (
        variance for variance, each in zip(_VARIANCES_IN_REACH, confusions, strict=True) if each < _ENOUGH
    )
    return next(enough, _VARIANCES_IN_REACH[0])


def another_spot(geometry: Geometry, reach: Region, spots: Sequence[Position]) -> Position:
    """The one that would add the most to these."""
    return _best_beside(geometry, spots, _candidates(reach, reach.range_m[0], np.random.default_rng(0)))[0]


def _candidates(reach: Region, range_m: float, rng: np.random.Generator) -> list[Position]:
    """In round numbers, for whoever carries the receiver."""
    low, high = np.transpose([reach.angle_deg, reach.elevation_deg])
    angles = low + rng.uniform(_MARGIN, 1 - _MARGIN, (_CANDIDATES, 2)) * (high - low)
    angles = np.clip((2 * angles).round() / 2, low, high) + 0
    range_m = float(np.clip(float(f"{range_m:.2g}"), *reach.range_m))
    return [Position(angle, range_m, elevation) for angle, elevation in angles.tolist()]


def _best_beside(
    geometry: Geometry, spots: Sequence[Position], candidates: list[Position]
) -> tuple[Position, float]:
    fixed = _waves(geometry, spots)
    confusions = [
        _confusion(np.vstack([fixed, wave]), _PHASE_VARIANCE) for wave in _waves(geometry, candidates)
    ]
    return candidates[np.argmin(confusions)], min(confusions)


def _waves(geometry: Geometry, spots: Sequence[Position]) -> Complexes:
    return np.exp(1j * np.angle(geometry.response(np.array([spot.point for spot in spots]))))


def _confusion(waves: Complexes, variance: float) -> float:
    """The chance that an element is taken for another."""
    among = np.unique(np.linspace(0, waves.shape[1] - 1, _ELEMENTS_COMPARED).astype(int))
    shares = np.full(len(waves), 1 / len(waves), np.float32)
    return float(swap_chances(waves, shares, variance, among).sum()) / len(among)
