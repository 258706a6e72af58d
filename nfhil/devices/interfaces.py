"""What nfhil asks of each kind of device. docs/devices.md is the guide to writing one."""

from collections.abc import Callable
from typing import Any

Note = Callable[[str, dict[str, Any]], None]  # takes an event's kind and fields, for the journal


def unrecorded(kind: str, fields: dict[str, Any]) -> None:
    """The note of work that has no journal. A fault that persists is still raised."""
