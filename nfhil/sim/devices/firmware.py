"""A board's firmware, as its profile describes it: commands in, replies out."""

from collections.abc import Callable

from nfhil.devices.boards.language.command_set import CommandSet, Step
from nfhil.devices.boards.language.template import Values

IDENTITY = b"nfhil virtual board"


class Firmware:
    def __init__(
        self, commands: CommandSet, apply: Callable[[Values], None], is_busy: Callable[[], bool]
    ) -> None:
        self._commands, self._apply, self._is_busy = commands, apply, is_busy
        self.steps = [(name, step) for name, steps in commands.steps.items() for step in steps]
        self.held = commands.blank()
        self._incoming = commands.blank()
        self._table: dict[int, Values] = {}
        self._next = 0
        self._complaint = b""
        self._can_complain = any(step.replies for step in commands.steps["set"])

    def reset(self) -> None:
        self._table.clear()
        self._incoming = self._commands.blank()
        self._latch()

    def answer(self, body: bytes) -> bytes | None:
        """The reply to one frame's body, which may join several commands."""
        replies = [self._obey(piece) for piece in self._commands.sending.split(body)]
        join = (self._commands.profile.frame.join or "").encode()
        return join.join(reply for reply in replies if reply is not None) if any(replies) else None

    def _obey(self, command: bytes) -> bytes | None:
        # From the step after the last, since commands with no address differ only in their order.
        for place in [*range(self._next, len(self.steps)), *range(self._next)]:
            name, step = self.steps[place]
            values = self._incoming.copy()
            try:
                step.send.read(command, values)
            except ValueError:
                continue
            steps = self._commands.steps[name]
            self._next = place + 1 - (len(steps) if step is steps[-1] else 0)
            if name in ("set", "store", "select") and self._can_complain and self._is_busy():
                return self._refusal(step, b"busy")
            if step.send.uses("index") and not self._has_slot(name, values.index):
                return self._refusal(step, b"no such beam")
            self._incoming = values
            self._act(name, step)
            return self._reply(step)
        return self._refusal(self._commands.steps["set"][0], b"bad command")

    def _has_slot(self, operation: str, index: int) -> bool:
        return index in self._table if operation == "select" else index < self._commands.profile.table_size

    def _act(self, operation: str, step: Step) -> None:
        steps = self._commands.steps[operation]
        carrying = [
            each for each in steps if each.send.fields or each.send.uses("weights") or each.send.uses("index")
        ]
        if step is not (carrying or steps)[-1]:
            return
        if operation == "store":
            self._table[self._incoming.index] = self._incoming.copy()
        elif operation == "select":
            self._incoming = self._table[self._incoming.index].copy()
        if operation == "latch" or (operation in ("set", "select") and not self._commands.steps["latch"]):
            self._latch()

    def _latch(self) -> None:
        self.held = self._incoming.copy()
        self._apply(self.held)

    def _reply(self, step: Step) -> bytes | None:
        if self._complaint and step.errors:
            complaint, self._complaint = self._complaint, b""
            return self._refusal(step, complaint)
        shown = Values(self.held.states, self.held.weights, self._incoming.index, IDENTITY)
        return step.replies[0].render(shown) if step.replies else None

    def _refusal(self, step: Step, reason: bytes) -> bytes | None:
        if step.errors:
            return step.errors[0].render(Values(self.held.states, self.held.weights, text=b" " + reason))
        if not step.replies:
            self._complaint = reason  # as in SCPI's error queue, a later command reports it
        return None
