"""What a run was asked to do: run.json in its folder."""

import platform
from datetime import datetime
from functools import cache
from importlib.metadata import version
from typing import Annotated, Literal

from pydantic import Field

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


class Plan(Section):
    format: Literal["nfhil-run"] = "nfhil-run"
    version: Literal[1, 2] = 2
    bench: str
    strategy: str
    source: Literal["devices", "simulation", "function"]
    seed: Index
    budget: Annotated[int, Field(ge=1, le=limits.MEASUREMENTS)] | None = None
    noise_power: Positive | None = None
    at: list[float] | None = None  # only for a calibration: azimuth, elevation and range
    calibration_out: str | None = None
    started: str = Field(default_factory=now)
    versions: dict[str, str] = Field(default_factory=current_versions)
