"""A board that a profile describes: sets beams, and recovers from a bounded number of faults."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.devices.boards.conversation import Conversation
from nfhil.devices.boards.driver import SCATTERED, SWITCHED_OFF, Latch, read_back_difference, scattered
from nfhil.devices.boards.faults import MayHaveReset, NoReply, ReadBackDiffers, WrongPhases
from nfhil.devices.boards.language.command_set import CommandSet
from nfhil.devices.boards.language.template import Values
from nfhil.devices.interfaces import Note, unrecorded
from nfhil.devices.links.link import Link, LinkLost, PassingFault, persisted, printable, reopen
from nfhil.errors import DeviceError

ATTEMPTS = 4
_BOOT_DELAY_S = 0.15  # a reply this much later than the quickest may have waited for a boot

Result = TypeVar("Result")


class ProfileBoard:
    can_lose_beam = True

    def __init__(self, commands: CommandSet, link: Link, note: Note = unrecorded) -> None:
        self.commands, self.identity = commands, ""
        self.faults, self.last_fault, self.quickest_s = 0, "", math.inf
        self._link, self._note = link, note
        self._settings = commands.profile.link
        self._talk = Conversation(
            commands,
            link,
            lambda kind, text: note("skipped", {"device": "board", "kind": kind, "text": text}),
        )
        self._table: OrderedDict[bytes, int] = OrderedDict()
        self._held: Values | None = None
        self._unrecovered: PassingFault | None = None

    @property
    def can_read_back(self) -> bool:
        return bool(self.commands.steps["read_back"])

    def open(self) -> None:
        self._link.open()
        time.sleep(self._settings.open_wait_s)
        self._talk.synchronise(self._settings.boot_s)
        self.identity = printable(self._retrying(self._talk.start))
        self._talk.inbox.log_lines.clear()

    def close(self) -> None:
        self._link.close()

    def snapshot(self) -> dict[str, Any]:
        return {"profile": self.commands.profile.description, "baud": self._settings.baud}

    def set_beam(self, beam: Beams, *, verify: bool = False) -> Latch:
        values = self.commands.values_of(beam)

        def attempt() -> Latch:
            self._rule_out_reset(self._talk.inbox.unasked(), is_answering=False)
            has_gains = self._held is not None and np.array_equal(self._held.gains, values.gains)
            self._held, sent_s = None, time.perf_counter()
            self._play(values, () if has_gains else ("set_gains",))
            if self._settings.settle_s:
                time.sleep(self._settings.settle_s)
            self._held, latch = values, Latch(sent_s, time.perf_counter())
            self.quickest_s = min(self.quickest_s, latch.acknowledged_s - sent_s)
            if verify:
                self._compare_read_back(values)
            self._review_log_lines(is_late=latch.acknowledged_s - sent_s > self.quickest_s + _BOOT_DELAY_S)
            return latch

        return self._retrying(attempt)

    def still_holds(self, beam: Beams, *, verify: bool = False) -> bool:
        """A board that is booting is mute, so one that answers has not just reset."""
        try:
            self._rule_out_reset(self._talk.inbox.unasked(), is_answering=False)
            asked_s = time.perf_counter()
            if verify and self.can_read_back:
                self._compare_read_back(self.commands.values_of(beam))
            else:
                self._perform("identify")
            self._review_log_lines(is_late=time.perf_counter() - asked_s > _BOOT_DELAY_S)
        except PassingFault as fault:
            self._record(fault)
        return self._unrecovered is None

    def self_test(self) -> bool:
        self._retrying(lambda: self._perform("check"))
        return bool(self.commands.steps["check"])

    def park(self) -> str:
        values, how = self._parked()
        if values is None and not self.commands.steps["park"]:
            return how
        try:
            self._park(values)
        except PassingFault:
            self._link.close()
            self._link.open()
            self._park(values)
        return how

    def _park(self, values: Values | None) -> None:
        self._held = None
        self._talk.synchronise(0)  # an interrupted command's reply may be on its way
        if values is not None:
            self._talk.perform(values, "set_gains", "set", "latch")
        self._perform("park")

    def _parked(self) -> tuple[Values | None, str]:
        """The states to leave, if any, and what parking then amounts to."""
        commands, phase = self.commands, self.commands.profile.phase
        has_commands = bool(commands.steps["park"])
        choice = phase.park
        if choice is None:
            choice = "none" if has_commands else "scatter" if phase.off is None else "off"
        if choice == "none":
            sent = "the profile's [park] commands were sent"
            return None, sent if has_commands else 'it keeps its last beam, since phase.park is "none"'
        then = ", and the profile's [park] commands were sent" if has_commands else ""
        if choice == "scatter":
            return commands.values_of(scattered(commands.array)), SCATTERED + then
        if choice == "off":
            return commands.blank(commands.array.shifter.off_code), SWITCHED_OFF + then
        caution = '. That is a full-power beam: set phase.park = "scatter" in the profile'
        return commands.blank(choice), f"every element is in state {choice}{then or caution}"

    def _perform(self, *operations: str) -> Values:
        return self._talk.perform(self.commands.blank(), *operations)

    def _play(self, values: Values, first: tuple[str, ...]) -> None:
        size = self.commands.profile.table_size
        if not size:
            self._talk.perform(values, *first, "set", "latch")
            return
        key = values.states.astype(np.uint16).tobytes() + values.gains.tobytes() + values.weights.tobytes()
        if key not in self._table:
            index = len(self._table) if len(self._table) < size else self._table.popitem(last=False)[1]
            values.index = self._table[key] = index
            self._talk.perform(values, "store")
        self._table.move_to_end(key)
        values.index = self._table[key]
        self._talk.perform(values, *first, "select", "latch")

    def _review_log_lines(self, *, is_late: bool) -> None:
        """Lines just before a prompt reply come from firmware that is running, so routine ones pass."""
        lines = self._talk.inbox.log_lines.copy()
        self._talk.inbox.log_lines.clear()
        self._rule_out_reset(lines, is_answering=not is_late)

    def _rule_out_reset(self, lines: list[bytes], *, is_answering: bool) -> None:
        """Raise unless these are mere log lines. If any is unexplained, the phases are read back."""
        chatter, held = self._talk.chatter, self._held
        unexplained = [line for line in lines if not (is_answering and chatter.is_routine(line))]
        if late_reply := next(filter(self._talk.inbox.is_reply, unexplained), None):
            raise MayHaveReset(late_reply, "so its replies are out of step")
        is_proven = False
        if unexplained and self.can_read_back and held is not None:
            try:
                self._compare_read_back(held)
            except PassingFault:
                raise MayHaveReset(unexplained[0], "and has lost its phases, so it has reset") from None
            is_proven = True
            lines = [*lines, *self._talk.inbox.log_lines]
            self._talk.inbox.log_lines.clear()
        for line in lines:
            is_banner, is_routine = chatter.is_banner(line), chatter.is_routine(line)
            if is_proven or is_answering or not is_banner:
                chatter.count_harmless(line)
            if is_banner or not (is_proven or is_answering or is_routine):
                raise MayHaveReset(line)
            chatter.skip("log line", line)

    def _compare_read_back(self, values: Values) -> None:
        steps = self.commands.steps["read_back"]
        if not steps:
            return
        # Through the same words, since a table may give two states one word.
        expected = self.commands.blank(-1)
        for reply in (step.replies[0] for step in steps if step.replies):
            reply.read(reply.render(values), expected)
        held = self._perform("read_back")
        if not np.array_equal(expected.gains, held.gains):
            raise ReadBackDiffers(
                f"The read-back differs in the gain of {(expected.gains != held.gains).sum()} channel(s).",
                "Check array.gain_steps_db and the profile's word layout.",
            )
        if difference := read_back_difference(expected.states, held.states):
            raise ReadBackDiffers(
                difference, "Check array.phase_bits and the profile's word layout, then the board's wiring."
            )

    def _retrying(self, action: Callable[[], Result]) -> Result:
        failures, cause = 0, self._unrecovered
        while True:
            is_recovering = self._unrecovered is not None
            try:
                if self._unrecovered is not None:
                    self._recover(self._unrecovered)
                    self._unrecovered, is_recovering = None, False
                return action()
            except PassingFault as fault:
                self._record(fault)
                failures, cause = failures + 1, cause if is_recovering else fault
                if failures == ATTEMPTS:
                    kind = WrongPhases if isinstance(fault, ReadBackDiffers) else DeviceError
                    raise kind(persisted(cause or fault, fault, ATTEMPTS), fault.remedy) from None

    def _record(self, fault: PassingFault) -> None:
        self.faults, self.last_fault = self.faults + 1, fault.cause
        self._unrecovered, self._held = fault, None
        self._note("fault", {"device": "board", "cause": fault.cause})

    def _recover(self, fault: PassingFault) -> None:
        """Any fault may have been a reset, so the board is started afresh."""
        self._table.clear()
        if isinstance(fault, LinkLost) or (isinstance(fault, NoReply) and self._link.reopen_after_timeout):
            reopen(self._link, self._settings.boot_s)
        time.sleep(self._settings.open_wait_s)
        self._talk.synchronise(self._settings.timeout_s)
        self._perform("startup")
