"""The journal: one JSON object a line, only ever appended to."""

import json
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nfhil.errors import InputError
from nfhil.files.atomic import unwritable

Event = dict[str, Any]


MALFORMED = (KeyError, IndexError, TypeError, ValueError, OverflowError)  # what a damaged event may raise
_MOST_WAITING = 100


class Journal:
    """Each line goes straight to the system, so a kill loses none; `sync` also guards against power loss.

    The devices are opened before the run's folder is made, so the first events wait for `open`.
    """

    def __init__(self) -> None:
        self.path: Path | None = None
        self._waiting: list[tuple[str, dict[str, Any]]] = []

    def open(self, path: Path, kind: str, fields: dict[str, Any]) -> None:
        """Append this event, and then those that have waited."""
        try:
            whole = sum(size for _, size in _lines(path)) if path.exists() else 0
            self._file = path.open("ab", buffering=0)
            self._file.truncate(whole)  # all that goes is the torn end of a line, which nothing acted on
        except OSError as error:
            raise unwritable(path, error) from None
        self.path = path
        for event in [(kind, fields), *self._waiting]:
            self.write(*event)

    def events(self) -> Iterator[Event]:
        return read_events(self.path) if self.path else iter(())

    def write(self, kind: str, fields: dict[str, Any]) -> None:
        if self.path is None:
            self._waiting = [*self._waiting, (kind, fields)][:_MOST_WAITING]
            return
        event = {"event": kind, "time": round(time.time(), 6), **fields}
        line = (json.dumps(event, separators=(",", ":"), allow_nan=False) + "\n").encode()
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:
            raise unwritable(self.path, error) from None

    def sync(self) -> None:
        if self.path is None:
            return
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            raise unwritable(self.path, error) from None

    def close(self) -> None:
        self._file.close()


def read_events(path: Path, size: int | None = None) -> Iterator[Event]:
    """Every whole line, within the first `size` bytes. A killed run may have left half of its last one."""
    try:
        if path.exists():
            left = math.inf if size is None else size
            for event, length in _lines(path):
                if (left := left - length) < 0:
                    return
                if event:
                    yield event
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", "Check its permissions.") from None


def damaged(path: Path | None, where: str) -> InputError:
    return InputError(
        f"{path} is damaged at {where}.", "Keep a copy, then delete that line and all after it."
    )


def _lines(path: Path) -> Iterator[tuple[Event, int]]:
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                return
            if line.isspace():
                yield {}, len(line)
                continue
            try:
                event = json.loads(line)
            except (ValueError, RecursionError):
                event = None
            if not isinstance(event, dict) or not isinstance(event.get("event"), str):
                raise damaged(path, f"line {number}")
            yield event, len(line)
