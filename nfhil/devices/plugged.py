"""Calling a device object that is not ours, or that wraps a vendor's library."""

import inspect
import json
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nfhil.errors import DeviceError, InputError, NfhilError

_METER_SETTINGS = ("bandwidth_hz", "window_s", "parameter", "channels", "gain_db", "sample_rate_hz")


@contextmanager
def calling(kind: str, what: str) -> Iterator[None]:
    """Any exception becomes a `DeviceError` that keeps its cause."""
    try:
        yield
    except NfhilError:
        raise
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise DeviceError(
            f"The {kind}'s {what} raised {type(error).__name__}: {error} "
            f"({Path(place.filename).name}, line {place.lineno}).",
            f"Check the {kind} and its connection. If this is a passing fault, retry inside {what}.",
        ) from error


def build(
    kind: str, factory: Callable[..., Any], offered: Mapping[str, Any], options: Mapping[str, Any]
) -> Any:
    """Call a driver with the bench's `options`, and with whatever else it names among those `offered`."""
    name = getattr(factory, "__name__", kind)
    try:
        signature = inspect.signature(factory)
    except ValueError:  # a compiled class may not tell
        signature = inspect.Signature()
    arguments = {
        key: value for key, value in offered.items() if key in signature.parameters and value is not None
    }
    for key in _METER_SETTINGS:
        if key in offered and key not in arguments:
            raise InputError(
                f"{kind}.{key} would have no effect: the driver {name} does not take it.", "Remove it."
            )
    try:
        signature.bind(**arguments | dict(options))
    except TypeError as error:
        remedy = f"Check the bench's [{kind}]." if offered else "It is called with no arguments."
        raise InputError(f"Cannot make the {kind} {name}: {error}.", remedy) from None
    with calling(kind, f"{name}()"):
        return factory(**arguments | dict(options))


class Plugged:
    """What every kind of device may do. The docstrings in interfaces.py list the optional methods."""

    def __init__(self, kind: str, device: Any, *methods: str) -> None:
        """It must have one of the `methods`."""
        self._kind, self._device = kind, device
        self.identity = type(device).__name__
        if not any(map(self._has, methods)):
            raise InputError(
                f"The {kind} {device!r:.60} has no {methods[0]}() method.",
                "Add one: docs/devices.md has examples.",
            )

    def open(self) -> None:
        self.identity = self._call("identify", convert=str) or self.identity

    def snapshot(self) -> dict[str, Any]:
        return self._call("snapshot", convert=_as_strict_json) or {}

    def close(self) -> None:
        self._call("close")

    def _has(self, method: str) -> bool:
        return callable(getattr(self._device, method, None))

    def _call(
        self, method: str, *arguments: Any, convert: Callable[[Any], Any] = lambda answer: answer
    ) -> Any:
        """None if it has no such method. An answer that `convert` cannot take is the device's fault too."""
        if not self._has(method):
            return None
        with calling(self._kind, f"{method}()"):
            return convert(getattr(self._device, method)(*arguments))


def _as_strict_json(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The journal's JSON has no NaN."""
    return json.loads(json.dumps(dict(settings), default=str, skipkeys=True), parse_constant=str)
