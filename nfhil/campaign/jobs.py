"""From a user's arguments to a campaign."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nfhil.bench.load import Bench, PathLike
from nfhil.bench.manifold_file import SUFFIXES
from nfhil.campaign.route import Values, values_of
from nfhil.engine.jobs import new_plan
from nfhil.engine.running import Job
from nfhil.errors import InputError
from nfhil.files.atomic import require_suffix, require_writable
from nfhil.plugins import names_code
from nfhil.store.plan import Kind, Plan
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import find_strategy, strategy_name

_IMAGINED = {"profile": "grbl", "port": "virtual", "range_axis": "Y", "range_at_zero_m": 0.0}
_IMAGINED_LIMITS = {"angle_deg": [-90.0, 90.0], "range_m": [1e-3, 1e7]}


def campaign_job(
    bench: Bench,
    kind: Kind,
    angle_deg: Values | None,
    range_m: Values | None,
    out: PathLike | None,
    simulate: bool,
    spec: dict[str, Any],
    **plan: Any,
) -> Job:
    bench = _with_positioner(bench, simulate)
    limits_m = bench.settings.positioner and bench.settings.positioner.range_m
    if range_m is None and limits_m and limits_m[0] == limits_m[1]:
        range_m = limits_m[0]
    if angle_deg is None or range_m is None:
        missing = "--angle-deg" if angle_deg is None else "--range-m"
        raise InputError(
            f"{missing} is missing.", "Give the places, as in --angle-deg=-20:20:5 --range-m=1,2."
        )
    spec = spec | {
        "angle_deg": values_of(angle_deg, "--angle-deg"),
        "range_m": values_of(range_m, "--range-m"),
    }
    made = new_plan(bench, None, simulate, strategy=kind, campaign=spec, **plan)
    return Job(bench=bench, plan=made, folder=Path(out) if out else None)


def _with_positioner(bench: Bench, simulate: bool) -> Bench:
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


def strategies_of(plan: Plan, given: Sequence[str | Strategy] | None) -> list[Strategy]:
    """A run folder may not choose what code is run, so the user's own must be given again on resuming."""
    assert plan.campaign is not None
    names = plan.campaign.strategies
    if given is None and not any(map(names_code, names)):
        given = names
    if given is None or list(map(strategy_name, given)) != names:
        raise InputError(
            f"The run uses the strategies {', '.join(names)}, and a file may not choose what is run.",
            f"If you trust them, add --strategies {','.join(names)}",
        )
    return list(map(find_strategy, given))
