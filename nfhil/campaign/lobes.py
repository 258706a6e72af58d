"""A pattern's figures: peak, width, sidelobe and gain in the cell."""

import numpy as np

from nfhil.model.types import Reals
from nfhil.store.plan import ScannedBeam
from nfhil.store.tables import Row, at_peak_elevation

_HALF_POWER_DB = 3.0103


def describe_beams(points: list[Row], beams: list[ScannedBeam]) -> list[Row]:
    """Two rows for each beam: as measured, and as designed. A figure that the scan does not show is None."""
    described = []
    for number, beam in enumerate(beams):
        rows = [row for row in points if row["beam"] == number]
        for source, column in (("measured", "gain_db"), ("designed", "designed_db")) if rows else ():
            cut = at_peak_elevation(rows, column)
            table = np.array([(row["angle_deg"], row["range_m"], row[column]) for row in cut])
            peak = {"peak_elevation_deg": cut[0]["elevation_deg"]} if "elevation_deg" in cut[0] else {}
            described.append({"beam": number, "source": source, **_figures(table, beam.cell), **peak})
    return described


def _figures(table: Reals, cell: list[float] | None) -> Row:
    """The width and the sidelobe are those of the cut in angle through the peak."""
    peak_deg, peak_m, peak_db = table[table[:, 2].argmax()].tolist()
    angles, _, levels = table[table[:, 1] == peak_m].T
    top = int(levels.argmax())
    sides = [_side(angles[part], levels[part] - peak_db) for part in (slice(top, None), slice(top, None, -1))]
    (right, right_lobe), (left, left_lobe) = sides
    lobes = [lobe for lobe in (right_lobe, left_lobe) if lobe is not None]
    inside = (
        np.zeros(0)
        if cell is None
        else table[((table[:, :2] >= cell[::2]) & (table[:, :2] <= cell[1::2])).all(axis=1), 2]
    )
    return {
        "peak_angle_deg": peak_deg,
        "peak_range_m": peak_m,
        "peak_db": peak_db,
        "width_deg": None if left is None or right is None else right - left,
        "sidelobe_db": max(lobes, default=None),
        "cell_gain_db": float(10 * np.log10(np.mean(10 ** (inside / 10)))) if len(inside) else None,
    }


def _side(angles: Reals, levels: Reals) -> tuple[float | None, float | None]:
    """Going outward from the peak: the half-power angle, and the highest level beyond the first null."""
    (below,) = np.nonzero(levels < -_HALF_POWER_DB)
    if not len(below):
        return None, None
    pair = [below[0], below[0] - 1]
    edge = float(np.interp(0.5**0.5, 10 ** (levels[pair] / 20), angles[pair]))
    (rises,) = np.nonzero(np.diff(levels[below[0] :]) > 0)
    return edge, float(levels[below[0] + rises[0] :].max()) if len(rises) else None
