"""Commands out and replies in, over one link. No retries here: a fault is raised at once."""

import time
from collections.abc import Callable
from contextlib import suppress

from nfhil.devices.boards.faults import Garbled, NoReply, Refused
from nfhil.devices.boards.inbox import QUIET_S, Chatter, Inbox, looks_like_log
from nfhil.devices.boards.language.command_set import CommandSet, Step
from nfhil.devices.boards.language.template import Values
from nfhil.devices.links.link import USB_PACKET_BYTES, Link, logged


class Conversation:
    """`note(kind, text)` is told of each habit of the firmware that is worked round."""

    def __init__(self, commands: CommandSet, link: Link, note: Callable[[str, str], None]) -> None:
        self._commands, self._link, self._note = commands, link, note
        self._settings = commands.profile.link
        self.chatter = Chatter(self._settings.banner, note)
        self.inbox = Inbox(commands, link, self.chatter)
        self._sequence = -1
        self._holds_full_packets = False

    def perform(self, values: Values, *operations: str) -> Values:
        """Run the operations, and return what their replies held. States not reported are -1."""
        answer = self._commands.blank(-1)
        for steps in self._commands.exchanges(*operations):
            self._exchange(steps, values, answer)
        return answer

    def start(self) -> bytes:
        """Send the start-up commands, and return the board's identity."""
        self.inbox.identity = None
        blank, steps = self._commands.blank(), self._commands.steps["identify"]
        identity = self.perform(blank, "startup", "identify").text
        if self._commands.profile.frame.binary or not any(r.takes_any_text for s in steps for r in s.replies):
            return identity
        # Any line passes for the answer. If several come, it is the one that comes each time.
        lines = [identity, *self.inbox.drain(QUIET_S)]
        if len(lines) > 1:
            again = [self.perform(blank, "identify").text, *self.inbox.drain(QUIET_S)]
            lines = [line for line in lines if line in again] or lines
        self.inbox.identity = identity = min(reversed(lines), key=looks_like_log)
        return identity

    def synchronise(self, patience_s: float) -> None:
        """Discard late replies and banners, so that the next reply belongs to the next command.

        A board answers in order, so the reply to a fresh query marks the end of the old ones.
        """
        query, deadline = self._commands.query, time.perf_counter() + patience_s
        while query:
            self.inbox.drain(QUIET_S)
            try:
                self._ask_past_old_replies(query)
                break
            except (NoReply, Garbled):
                if time.perf_counter() >= deadline:
                    raise
        # Where any text passes for an identity, only a long silence shows that nothing more is coming.
        is_certain = query and (self._commands.steps["read_back"] or self._commands.replying.numbered)
        ever_answers = any(step.replies for step in self._commands.steps["set"])
        self.inbox.drain(QUIET_S if is_certain or not ever_answers else self._settings.timeout_s / 2)
        self.inbox.log_lines.clear()

    def _ask_past_old_replies(self, query: list[Step]) -> None:
        answering, blank = [step for step in query if step.replies], self._commands.blank()
        deadline = time.perf_counter() + self._settings.timeout_s + self._send(query, blank)
        complaint: Garbled | None = None
        while complaint is None or time.perf_counter() < deadline:
            try:
                return self.inbox.await_reply(
                    answering, self._sequence, deadline - time.perf_counter(), blank
                )
            except (Garbled, Refused) as fault:
                complaint = complaint or Garbled(fault.cause)
            except NoReply:
                if complaint is None:
                    raise
        raise complaint

    def _exchange(self, steps: list[Step], values: Values, answer: Values) -> None:
        wire_s = self._send(steps, values)
        answering, sequence = [step for step in steps if step.replies], self._sequence
        if not answering:
            time.sleep(wire_s)  # nothing says when the board has acted, so wait until the bytes have arrived
            return
        patience_s = self._settings.timeout_s + wire_s
        # Some USB firmware holds a command that fills its last packet, until more arrives.
        may_be_held = len(self.inbox.last_sent) % USB_PACKET_BYTES == 0 and self._can_nudge
        if not (may_be_held and self._holds_full_packets):
            try:
                self.inbox.await_reply(answering, sequence, patience_s, answer)
                return
            except NoReply:
                if not may_be_held:
                    raise
        size, nudge = len(self.inbox.last_sent), self._nudge()
        self.inbox.await_reply(answering, sequence, patience_s, answer)
        if not self._holds_full_packets:
            self._note("held command", f"a command of {size} bytes is answered only once more is sent")
        self._holds_full_packets = True
        if nudge:
            self.inbox.await_reply(nudge, self._sequence, patience_s, self._commands.blank())
        else:
            with suppress(Garbled):
                self.inbox.drain(QUIET_S)  # it may complain of the empty command

    @property
    def _can_nudge(self) -> bool:
        sending = self._commands.sending
        return bool(self._commands.query or sending.line_end or sending.start)

    def _nudge(self) -> list[Step]:
        """Send something harmless, and return the steps whose reply is then due."""
        queries = self._commands.exchanges("identify") or [self._commands.query]
        if queries[0]:
            self._send(queries[0], self._commands.blank())
        else:
            self._link.write(self._commands.sending.line_end or b"\0")
        return [step for step in queries[0] if step.replies]

    def _send(self, steps: list[Step], values: Values) -> float:
        """Write one frame, and return how long it takes on the wire."""
        self._sequence = (self._sequence + 1) % 256
        frame = self.inbox.last_sent = self._commands.frame(steps, values, self._sequence)
        self.chatter.expect_echo(logged(frame, ">", binary=self._commands.profile.frame.binary))
        size = self._settings.chunk_bytes or len(frame)
        for first in range(0, len(frame), size):
            if first:
                time.sleep(size * self._settings.seconds_per_byte + self._settings.chunk_pause_s)
            self._link.write(frame[first : first + size])
        return min(size, len(frame)) * self._settings.seconds_per_byte
