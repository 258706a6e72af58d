"""Trying again, a bounded number of times, what a passing fault has spoilt."""

from collections.abc import Callable
from typing import TypeVar

from nfhil.devices.boards.driver import BoardDriver
from nfhil.devices.interfaces import InvalidReading, Note
from nfhil.errors import DeviceError

Value = TypeVar("Value")

_TRIES = 6


def note_retake(reason: InvalidReading, failures: int, note: Note) -> None:
    """Raises if `failures` in a row are too many."""
    note("retake", {"cause": str(reason)})
    if failures >= _TRIES:
        raise DeviceError(f"{reason} That spoilt {failures} tries in a row.", reason.remedy)


def retaking(action: Callable[[], Value], note: Note) -> Value:
    failures = 0
    while True:
        try:
            return action()
        except InvalidReading as reason:
            failures += 1
            note_retake(reason, failures, note)


def board_failed(board: BoardDriver, when: str = "during a reading") -> InvalidReading:
    return InvalidReading(
        f"The board may have lost its beam {when}. {board.last_fault}",
        "Check the board's power supply and cable; --verbose shows the bytes.",
    )
