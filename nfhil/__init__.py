"""Hardware-in-the-loop testbed controller for near-field beam training.

The names in `__all__` are the public interface; the subpackages are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nfhil.errors import DeviceError, InputError, NfhilError, SignalError
from nfhil.version import __version__

if TYPE_CHECKING:
    from nfhil.api.beams import design, pattern, response
    from nfhil.api.campaigns import experiment, scan
    from nfhil.api.checking import check
    from nfhil.api.fitting import fit
    from nfhil.api.tracking import track
    from nfhil.api.training import calibrate, compare, open_bench, train
    from nfhil.devices.interfaces import Board, Meter, Positioner
    from nfhil.engine.session import Session
    from nfhil.inference.outcome import Estimate
    from nfhil.model.geometry import Position
    from nfhil.shaping.targets import Box, Sector
    from nfhil.store.beam import Beam, load_beam
    from nfhil.store.result import Result
    from nfhil.store.run import Run, load_run
    from nfhil.strategies.protocol import Task

__all__ = [
    "Beam",
    "Board",
    "Box",
    "DeviceError",
    "Estimate",
    "InputError",
    "Meter",
    "NfhilError",
    "Position",
    "Positioner",
    "Result",
    "Run",
    "Sector",
    "Session",
    "SignalError",
    "Task",
    "__version__",
    "calibrate",
    "check",
    "compare",
    "design",
    "experiment",
    "fit",
    "load_beam",
    "load_run",
    "open_bench",
    "pattern",
    "response",
    "scan",
    "track",
    "train",
]

# Imported on first use, so that `nfhil --help` does not wait for NumPy.
_HOMES = {
    "calibrate": "api.training",
    "check": "api.checking",
    "compare": "api.training",
    "open_bench": "api.training",
    "train": "api.training",
    "fit": "api.fitting",
    "track": "api.tracking",
    "scan": "api.campaigns",
    "experiment": "api.campaigns",
    "design": "api.beams",
    "pattern": "api.beams",
    "response": "api.beams",
    "Box": "shaping.targets",
    "Sector": "shaping.targets",
    "Beam": "store.beam",
    "load_beam": "store.beam",
    "Positioner": "devices.interfaces",
    "Board": "devices.interfaces",
    "Meter": "devices.interfaces",
    "Position": "model.geometry",
    "Result": "store.result",
    "Session": "engine.session",
    "Run": "store.run",
    "load_run": "store.run",
    "Estimate": "inference.outcome",
    "Task": "strategies.protocol",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'nfhil' has no attribute '{name}'")
        return getattr(importlib.import_module(f"nfhil.{_HOMES[name]}"), name)
