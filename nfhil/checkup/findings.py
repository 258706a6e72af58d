"""What each step of a check found."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from nfhil.engine.ledger import Ledger
from nfhil.errors import DeviceError, SignalError

Status = Literal["ok", "warning", "failed", "skipped"]


@dataclass(frozen=True)
class Finding:
    step: str
    status: Status
    detail: str
    remedy: str = ""


class Findings:
    def __init__(self, steps: Sequence[str], ledger: Ledger) -> None:
        self.ledger = ledger
        self._steps, self._step = steps, steps[0]
        self._found: dict[str, Finding] = {}
        self._events: list[tuple[str, dict[str, Any]]] = []

    def note(self, kind: str, fields: dict[str, Any]) -> None:
        """In place of a journal."""
        self._events.append((kind, fields))
        self.ledger.note(kind, fields)

    def noted(self, wanted: str) -> list[dict[str, Any]]:
        return [fields for kind, fields in self._events if kind == wanted]

    @contextmanager
    def starting_at(self, step: str) -> Iterator[None]:
        """An error in the block fails the step that was under way."""
        self._step = step
        try:
            yield
        except (DeviceError, SignalError) as error:
            self.add(error.cause, "failed", error.remedy)

    def blame(self, step: str) -> None:
        """For an error that is about to be raised, and that belongs to a later step."""
        self._step = step

    def add(self, detail: str, status: Status = "ok", remedy: str = "") -> None:
        """Record the current step, and go on to the next."""
        self._found[self._step] = Finding(self._step, status, detail, remedy)
        self._step = self._steps[(self._steps.index(self._step) + 1) % len(self._steps)]

    @property
    def has_failed(self) -> bool:
        return any(finding.status == "failed" for finding in self._found.values())

    def in_order(self) -> list[Finding]:
        return [
            self._found.get(step, Finding(step, "skipped", "It needs a step that failed."))
            for step in self._steps
        ]
