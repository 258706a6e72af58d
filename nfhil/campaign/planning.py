"""From a user's arguments to a campaign."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nfhil.bench.load import Bench, PathLike
from nfhil.bench.manifold_file import SUFFIXES
from nfhil.campaign.route import Values, values_of
from nfhil.engine.job import JobSpec
from nfhil.engine.planning import new_spec
from nfhil.errors import InputError
from nfhil.files.atomic import require_suffix, require_writable
from nfhil.store.plan import Kind

_IMAGINED = {
    "profile": "grbl",
    "port": "virtual",
    "range_axis": "Y",
    "range_at_zero_m": 0.0,
    "elevation_axis": "Z",
}
_IMAGINED_LIMITS = {"angle_deg": [-90.0, 90.0], "range_m": [1e-3, 1e7], "elevation_deg": [-90.0, 90.0]}


def campaign_spec(
    bench: Bench,
    kind: Kind,
    angle_deg: Values | None,
    range_m: Values | None,
    elevation_deg: Values | None,
    out: PathLike | None,
    simulate: bool,
    campaign: dict[str, Any],
    **plan: Any,
) -> JobSpec:
    bench = with_positioner(bench, simulate)
    limits_m = bench.settings.positioner and bench.settings.positioner.range_m
    if range_m is None and limits_m and limits_m[0] == limits_m[1]:
        range_m = limits_m[0]
    if angle_deg is None or range_m is None:
        missing = "--angle-deg" if angle_deg is None else "--range-m"
        raise InputError(
            f"{missing} is missing.", "Give the places, as in --angle-deg=-20:20:5 --range-m=1,2."
        )
    campaign = campaign | {
        "angle_deg": values_of(angle_deg, "--angle-deg"),
        "range_m": values_of(range_m, "--range-m"),
        "elevation_deg": values_of(0 if elevation_deg is None else elevation_deg, "--elevation-deg"),
    }
    return new_spec(bench, kind, out, simulate, campaign=campaign, **plan)


def with_positioner(bench: Bench, simulate: bool) -> Bench:
    if bench.settings.positioner is not None:
        return bench
    if not (simulate or bench.is_simulated):
        raise InputError(
            f"The bench '{bench.name}' has no [positioner].",
            'Add one, or give --positioner. With profile = "manual", you move the receiver yourself.',
        )
    return replace(bench, settings=bench.changed(positioner=_IMAGINED | _IMAGINED_LIMITS).settings)


def new_manifold_path(path: PathLike) -> str:
    """Checked now, since it is written only hours later."""
    path = Path(path).absolute()
    require_suffix(path, SUFFIXES)
    require_writable(path)
    if path.exists():
        raise InputError(f"{path} exists, and a scan never overwrites anything.", "Name a new file.")
    return str(path)
