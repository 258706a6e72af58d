"""The virtual board: frames the bytes that a driver sends, and misbehaves when told to."""

import math
import time
from collections.abc import Callable

from nfhil.bench.simulation_settings import Habits
from nfhil.devices.boards.faults import Garbled
from nfhil.devices.boards.language.command_set import CommandSet
from nfhil.devices.boards.language.template import Values
from nfhil.devices.links.settings import USB_PACKET_BYTES
from nfhil.sim.air import Air
from nfhil.sim.devices.firmware import Firmware
from nfhil.sim.devices.ports import Unplugged
from nfhil.sim.faults import Faults

_BOOT_S = 0.25
_STALLED_FRAME_S = 0.25


class VirtualBoard:
    def __init__(
        self, commands: CommandSet, air: Air, faults: Faults, habits: Habits, *, applies_weights: bool
    ) -> None:
        self._commands, self._air, self._faults = commands, air, faults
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
            self._air.change(
                self._commands.codes_of(values), values.weights if self._applies_weights else None
            )
        self._faults.count_beam()
