"""What a beam reaches of its targets, judged on other points than the design used."""

from typing import Any

import numpy as np

from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.channel_estimate import ChannelEstimate
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.shaping.targets import (
    Area,
    Target,
    Targets,
    Where,
    gains,
    main_lobes,
    place_to_json,
    random_points,
    sidelobe_points,
)
from nfhil.warning import RunWarning

Row = dict[str, Any]

_POINTS_IN_AN_AREA = 3000
_MOST_WEIGHTS = 1 << 29  # points x elements, for the sidelobes
_LEVEL_TOLERANCE_DB, _LIMIT_TOLERANCE_DB = 1.5, 0.5
_HALF_POWER_DB = 3.0
_UNKNOWN_NMSE = 0.5


def decibels(power: Reals | float) -> Any:
    return 10 * np.log10(np.maximum(power, 1e-12))


def beam_gain_db(array: FrontEnd, targets: Targets, weights: Complexes) -> float:
    """The gain that a level of 0 dB has come to: the covered targets' weighted mean."""
    reached = [
        np.quantile(_gains_db(array, target.where, weights), 0.05) - target.level_db
        for target in targets.cover
    ]
    return float(targets.shares @ reached)


def assess(array: FrontEnd, targets: Targets, weights: Complexes) -> tuple[list[Row], list[RunWarning]]:
    """A row for each target, as `Beam.targets` describes them, and a warning for each kind of miss."""
    reference_db = beam_gain_db(array, targets, weights)

    def row(role: str, target: Target, wanted_db: float, gain_db: float, **more: float) -> Row:
        return {
            "role": role,
            "name": target.name,
            "wanted_db": wanted_db,
            "reached_db": float(gain_db - reference_db),
            "gain_db": float(gain_db),
            **{name: float(value) for name, value in more.items()},
            "place": target.place and place_to_json(target.place),
        }

    cover, avoid, others = [], [], []
    for target in targets.cover:
        low, median = np.quantile(_gains_db(array, target.where, weights), [0.05, 0.5])
        cover.append(row("cover", target, target.level_db, low, ripple_db=median - low))
    for target in targets.avoid:
        peak_db, variance = _gains_db(array, target.where, weights).max(), _variance(target.where, weights)
        known = {"supported_db": float(decibels(variance) - reference_db)} if variance else {}
        avoid.append(
            row("avoid", target, targets.null_db, decibels(10 ** (peak_db / 10) + variance), **known)
        )
    if len(targets.dark):
        dark = Target(f"the mean of {len(targets.dark):,} points of low level", targets.dark)
        avoid.append(
            row("avoid", dark, targets.null_db, decibels(gains(array, weights, targets.dark).mean()))
        )
    if targets.sidelobe_db is not None:
        outside = sidelobe_points(
            array.geometry, main_lobes(array.geometry, targets), targets.sidelobe_db, judging=True
        )
        if len(outside):
            chosen = outside[: _MOST_WEIGHTS // array.elements]
            peak_db = decibels(gains(array, weights, chosen).max())
            others.append(row("sidelobes", Target("the highest", outside), targets.sidelobe_db, peak_db))
    return cover + avoid + others, _unknown_channels(targets) + _misses(cover, avoid, others)


def _gains_db(array: FrontEnd, where: Where, weights: Complexes) -> Reals:
    if isinstance(where, ChannelEstimate):
        return decibels(np.array([abs(where.row @ weights + where.direct_path) ** 2]))
    points = random_points(where, _POINTS_IN_AN_AREA, seed=2) if isinstance(where, Area) else where
    return decibels(gains(array, weights, points.point[None] if isinstance(points, Position) else points))


def _variance(where: Where, weights: Complexes) -> float:
    return where.variance(weights) if isinstance(where, ChannelEstimate) else 0.0


def _unknown_channels(targets: Targets) -> list[RunWarning]:
    every = targets.cover + targets.avoid
    return [warning for target in every for warning in target.warnings] + [
        RunWarning("channel-unknown", target=target.name, nmse=target.where.diffuse_variance)
        for target in every
        if isinstance(target.where, ChannelEstimate) and target.where.diffuse_variance > _UNKNOWN_NMSE
    ]


def _misses(cover: list[Row], avoid: list[Row], sidelobes: list[Row]) -> list[RunWarning]:
    """Of each kind, only the worst."""

    def excess(row: Row) -> float:
        return row["reached_db"] - row["wanted_db"]

    # A null is put down to the measurement if that accounts for at least half of what is left in it.
    unsupported = [
        row for row in avoid if row.get("supported_db", -np.inf) > row["reached_db"] - _HALF_POWER_DB
    ]
    kinds = {
        "level-missed": [(abs(excess(row)) - _LEVEL_TOLERANCE_DB, row) for row in cover],
        "cover-uneven": [(row["ripple_db"] - _HALF_POWER_DB, row) for row in cover],
        "null-missed": [(excess(row) - _LIMIT_TOLERANCE_DB, row) for row in avoid if row not in unsupported],
        "null-unsupported": [(excess(row) - _LIMIT_TOLERANCE_DB, row) for row in unsupported],
        "sidelobes-missed": [(excess(row) - _LIMIT_TOLERANCE_DB, row) for row in sidelobes],
    }
    worst = {code: max(misses, key=lambda miss: miss[0]) for code, misses in kinds.items() if misses}
    return [RunWarning(code, **row) for code, (miss_db, row) in worst.items() if miss_db > 0]
