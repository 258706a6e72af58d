"""Which places to visit, in what order, and how long that will take."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nfhil import limits
from nfhil.bench.load import Bench
from nfhil.devices.positioners.driver import in_words as describe
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.store.plan import CampaignPlan

Values = str | float | Sequence[float]

_USUAL_DEG_PER_S, _USUAL_M_PER_S, _STOP_S, _BY_HAND_S = 20.0, 0.1, 0.3, 30.0
_USUAL_READING_S = 0.015


def values_of(given: Values, option: str) -> list[float]:
    """A list such as -20,0,20, or FROM:TO:STEP with both ends included."""
    remedy = f"Give a list, as in {option}=1,2,3, or FROM:TO:STEP."
    is_run = isinstance(given, str) and ":" in given
    try:
        cells = given.split(":" if is_run else ",") if isinstance(given, str) else np.ravel(given).tolist()
        values = [float(cell) for cell in cells]
        if not values or not all(map(math.isfinite, values)):
            raise ValueError
        if is_run:
            first, last, step = values
            steps = abs((last - first) / step)
            limits.require_within(steps, limits.PLACES, f"The count of {option}", "Take longer steps.")
            values = [*(first + math.copysign(step, last - first) * np.arange(math.ceil(steps - 1e-6))), last]
    except (TypeError, ValueError, ZeroDivisionError):
        raise InputError(f"{option} {given!s:.60} is no list of numbers.", remedy) from None
    return sorted({round(float(value), 9) + 0 for value in values})


def places_of(campaign: CampaignPlan, positioner: PositionerSettings) -> list[Position]:
    """Every combination, by range and then by elevation. Each is checked here, before anything moves."""
    axes = campaign.range_m, campaign.elevation_deg, campaign.angle_deg
    limits.require_within(math.prod(map(len, axes)), limits.PLACES, "The count of places", "Visit fewer.")
    places = [Position(angle, distance, elevation) for distance, elevation, angle in itertools.product(*axes)]
    positioner.require_visitable(places)
    for place in places:
        if max(abs(place.angle_deg), abs(place.elevation_deg)) > 90 or place.range_m < 1e-3:
            raise InputError(
                f"{describe(place)} is not in front of the array.",
                "Give angles from -90 to 90, and ranges above 0.",
            )
    return places


def in_travel_order(places: Sequence[Position], start: Position) -> list[Position]:
    """To and fro in angle, range by range, from the corner that is nearest to `start`."""
    rings = [
        list(ring)
        for _, ring in itertools.groupby(places, key=lambda place: (place.range_m, place.elevation_deg))
    ]
    ordered = [start]
    for ring in min(rings, rings[::-1], key=lambda order: abs(order[0][0].range_m - start.range_m)):
        ordered += min(ring, ring[::-1], key=lambda order: abs(order[0].angle_deg - ordered[-1].angle_deg))
    return ordered[1:]


def estimate_s(bench: Bench, route: list[Position], readings: float) -> float:
    """A guess from the bench file alone. The progress line corrects it."""
    positioner, receiver, board = bench.settings.positioner, bench.settings.receiver, bench.settings.board
    assert positioner is not None
    reading_s = receiver.reading_s if receiver else _USUAL_READING_S
    if board is None or board.profile is not None:
        reading_s += (
            bench.array.shifters
            * (1 if bench.profile.frame.binary else 3)
            * bench.profile.link.seconds_per_byte
        )
    if positioner.profile == "manual":
        return readings * reading_s + len(route) * _BY_HAND_S
    rate = (positioner.feed_rate or 0) / 60
    deg_per_s, m_per_s = (
        rate / positioner.units_per_deg or _USUAL_DEG_PER_S,
        rate / positioner.units_per_m or _USUAL_M_PER_S,
    )
    travel_s = sum(
        max(
            abs(to.angle_deg - at.angle_deg) / deg_per_s,
            abs(to.elevation_deg - at.elevation_deg) / deg_per_s,
            abs(to.range_m - at.range_m) / m_per_s,
        )
        for at, to in itertools.pairwise(route)
    )
    return readings * reading_s + travel_s + len(route) * (_STOP_S + positioner.settle_s)


def in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds / 5) * 5} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
