"""A beam's targets as users give them: places, areas, tables, runs and channels."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from nfhil.bench.load import Bench, PathLike
from nfhil.bench.places import Place, position_of
from nfhil.errors import InputError
from nfhil.files.settings import OneOrMany, Section, validate_arguments
from nfhil.files.tables import read_columns
from nfhil.inference.channel_estimate import ChannelEstimate, estimate_channel
from nfhil.model.geometry import Geometry, Position
from nfhil.model.manifold import Manifold
from nfhil.model.types import Reals
from nfhil.shaping.targets import Area, Box, Sector, Target, Targets, random_points
from nfhil.store.beam import array_facts, require_same_array
from nfhil.store.result import Result
from nfhil.store.run import Run, load_run, readings_of
from nfhil.warning import inherited_warnings

Entry = Place | Sector | Box | Result | Run | PathLike | ArrayLike

_FORMS = (
    "Give a place as in 10,2; a sector as in -10:20,2:4; a box as in x=-5:15,z=55:75; a CSV of points; or a "
    "run folder. Python also takes a Sector, a Box, a Result, a Run or a channel."
)
_Limit = Annotated[float, Field(ge=-100, lt=0)]


class _Levels(Section):
    levels_db: Annotated[list[Annotated[float, Field(ge=-1000, le=1000)]], OneOrMany] | None = None
    null_db: _Limit
    sidelobe_db: _Limit | None = None


def targets_of(bench: Bench, cover: Any, avoid: Any, **levels: Any) -> Targets:
    """`levels` are `design`'s arguments `levels_db`, `null_db` and `sidelobe_db`."""
    checked, entries = validate_arguments(_Levels, levels), _listed(cover)
    if not entries:
        raise InputError("There is nothing to cover.", _FORMS)
    levels_db = [0.0] * len(entries) if checked.levels_db is None else checked.levels_db
    if len(levels_db) != len(entries):
        raise InputError(
            f"There are {len(levels_db)} levels for {len(entries)} covered entries.", "Give one for each."
        )
    wanted = [
        replace(target, level_db=target.level_db + level_db)
        for entry, level_db in zip(entries, levels_db, strict=True)
        for target in _targets(entry, bench)
    ]
    top_db = max(target.level_db for target in wanted)
    wanted = [replace(target, level_db=target.level_db - top_db) for target in wanted]
    low = [target for target in wanted if target.level_db < checked.null_db]
    dark = [target.where.point for target in low if isinstance(target.where, Position)]
    nulls = [target for entry in _listed(avoid) for target in _targets(entry, bench)]
    return Targets(
        cover=[target for target in wanted if target.level_db >= checked.null_db],
        avoid=nulls + [target for target in low if not isinstance(target.where, Position)],
        dark=np.reshape(dark, (-1, 3)),
        null_db=checked.null_db,
        sidelobe_db=checked.sidelobe_db,
    )


def _listed(given: Any) -> list[Any]:
    """One entry may stand for a list of one."""
    if given is None or isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    entries = list(np.atleast_1d(given) if isinstance(given, np.ndarray) else given)
    return (
        [entries]
        if entries and all(isinstance(entry, int | float | complex | np.number) for entry in entries)
        else entries
    )


def _targets(entry: Any, bench: Bench) -> list[Target]:
    geometry = bench.array.geometry
    if isinstance(entry, str | os.PathLike):
        path = Path(entry).expanduser()
        if os.path.isfile(path):
            return _table(path, geometry)
        entry = load_run(path) if os.path.isdir(path) else _parsed(os.fspath(entry))
    if isinstance(entry, Result | Run):
        return [_measured(entry, bench)]
    if isinstance(entry, Area):
        return [_area(entry, geometry)]
    if isinstance(entry, Position):
        return [_place(entry, geometry)]
    try:
        numbers = np.asarray(entry)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iufc" or not numbers.ndim:
        raise InputError(f"{entry!r:.60} is no target.", _FORMS)
    is_place = numbers.shape in ((2,), (3,)) and numbers.dtype.kind != "c"
    return [_place(numbers.tolist(), geometry) if is_place else _channel(numbers.squeeze(), geometry)]


def _parsed(text: str) -> Sequence[float] | Area:
    try:
        cells = [cell.rpartition("=") for cell in text.split(",")]
        spans: list[Any] = [[float(end) for end in span.split(":")] for _, _, span in cells]
        if "=" in text:
            return Box(
                **{
                    f"{name.strip().removesuffix('_m')}_m": span
                    for (name, _, _), span in zip(cells, spans, strict=True)
                }
            )
        if ":" not in text:
            return [value for (value,) in spans]
        angle, *elevation, distance = spans
        return Sector(angle, distance, *elevation)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{text!r:.200} is no target, and there is no such file or folder.", _FORMS
        ) from None


def _place(place: Place, geometry: Geometry) -> Target:
    position = position_of(place, geometry)
    elevation = f"{position.elevation_deg:.4g} deg up, " if position.elevation_deg else ""
    return Target(f"({position.angle_deg:.4g} deg, {elevation}{position.range_m:.4g} m)", position)


def _area(area: Area, geometry: Geometry) -> Target:
    spans = [(name.partition("_"), span) for name, span in vars(area).items() if any(span) or name[0] in "ax"]
    name = ", ".join(
        f"{what} {low:g}{f' to {high:g}' * (low < high)} {unit}" for (what, _, unit), (low, high) in spans
    )
    points = random_points(area, 1000, seed=0)
    if points[:, 1].any() and not geometry.steers_elevation:
        raise InputError(f"This array cannot steer in elevation, as {name} needs.", "Leave out that span.")
    require_in_manifold(points, geometry, f"Part of {name}")
    return Target(name, area)


def require_in_manifold(points: Reals, geometry: Geometry, what: str) -> None:
    """Beyond its table, a manifold would give the response at its edge."""
    if isinstance(geometry, Manifold) and points.size:
        flat = points.reshape(-1, 3)
        if not all(geometry.covers(Position.at(corner)) for corner in (flat.min(axis=0), flat.max(axis=0))):
            raise InputError(f"{what} is outside what array.manifold holds.", "Measure it there too.")


def _table(path: Path, geometry: Geometry) -> list[Target]:
    columns = read_columns(path, "angle_deg", "angle_deg,range_m,level_db")
    count = len(columns["angle_deg"])
    if "range_m" not in columns or not count:
        raise InputError(
            f"{path} has no 'range_m' column of numbers.", "Give angle_deg, range_m and level_db."
        )
    unknown = set(columns) - {"angle_deg", "range_m", "elevation_deg"}
    level = next((name for name in ("level_db", "levels_db", "gain_db") if name in columns), None)
    if unknown and level is None:
        raise InputError(
            f"{path} has the column '{min(unknown)}', and none named 'level_db'.",
            "Give the levels in dB under that name, or remove the column.",
        )
    places = zip(
        columns["angle_deg"], columns.get("elevation_deg", [0.0] * count), columns["range_m"], strict=True
    )
    levels_db = columns[level] if level else [0.0] * count
    return [
        replace(_place(place, geometry), level_db=level_db)
        for place, level_db in zip(places, levels_db, strict=True)
    ]


def _channel(values: np.ndarray, geometry: Geometry) -> Target:
    count = geometry.elements
    if values.shape not in ((count,), (count + geometry.direct_paths,)):
        raise InputError(
            f"An entry of shape {values.shape} is neither a place nor a channel of {count} elements.", _FORMS
        )
    if not np.isfinite(values).all() or not values[:count].any():
        raise InputError("A channel is not finite, or is all zero.", "Give each element's complex response.")
    scaled = values.astype(complex) / abs(values[:count]).max()
    scaled /= np.sqrt(np.mean(abs(scaled[:count]) ** 2))
    return Target("a given channel", ChannelEstimate(scaled[:count], complex(scaled[count:].sum())))


def _measured(source: Result | Run, bench: Bench) -> Target:
    result, folder = (source.result, source.folder) if isinstance(source, Run) else (source, source.run_dir)
    if result is None:
        raise InputError(f"The run in {folder} has no measured receiver.", "Name a training that finished.")
    if result.details.get("spots") or result.details.get("phase_sign"):
        raise InputError(
            "That calibration moved its receiver, or found another sign than it had assumed.",
            "Train with the calibration, and give that result.",
        )
    name = f"the receiver of {folder.name}" if folder else "a trained receiver"
    own_bench, weights, powers = readings_of(source)
    facts = array_facts(own_bench, wiring=True)
    facts = {key: facts[key] for key in ("elements", "frequency_hz", "channel_of_element")}
    require_same_array(facts, bench, f"The training of {name}")
    point = result.estimate.point if result.estimate else None
    channel = estimate_channel(own_bench.array, weights, powers, result.weights, point)
    warnings = inherited_warnings(result.warnings, result.warning_codes)
    return Target(name, channel, seen_at=None if point is None else Position.at(point), warnings=warnings)
