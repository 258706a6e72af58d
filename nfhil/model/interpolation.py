"""Interpolating complex rows that are known at scattered places, each only up to a common phase."""

import numpy as np

from nfhil.model.types import Complexes, Integers, Reals

_NEIGHBOURS = 8
_SMOOTHING_SWEEPS = 20


class Interpolator:
    """Linear between `places` (P, D), and nearest outside them."""

    def __init__(self, places: Reals, rows: Complexes) -> None:
        rows = _aligned(places, rows)
        places, of_row, repeats = np.unique(places.round(6), axis=0, return_inverse=True, return_counts=True)
        self._places, self._rows = places, np.zeros((len(places), rows.shape[1]), complex)
        np.add.at(self._rows, of_row.ravel(), rows / repeats[of_row.ravel(), None])
        if places.shape[1] > 1:
            from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
            from scipy.spatial import Delaunay

            # Joggled, since the places of a grid, or along one line, have no one triangulation.
            self._linear = LinearNDInterpolator(Delaunay(places, qhull_options="QJ"), self._rows)
            self._nearest = NearestNDInterpolator(places, self._rows)

    def __call__(self, places: Reals) -> Complexes:
        if self._places.shape[1] == 1:
            index = np.interp(places[:, 0], self._places[:, 0], np.arange(len(self._places)))
            below = np.minimum(index.astype(int), len(self._places) - 2)
            share = (index - below)[:, None]
            return self._rows[below] * (1 - share) + self._rows[below + 1] * share
        centre = self._places.mean(axis=0)
        rows = self._linear(centre + (places - centre) * (1 - 1e-6))  # so that the edge counts as inside
        outside = np.isnan(rows[:, 0])
        rows[outside] = self._nearest(places[outside])
        return rows


def neighbour_pairs(places: Reals) -> tuple[Integers, Integers]:
    """The edges of the shortest tree through all places. Each first end has been reached already."""
    if places.shape[1] == 1:
        ascending = np.argsort(places[:, 0], kind="stable")
        return ascending[:-1], ascending[1:]
    distance, parent = np.full(len(places), np.inf), np.zeros(len(places), int)
    reached, order = np.zeros(len(places), bool), [0]
    for _ in range(len(places) - 1):
        reached[order[-1]] = True
        from_latest = ((places - places[order[-1]]) ** 2).sum(axis=1)
        is_nearer = (from_latest < distance) & ~reached
        distance[is_nearer], parent[is_nearer] = from_latest[is_nearer], order[-1]
        order.append(int(np.where(reached, np.inf, distance).argmin()))
    return parent[order[1:]], np.array(order[1:])


def _aligned(places: Reals, rows: Complexes) -> Complexes:
    """Each row turned to the common phase of its neighbours."""
    rows = rows.astype(complex)
    for known, new in zip(*neighbour_pairs(places), strict=True):
        rows[new] *= np.exp(-1j * np.angle(np.vdot(rows[known], rows[new])))
    if places.shape[1] > 1:  # places that are far apart along the tree may still be neighbours
        from scipy.spatial import KDTree

        _, nearby = KDTree(places).query(places, min(_NEIGHBOURS, len(places)))
        for _ in range(_SMOOTHING_SWEEPS):
            around = sum(rows[column] for column in np.transpose(nearby))
            rows *= np.exp(-1j * np.angle(np.vecdot(around, rows)))[:, None]
    return rows
