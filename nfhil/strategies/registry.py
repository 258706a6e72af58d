"""Strategies by name: the files of this folder, installed ones, and `module:function`."""

from nfhil.errors import InputError
from nfhil.plugins import Catalogue
from nfhil.strategies.protocol import Strategy

TIME_DELAY = "time-delay"
_STRATEGIES = Catalogue(
    "strategy",
    "nfhil.strategies",
    entry_points="nfhil.strategies",
    unlisted=("protocol", "registry", "runner", "settings", "stages", "calibration", "tracker"),
)


def find_strategy(name: str | Strategy) -> Strategy:
    if name == TIME_DELAY:
        raise InputError(
            "'time-delay' needs true time delays and a wideband radio.", "Use it in `nfhil compare` only."
        )
    return name if callable(name) else _STRATEGIES.find_or_import(name)


def strategy_name(strategy: str | Strategy) -> str:
    if isinstance(strategy, str):
        return strategy
    return f"{strategy.__module__}:{getattr(strategy, '__qualname__', type(strategy).__name__)}"
