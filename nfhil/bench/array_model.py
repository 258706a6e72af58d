"""The array's model, from the keys of [array] and the files that they name."""

import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nfhil import limits
from nfhil.bench.beams_file import read_beams, region_covered
from nfhil.bench.manifold_file import read_manifold
from nfhil.bench.pattern_file import read_pattern
from nfhil.bench.positions_file import count_positions, read_positions
from nfhil.bench.settings import ArraySettings, BenchSettings, RegionSettings
from nfhil.bench.shifter_states import read_gain_steps, read_states
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.shifter import Shifter
from nfhil.codebook.stored import StoredBeams
from nfhil.errors import InputError
from nfhil.files.locate import user_path
from nfhil.model.geometry import LIGHT_M_S, Geometry, Position
from nfhil.model.grid import Region
from nfhil.model.manifold import Manifold
from nfhil.model.pattern import Pattern
from nfhil.model.wiring import Sign

_LEAST_AGREEMENT = 0.5
_SMALL_APERTURE = 0.1  # of the range: the amplitude then varies by under 0.5 dB either way


def fill_in(content: dict[str, Any], folder: Path) -> None:
    """A bench may leave the count of elements, and with a manifold the ranges, to its files.

    With stored beams it may leave them the whole region.
    """
    array, region = content.get("array"), content.get("region")
    if isinstance(array, dict) and isinstance(name := array.get("beams"), str):
        if isinstance(region, dict | None):
            content["region"] = region_covered(read_beams(user_path(name, folder))) | (region or {})
        return
    if not isinstance(array, dict) or not isinstance(region, dict):
        return
    if isinstance(name := array.get("positions"), str) and "elements" not in array:
        array["elements"] = count_positions(user_path(name, folder))
    if isinstance(name := array.get("manifold"), str) and not ("elements" in array and "range_m" in region):
        points, responses = read_manifold(user_path(name, folder))
        ranges_m = 1 / points[:, 2] if points[:, 2].all() else np.ones(1)
        array.setdefault("elements", responses.shape[1])
        region.setdefault("range_m", [float(ranges_m.min()), float(ranges_m.max())])


def front_end_of(settings: BenchSettings, board_sign: Sign, folder: Path) -> FrontEnd:
    array = settings.array
    if array.beams is not None:
        return StoredBeams.of(read_beams(user_path(array.beams, folder), LIGHT_M_S / array.frequency_hz))
    geometry = geometry_of(array, folder, nearest_m=settings.region.range_m[0])
    if array.states is None:
        advances = (array.phase_sign or board_sign) == "advance"
        shifter = Shifter.ideal(array.phase_bits or 1, advances=advances, switchable=array.element_switches)
    else:
        shifter = Shifter(
            read_states(user_path(array.states, folder), array.frequency_hz), array.element_switches
        ).with_sign(array.phase_sign)
        if array.phase_bits and (len(shifter.states) - 1).bit_length() != array.phase_bits:
            raise InputError(
                f"array.states holds {len(shifter.states)} states, for {array.phase_bits} phase_bits.",
                "List every state, or leave out phase_bits.",
            )
    chains = None
    if array.rf_chains > 1 and (array.chain_of_element or array.connection == "sub"):
        in_blocks = np.arange(geometry.elements) * array.rf_chains // geometry.elements
        chains = np.array(array.chain_of_element) if array.chain_of_element else in_blocks
    steps = None if array.gain_steps_db is None else read_gain_steps(array.gain_steps_db, folder)
    front_end = FrontEnd(geometry, shifter, array.rf_chains, chains, gain_steps=steps)
    limits.require_within(front_end.shifters, limits.SHIFTERS, "Elements x RF chains", "Use fewer chains.")
    return front_end


def geometry_of(array: ArraySettings, folder: Path, nearest_m: float) -> Geometry:
    wavelength_m, positions = LIGHT_M_S / array.frequency_hz, None
    if array.positions is not None:
        xyz_m = read_positions(path := user_path(array.positions, folder), wavelength_m)
        _require_count(path, xyz_m.shape[1], array.shape[0] * array.shape[1])
        positions = tuple(map(tuple, xyz_m.tolist()))
    feed = None if array.feed_m is None else tuple(array.feed_m)
    patterns = _pattern(array, "element", folder), _pattern(array, "feed", folder)
    nominal = Geometry(*array.shape, wavelength_m, array.spacings_m, feed, positions, *patterns)
    if array.manifold is not None:
        return measured(nominal, user_path(array.manifold, folder))
    aperture_m = float(np.linalg.norm(np.ptp(nominal.xyz_m, axis=1)))
    shortest_m = min(nearest_m, math.hypot(*feed)) if feed else nearest_m
    return replace(nominal, has_range_taper=aperture_m > _SMALL_APERTURE * shortest_m)


def measured(nominal: Geometry, path: Path) -> Manifold:
    table = read_manifold(path)
    _require_count(path, table.responses.shape[1], nominal.elements)
    manifold = Manifold(**{key.name: getattr(nominal, key.name) for key in fields(Geometry)}, table=table)
    if manifold.agreement < _LEAST_AGREEMENT:
        raise InputError(
            f"Neighbouring rows of {path} have only {manifold.agreement:.0%} of their power in common, so "
            "nothing can be said of the places between them.",
            "Measure at finer steps, or with less noise.",
        )
    return manifold


def region_of(settings: RegionSettings, geometry: Geometry) -> Region:
    """With a manifold, it is cut to the places that were measured."""
    elevation = settings.elevation_deg or [0.0, 0.0]
    if geometry.steers_elevation and settings.elevation_deg is None:
        raise InputError("A planar array needs region.elevation_deg.", "[0, 0] keeps to the horizon.")
    if isinstance(geometry, Manifold) and geometry.rows > 1 and not geometry.axes[1] and any(elevation):
        raise InputError(
            f"{geometry.setting} holds one elevation only.",
            "Scan with a list for --elevation-deg, or give region.elevation_deg = [0, 0].",
        )
    if not geometry.steers_elevation and any(elevation):
        raise InputError("This array cannot steer in elevation.", "Remove region.elevation_deg.")
    ends = {"angle_deg": settings.angle_deg, "range_m": settings.range_m, "elevation_deg": elevation}
    if isinstance(geometry, Manifold):
        corners = [vars(Position.at(corner)) for corner in geometry.span]
        for name, is_measured in zip(("angle_deg", "elevation_deg", "range_m"), geometry.axes, strict=True):
            low, high = sorted(round(corner[name], 9) for corner in corners)
            if is_measured and (ends[name][0] > high or ends[name][1] < low):
                raise InputError(
                    f"region.{name} lies outside the {low:g} to {high:g} that {geometry.setting} holds.",
                    "Correct the region, or measure there.",
                )
            if is_measured:
                ends[name] = [max(ends[name][0], low), min(ends[name][1], high)]
    return Region(*((low, high) for low, high in ends.values()))


def _pattern(array: ArraySettings, antenna: Literal["element", "feed"], folder: Path) -> Pattern | None:
    given, key = getattr(array, f"{antenna}_pattern"), f"{antenna}_boresight_deg"
    if not isinstance(given, str):
        return None if given is None else Pattern.cosine(given)
    is_line = array.shape[0] == 1 and array.feed_m is None and array.positions is None
    path = user_path(given, folder)
    return read_pattern(path, array.frequency_hz, getattr(array, key), f"array.{key}", is_line=is_line)


def _require_count(path: Path, found: int, wanted: int) -> None:
    if found != wanted:
        raise InputError(
            f"{path} holds {found} elements, and array.elements is {wanted}.", "Correct one of the two."
        )
