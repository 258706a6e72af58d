"""Strategies by name: the files of this folder, installed ones, and `module:function`."""

from collections.abc import Sequence

from nfhil.errors import InputError
from nfhil.plugins import Catalogue
from nfhil.strategies.protocol import Strategy

TIME_DELAY = "time-delay"
_VARIANTS = {  # each lives in the file of the strategy that it varies
    "exhaustive-inverse": "nfhil.strategies.exhaustive:exhaustive_inverse",
    "far-exhaustive": "nfhil.strategies.exhaustive:far_exhaustive",
    "far-hierarchical": "nfhil.strategies.hierarchical:far_hierarchical",
}


class _Strategies(Catalogue):
    def shipped(self) -> dict[str, str]:
        return super().shipped() | _VARIANTS


_STRATEGIES = _Strategies(
    "strategy",
    "nfhil.strategies",
    entry_points="nfhil.strategies",
    unlisted=(
        "protocol",
        "registry",
        "runner",
        "settings",
        "stages",
        "stored",
        "from_log",
        "calibration",
        "tracker",
    ),
)


def find_strategy(name: str | Strategy) -> Strategy:
    if name == TIME_DELAY:
        raise InputError(
            "'time-delay' needs true time delays and a wideband radio.", "Use it in `nfhil compare` only."
        )
    return name if callable(name) else _STRATEGIES.find_or_import(name)


def is_shipped(name: str) -> bool:
    return name in _STRATEGIES.shipped()


def strategy_name(strategy: str | Strategy) -> str:
    if isinstance(strategy, str):
        return strategy
    return f"{strategy.__module__}:{getattr(strategy, '__qualname__', type(strategy).__name__)}"


def distinct_names(strategies: Sequence[str | Strategy]) -> list[str]:
    """Two lambdas, or two closures of one function, share a name. The second gets "#2" after it."""
    names = list(map(strategy_name, strategies))
    repeats = [names[:index].count(name) for index, name in enumerate(names)]
    return [f"{name}#{repeat + 1}" if repeat else name for name, repeat in zip(names, repeats, strict=True)]
