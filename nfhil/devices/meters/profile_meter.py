"""A meter that a profile describes. It triggers each reading, and leaves the instrument as it found it."""

import time
from contextlib import suppress
from typing import Any

from nfhil.devices.interfaces import Note
from nfhil.devices.links.link import Link, LinkLost, PassingFault, persisted, reopen
from nfhil.devices.meters.dialogue import (
    Dialogue,
    NoAnswer,
    Refusal,
    is_raised,
    parse_hertz,
    parse_reading,
    parse_status,
)
from nfhil.devices.meters.profile import MeterProfile, Setting, placeholders_in
from nfhil.devices.settings import in_hertz
from nfhil.errors import DeviceError, InputError

ATTEMPTS = 3
_POLL_S = 0.001
# The largest ratio of what is read back to what was set. Bandwidths may come in steps of 1, 3, 10.
_TOLERANCES = {"frequency_hz": 1.0001, "bandwidth_hz": 3.4}


def profile_meter(profile: MeterProfile, link: Link, values: dict[str, str], note: Note) -> "ProfileMeter":
    kind = CoherentProfileMeter if profile.reply.unit == "complex" else ProfileMeter
    return kind(profile, link, values, note)


class ProfileMeter:
    """`values` are what the profile's placeholders stand for. A set-up step that lacks one is left out."""

    def __init__(self, profile: MeterProfile, link: Link, values: dict[str, str], note: Note) -> None:
        self._profile, self._link, self._values, self._note = profile, link, values, note
        self._talk = Dialogue(profile, link, 3 * float(values.get("window_s", 0)))
        self._steps = [step for step in profile.setup if self._has_values_for(step.commands[1] or "")]
        for command in (*profile.trigger, profile.fetch):
            if not self._has_values_for(command):
                raise InputError(f"The meter's command '{command}' lacks a value.", "Give it under [meter].")
        self.has_own_slope = profile.reply.per_db is not None  # its user gave it, perhaps with the wrong sign
        self._identity: str | None = None
        self._found: dict[int, str] = {}  # each step's saved value
        self._confirmed: dict[str, float] = {}
        self._steps_begun = 0
        self._is_in_step = False  # every command so far has had its answer
        self._was_overloaded = False

    def identify(self) -> str:
        """Opens the link and sets the instrument up."""
        self._link.open()
        time.sleep(self._profile.link.open_wait_s)
        self._identity = self._first_answer()
        self._clear_errors()
        # All are saved before any is changed, since one setting often moves another.
        for number, step in enumerate(self._steps):
            if (save := step.commands[0]) and (value := self._saved_value(save, step)):
                self._found[number] = value
        self._set_up()
        self._is_in_step = True
        return self._identity

    def snapshot(self) -> dict[str, Any]:
        found = {
            self._filled(self._steps[number].commands[0] or ""): value
            for number, value in self._found.items()
        }
        sent = [self._filled(send) for step in self._steps if (send := step.commands[1])]
        return {"profile": self._profile.description, "found": found, "sent": sent} | self._confirmed

    def read_power(self) -> float:
        reading = self._read()
        return abs(reading) ** 2 if isinstance(reading, complex) else reading

    def is_overloaded(self) -> bool:
        return self._was_overloaded

    def close(self) -> None:
        try:
            if self._steps_begun:
                self._restore()
        finally:
            self._link.close()

    def _trigger_and_fetch(self) -> complex | float:
        profile, talk = self._profile, self._talk
        for command in profile.trigger:
            talk.send(self._filled(command))
        self._await_sweep()
        answer = talk.ask(self._filled(profile.fetch))
        if profile.overload is not None:
            self._was_overloaded = is_raised(talk.ask(profile.overload.send), profile.overload)
        # A trigger that was refused leaves the last sweep's data, which look as good as new.
        talk.require_no_error("; ".join([*profile.trigger, profile.fetch]))
        return parse_reading(answer, profile.reply)

    def _await_sweep(self) -> None:
        wait, deadline = self._profile.wait, time.perf_counter() + self._talk.patience_s
        while wait is not None:
            status = parse_status(self._talk.ask(wait.send))
            if status == 1 if wait.busy_bits is None else not status & wait.busy_bits:
                return
            if time.perf_counter() > deadline:
                raise PassingFault(
                    f"The meter's sweep did not end within {self._talk.patience_s:g} s.",
                    "Check its trigger source. A slow sweep needs a longer link.timeout_s in the profile.",
                )
            time.sleep(_POLL_S)

    def _read(self) -> complex | float:
        faults: list[PassingFault] = []
        while True:
            try:
                if not self._is_in_step:
                    self._get_in_step()
                    self._set_up()  # somebody may have touched its front panel
                self._is_in_step = False  # and so it stays, if Ctrl-C comes now
                reading, self._is_in_step = self._trigger_and_fetch(), True
                return reading
            except PassingFault as fault:
                self._note("fault", {"device": "meter", "cause": fault.cause})
                faults.append(fault)
                if len(faults) == ATTEMPTS:
                    raise DeviceError(persisted(faults[0], fault, ATTEMPTS), fault.remedy) from None

    def _first_answer(self) -> str:
        """Opening a port resets many a microcontroller, which hears nothing while it boots."""
        booted_s = time.perf_counter() + self._profile.link.boot_s
        while time.perf_counter() < booted_s:
            with suppress(NoAnswer):
                return self._talk.synchronise(None)
        return self._talk.synchronise(None)

    def _get_in_step(self) -> None:
        try:
            self._talk.synchronise(self._identity)
        except PassingFault:
            reopen(self._link, self._profile.link.boot_s)
            self._talk.synchronise(self._identity)
        self._clear_errors()

    def _clear_errors(self) -> None:
        with suppress(Refusal):
            self._talk.require_no_error("")

    def _saved_value(self, query: str, step: Setting) -> str | None:
        """None where there is nothing to restore, as when no trace was selected."""
        try:
            answer = self._talk.ask(self._filled(query))
            self._talk.require_no_error(query)
        except PassingFault as fault:
            if not step.may_fail or isinstance(fault, LinkLost):
                raise
            self._get_in_step()
            return None
        if step.saved_word is not None:
            answer = "".join(answer.split()[step.saved_word : step.saved_word + 1])
        return answer if answer.strip("\"' ") else None

    def _set_up(self) -> None:
        for number, step in enumerate(self._steps, 1):
            self._steps_begun = max(self._steps_begun, number)
            if (send := step.commands[1]) is not None:
                self._command(self._filled(send), step.may_fail)
        for step in self._steps:  # only now, since one setting often moves another
            if step.confirmed is not None and not step.may_fail:
                self._confirm(*step.confirmed)

    def _confirm(self, name: str, query: str) -> None:
        wanted, found = float(self._values[name]), parse_hertz(self._talk.ask(self._filled(query)))
        if found is None:  # it cannot tell
            return
        self._confirmed[name] = found
        if not wanted / _TOLERANCES[name] <= found <= wanted * _TOLERANCES[name]:
            remedy = f"Give a meter.{name} that it can do."
            if name == "frequency_hz":
                remedy = (
                    "Use an instrument or a mode that covers that frequency. Behind a converter, give the "
                    "frequency at the meter's input as meter.frequency_hz."
                )
            raise DeviceError(
                f"The meter was set to a {name.removesuffix('_hz')} of {in_hertz(wanted)}, and is at "
                f"{in_hertz(found)}.",
                remedy,
            )

    def _restore(self) -> None:
        """In reverse order. A step that fails does not keep the others from being taken back."""
        undoing = [
            (step, self._found.get(number, ""))
            for number, step in reversed(list(enumerate(self._steps[: self._steps_begun])))
            if step.commands[2] and (step.commands[0] is None or number in self._found)
        ]
        problems = []
        try:
            if not self._is_in_step:
                self._get_in_step()
            for step, saved in undoing:
                try:
                    self._undo(step, saved)
                except Refusal as refusal:
                    problems.append(refusal.cause)
        except PassingFault as fault:
            problems.append(fault.cause)
        if problems:
            commands = "; ".join(self._undo_in_words(step, saved) for step, saved in undoing)
            raise DeviceError(
                f"The meter was not left as it was found. {problems[0]}", f"To restore it: {commands}"
            )

    def _undo(self, step: Setting, saved: str) -> None:
        if not (step.choices and saved.isdigit()):
            self._command(self._undo_in_words(step, saved), step.may_fail)
            return
        # It takes words and answers numbers, and families differ in which number stands for which word.
        for word in sorted(step.choices, key=lambda choice: choice != step.to):
            self._command(f"{step.set} {word}", may_fail=True)
            if self._talk.ask(f"{step.set}?") == saved:
                return
        raise Refusal(f"{step.set}", f"none of {', '.join(step.choices)} makes it answer {saved} again")

    def _undo_in_words(self, step: Setting, saved: str) -> str:
        if step.choices and saved.isdigit():
            saved = f"{'|'.join(step.choices)} (the one for which it answers {saved})"
        return (step.commands[2] or "").format(**self._values, saved=saved)

    def _command(self, command: str, may_fail: bool) -> None:
        with suppress(*([Refusal] if may_fail else [])):
            self._talk.send(command)
            self._talk.require_no_error(command)

    def _has_values_for(self, command: str) -> bool:
        return all(name in self._values for name in placeholders_in(command))

    def _filled(self, command: str) -> str:
        return command.format(**self._values)


class CoherentProfileMeter(ProfileMeter):
    def read_complex(self) -> complex:
        return complex(self._read())
