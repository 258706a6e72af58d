"""Positions as users give them."""

import math
from collections.abc import Sequence

from nfhil.errors import InputError
from nfhil.model.geometry import Geometry, Position
from nfhil.model.manifold import Manifold

Place = Position | str | Sequence[float]


def position_of(place: Place, geometry: Geometry) -> Position:
    """From "AZ,RANGE" or "AZ,EL,RANGE", or the same as numbers, in degrees and metres."""
    remedy = "Give AZ,RANGE or AZ,EL,RANGE in degrees and metres, as in --at=-20,2.5."
    if isinstance(place, Position):
        place = (place.angle_deg, place.elevation_deg, place.range_m)
    try:
        angle, *middle, distance = map(float, place.split(",") if isinstance(place, str) else place)
        (elevation,) = middle or [0.0]
    except (TypeError, ValueError):
        raise InputError(f"{place!r:.60} is not a position.", remedy) from None
    if not (abs(angle) <= 90 and abs(elevation) <= 90 and 1e-3 <= distance < math.inf):
        raise InputError(f"{place!r} is not in front of the array: angles run from -90 to 90.", remedy)
    if elevation and not geometry.steers_elevation:
        raise InputError(
            f"{place!r} has an elevation, and this array cannot steer in elevation.",
            "Give AZ,RANGE, and write decimals with a point.",
        )
    position = Position(angle, distance, elevation)
    if isinstance(geometry, Manifold) and not geometry.covers(position):
        raise InputError(f"{place!r} is outside what {geometry.setting} holds.", "Measure it there too.")
    return position
