"""Calling a device object that is not ours, or that wraps a vendor's library."""

import inspect
import json
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nfhil.devices.interfaces import Closes, Identifies, Snapshots
from nfhil.errors import DeviceError, InputError, NfhilError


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
    try:
        signature.bind(**arguments | dict(options))
    except TypeError as error:
        remedy = f"Check the bench's [{kind}]." if offered else "It is called with no arguments."
        raise InputError(f"Cannot make the {kind} {name}: {error}.", remedy) from None
    with calling(kind, f"{name}()"):
        return factory(**arguments | dict(options))


class Plugged:
    """What every kind of device may do."""

    def __init__(self, kind: str, device: Any, *methods: str) -> None:
        """It must have one of the `methods`."""
        if not any(callable(getattr(device, method, None)) for method in methods):
            raise InputError(
                f"The {kind} {device!r:.60} has no {methods[0]}() method.",
                "Add one: docs/devices.md has examples.",
            )
        self._kind, self._device = kind, device
        self.identity = type(device).__name__

    def open(self) -> None:
        if isinstance(self._device, Identifies):
            with calling(self._kind, "identify()"):
                self.identity = str(self._device.identify())

    def snapshot(self) -> dict[str, Any]:
        if not isinstance(self._device, Snapshots):
            return {}
        with calling(self._kind, "snapshot()"):
            text = json.dumps(dict(self._device.snapshot()), default=str, skipkeys=True)
        return json.loads(text, parse_constant=str)  # the journal is strict JSON, which has no NaN

    def close(self) -> None:
        if isinstance(self._device, Closes):
            with calling(self._kind, "close()"):
                self._device.close()
