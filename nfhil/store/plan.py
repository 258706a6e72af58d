"""What a run was asked to do: run.json in its folder."""

import platform
from datetime import datetime
from functools import cache
from importlib.metadata import version
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, model_validator

from nfhil import limits
from nfhil.files.settings import Index, Positive, Section
from nfhil.version import __version__


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@cache
def current_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "pyserial", "pyvisa", "pyzmq")}
    return {
        "nfhil": __version__,
        "python": platform.python_version(),
        **libraries,
        "system": platform.platform(),
    }


Kind = Literal["train", "calibration", "scan", "manifold", "experiment", "track"]
_COMMANDS = {"calibration": "train", "manifold": "scan"}
_Budget = Annotated[int, Field(ge=1, le=limits.MEASUREMENTS)]


class ScannedBeam(Section):
    codes: list[list[Index]]
    digital: list[list[float]]
    gains: list[Index] | None = None
    cell: list[float] | None = None  # the two angles and the two ranges that a codeword is for


class CampaignPlan(Section):
    angle_deg: list[float]
    range_m: list[float]
    elevation_deg: list[float] = Field(default_factory=lambda: [0.0])
    beams: list[ScannedBeam] = Field(default_factory=list)
    manifold: str | None = None  # the file to write
    strategies: list[str] = Field(default_factory=list)
    budgets: Annotated[list[_Budget | None], Field(min_length=1, default_factory=lambda: [None])]
    repeats: Annotated[int, Field(ge=1, le=10_000)] = 1


class Plan(Section):
    format: Literal["nfhil-run"] = "nfhil-run"
    version: Literal[1, 2, 3] = 3
    kind: Kind
    bench: str
    strategy: str  # for a training; otherwise the kind again
    source: Literal["devices", "simulation", "function", "log"]
    seed: Index
    budget: _Budget | None = None
    noise_power: Positive | None = None
    at: list[float] | None = None  # only for a calibration: azimuth, elevation and range
    further_spots: list[list[float]] = Field(default_factory=list)  # likewise
    calibration_out: str | None = None
    campaign: CampaignPlan | None = None
    seconds: Positive | None = None  # how long to track
    started: str = Field(default_factory=now)
    versions: dict[str, str] = Field(default_factory=current_versions)

    @model_validator(mode="before")
    @classmethod
    def _with_kind(cls, content: Any) -> Any:
        """Before version 3, any kind but a training had its name in place of a strategy's."""
        if not isinstance(content, dict) or "kind" in content:
            return content
        return content | {
            "kind": content["strategy"] if content.get("strategy") in get_args(Kind) else "train"
        }

    @property
    def command(self) -> str:
        """The command that resumes it."""
        return _COMMANDS.get(self.kind, self.kind)
