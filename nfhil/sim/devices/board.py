"""The virtual board: firmware that obeys a profile, behind a port that misbehaves when told to."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from nfhil.bench.simulation_settings import Habits
from nfhil.devices.boards.faults import Garbled
from nfhil.devices.boards.language.command_set import CommandSet, Step
from nfhil.devices.boards.language.template import Values
from nfhil.devices.links.link import USB_PACKET_BYTES
from nfhil.model.types import Complexes, Integers
from nfhil.sim.devices.ports import Unplugged
from nfhil.sim.faults import Faults

Show = Callable[[Integers, Complexes | None, Integers | None], None]  # codes, digital weights and gain codes

IDENTITY = b"nfhil virtual board"
_BOOT_S = 0.25
_STALLED_FRAME_S = 0.25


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
            stored = self._table[self._incoming.index].copy()
            has_own_gains = bool(self._commands.steps["set_gains"])
            self._incoming = replace(stored, gains=self._incoming.gains) if has_own_gains else stored
        if operation == "latch" or (operation in ("set", "select") and not self._commands.steps["latch"]):
            self._latch()

    def _latch(self) -> None:
        self.held = self._incoming.copy()
        self._apply(self.held)

    def _reply(self, step: Step) -> bytes | None:
        if self._complaint and step.errors:
            complaint, self._complaint = self._complaint, b""
            return self._refusal(step, complaint)
        shown = replace(self.held, index=self._incoming.index, text=IDENTITY)
        return step.replies[0].render(shown) if step.replies else None

    def _refusal(self, step: Step, reason: bytes) -> bytes | None:
        if step.errors:
            return step.errors[0].render(replace(self.held, text=b" " + reason))
        if not step.replies:
            self._complaint = reason  # as in SCPI's error queue, a later command reports it
        return None


class VirtualBoard:
    def __init__(
        self, commands: CommandSet, show: Show, faults: Faults, habits: Habits, *, applies_weights: bool
    ) -> None:
        self._commands, self._show, self._faults = commands, show, faults
        self._habits, self._applies_weights = habits, applies_weights
        self._log_credit = 0.0
        self._firmware = Firmware(commands, self._apply, lambda: faults.strikes("error-reply"))
        self._known = [step.send for _, step in self._firmware.steps]
        self._banner = (commands.profile.link.banner or "virtual board ready").encode() + b"\r\n"
        self._buffer = bytearray()
        self._heard_s = 0.0
        self._booted_s = math.inf

    def hear(self, data: bytes, say: Callable[[bytes], None]) -> None:
        now = time.perf_counter()
        self._misbehave(now, say)
        if self._booted_s < math.inf or self._faults.holds("silent-board") or not data:
            return
        if self._commands.profile.frame.binary and now > self._heard_s + _STALLED_FRAME_S:
            self._buffer.clear()
        self._heard_s = now
        self._buffer += data
        if self._habits.holds_full_packets and len(self._buffer) % USB_PACKET_BYTES == 0:
            return
        while self._buffer:
            try:
                frame = self._commands.sending.take(self._buffer, self._known)
            except Garbled:
                continue
            if frame is None:
                return
            if self._habits.echo:
                say(self._commands.sending.wrap(frame.body, frame.sequence or 0))
            if (reply := self._firmware.answer(frame.body)) is not None:
                self._log(say)
                self._send(self._commands.replying.wrap(reply, frame.sequence or 0), say)
            if self._habits.prompt:
                say(self._habits.prompt.encode())

    def _log(self, say: Callable[[bytes], None]) -> None:
        self._log_credit += self._habits.log_share
        if self._habits.log_line and self._log_credit >= 1:
            self._log_credit -= 1
            say(self._habits.log_line.encode() + b"\r\n")

    def _misbehave(self, now: float, say: Callable[[bytes], None]) -> None:
        if self._faults.strikes("port-drop"):
            self._buffer.clear()
            raise Unplugged
        if self._faults.strikes("reset"):
            self._buffer.clear()
            self._firmware.reset()
            self._booted_s = now + _BOOT_S
        if now > self._booted_s or self._faults.strikes("banner"):
            self._booted_s = math.inf
            say(self._banner)

    def _send(self, reply: bytes, say: Callable[[bytes], None]) -> None:
        if self._faults.strikes("lost-reply"):
            return
        if self._faults.strikes("late-reply"):
            time.sleep(1.3 * self._commands.profile.link.timeout_s)
        if self._faults.strikes("garbled-reply"):
            reply = bytes([reply[0] ^ 0x15]) + reply[1:]
        if self._faults.strikes("partial-reply"):
            reply = reply[: len(reply) // 2]
        say(reply)

    def _apply(self, values: Values) -> None:
        if self._faults.holds("stuck-bit"):
            values.states[::3] &= ~1
        if not self._faults.holds("frozen-beam"):
            commands, weights = self._commands, values.weights if self._applies_weights else None
            self._show(commands.codes_of(values), weights, commands.gains_of(values))
        self._faults.count_beam()
