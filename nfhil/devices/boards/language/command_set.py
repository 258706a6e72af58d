"""A profile compiled for one array. The driver and the virtual board both work from it."""

from dataclasses import dataclass

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.devices.boards.driver import channel_map
from nfhil.devices.boards.language.framing import Framing
from nfhil.devices.boards.language.profile import OPERATIONS, Command, FieldSettings, Profile, bad_profile
from nfhil.devices.boards.language.template import BUILT_IN, Template, Values
from nfhil.devices.boards.language.words import Field, Variables
from nfhil.files.locate import nearest
from nfhil.model.types import Integers


@dataclass(frozen=True)
class Step:
    """One command, with the replies that mean success and those that mean failure."""

    send: Template
    replies: list[Template]
    errors: list[Template]


class CommandSet:
    def __init__(
        self, profile: Profile, array: FrontEnd, channel_of_element: list[int] | None = None
    ) -> None:
        self.profile, self.array = profile, array
        self.channels = array.shifters
        self._channel_of_element = channel_map(
            channel_of_element or profile.phase.channel_of_element, array.elements
        )
        self._fields = {"phases": FieldSettings(), "gains": FieldSettings(bits="gain"), **profile.fields}
        self._variables = self._gather_variables()
        self.steps = {
            name: [step for command in self._commands(name) for step in self._expand(command)]
            for name in OPERATIONS
        }
        has_blocks = any(field.format == "block" for field in self._fields.values())
        self.sending = Framing(profile.frame.send, profile.frame, has_blocks=has_blocks)
        self.replying = Framing(profile.frame.reply, profile.frame, has_blocks=has_blocks)
        self._check_operations()
        self.wire_bytes(self.blank())  # a body too long for its length field fails here, not at the bench

    def _commands(self, operation: str) -> list[Command]:
        """A bench that asks for no gain steps leaves the gains as the board has them."""
        is_unused = operation == "set_gains" and self.array.gain_steps is None
        return [] if is_unused else getattr(self.profile, operation)

    def _gather_variables(self) -> Variables:
        tables, phase, count = self.profile.tables, self.profile.phase, len(self.array.shifter.states)
        states = [*range(count), *([] if phase.off is None else [phase.off])]
        by_state = {"state": np.array(states)}
        for name, column in tables.by_state.items():
            if len(column) != len(states):
                raise bad_profile(f"the table '{name}' has {len(column)} entries for {len(states)} states")
            by_state[name] = np.array(column)
        channel = np.arange(self.channels)
        by_channel = {"channel": channel, "chain": channel // self.array.elements}
        by_channel |= {name: np.resize(column, self.channels) for name, column in tables.by_channel.items()}
        if isinstance(phase.park, int) and phase.park >= count:
            raise bad_profile(f"phase.park is {phase.park}, and there are only {count} states")
        amplitudes = np.ones(1) if self.array.gain_steps is None else abs(self.array.gain_steps)
        by_gain = {"gain": np.arange(len(amplitudes))}
        for name, column in tables.by_gain.items() if self.array.gain_steps is not None else ():
            if len(column) != len(amplitudes):
                raise bad_profile(
                    f"the table '{name}' has {len(column)} entries for {len(amplitudes)} gain codes"
                )
            by_gain[name] = np.array(column)
        lists = {
            "gains": by_gain,
            "channels": by_channel,
            "states": by_state,
        }  # a later name hides an earlier
        return Variables(lists, (count - 1).bit_length(), amplitudes)

    def _expand(self, command: Command) -> list[Step]:
        size = command.each or self.channels
        runs = (range(first, min(first + size, self.channels)) for first in range(0, self.channels, size))
        return [
            Step(
                self._template(command.send, channels),
                [self._template(text, channels) for text in command.reply],
                [self._template(text, channels) for text in command.error],
            )
            for channels in runs
        ]

    def _template(self, text: str, channels: range) -> Template:
        def field_named(name: str) -> Field:
            if name not in self._fields:
                hint = nearest(name, [*self._fields, *BUILT_IN])
                raise bad_profile(f"{{{name}}} is unknown. {hint}Define it under [fields.{name}]")
            field = Field(self._fields[name], self._variables, channels, self.profile.frame.binary)
            if field.format == "bytes" and not self.profile.frame.binary:
                raise bad_profile("raw bytes could end a text line: use format 'block', or frame.binary")
            return field

        return Template(text, self.profile.frame, self.array.chains, field_named)

    def _check_operations(self) -> None:
        for name in ("set", "store"):
            if self.steps[name] and not any(step.send.carries("states") for step in self.steps[name]):
                raise bad_profile(f"[{name}] sends no phases: put {{phases}} in it")
        for step in self.steps["set"] + self.steps["store"]:
            if (
                len(self.steps["set"]) == 1 == len(step.send.fields)
                and step.send.carries("states")
                and not step.send.fields[0].tells_states_apart
            ):
                raise bad_profile("many states get the same word, so check 'bits' against array.phase_bits")
        sends_gains = any(step.send.carries("gains") for step in self.steps["set_gains"] + self.steps["set"])
        if sends_gains and self.array.gain_steps is None:
            raise bad_profile("[set] sends gains, so the bench needs array.gain_steps_db")
        if not sends_gains and self.array.gain_steps is not None:
            raise bad_profile(
                "array.gain_steps_db is given, and nothing sends it: put {gains} in [set_gains]"
            )
        if self.steps["read_back"] and not any(r.fields for s in self.steps["read_back"] for r in s.replies):
            raise bad_profile("the reply of [read_back] holds no phases: put {phases} in it")
        for name in ("store", "select"):
            if self.steps[name] and not any(step.send.uses("index") for step in self.steps[name]):
                raise bad_profile(f"[{name}] needs {{index}}")
        if self.steps["store"] and self.carries_weights != any(
            s.send.uses("weights") for s in self.steps["store"]
        ):
            raise bad_profile("[set] and [store] must both carry {weights}, or neither")
        for step in (step for steps in self.steps.values() for step in steps):
            if step.send.uses("text") or step.send.uses("byte"):
                raise bad_profile("{text} and {byte} belong in replies only")
            if self.replying.needs_known_sizes and None in [t.size for t in step.replies + step.errors]:
                raise bad_profile("a binary reply of varying size needs {length} in frame.reply")
        if self.profile.frame.join and (self.profile.frame.binary or not self.profile.frame.join.isascii()):
            raise bad_profile("frame.join must be ASCII, and is for text protocols only")

    @property
    def carries_weights(self) -> bool:
        return any(step.send.uses("weights") for step in self.steps["set"])

    @property
    def query(self) -> list[Step]:
        """An exchange that changes nothing and gets an answer, if the profile has one."""
        exchanges = self.exchanges("read_back") + self.exchanges("identify")
        return next((steps for steps in exchanges if any(step.replies for step in steps)), [])

    def blank(self, state: int = 0) -> Values:
        """Every channel in that state, at full gain."""
        full_gain = 0 if self.array.gain_steps is None else abs(self.array.gain_steps).argmax()
        states, gains = np.full(self.channels, state), np.full(self.channels, full_gain)
        return Values(states, gains, np.ones(self.array.chains, complex))

    def values_of(self, beam: Beams) -> Values:
        """One beam, in the board's channel order. Idle chains get state 0 and weight 0."""
        values = self.blank()
        for chain, codes in enumerate(beam.codes[0]):
            values.states[chain * self.array.elements :][self._channel_of_element] = codes
        if beam.gains is not None:
            values.gains[self._channel_of_element] = beam.gains[0]
        values.weights = self.array.all_digital(beam)
        return values

    def codes_of(self, values: Values) -> Integers:
        """The states in element order, shape (K, N)."""
        return values.states.reshape(-1, self.array.elements)[:, self._channel_of_element]

    def gains_of(self, values: Values) -> Integers | None:
        """The gain codes in element order, shape (N,), if the array has gain steps."""
        return None if self.array.gain_steps is None else values.gains[self._channel_of_element]

    def exchanges(self, *operations: str) -> list[list[Step]]:
        """The operations' steps, grouped by write: all in one if the profile joins commands."""
        steps = [step for name in operations for step in self.steps[name]]
        return [steps] if self.profile.frame.join and steps else [[step] for step in steps]

    def frame(self, steps: list[Step], values: Values, sequence: int) -> bytes:
        body = (self.profile.frame.join or "").encode().join(step.send.render(values) for step in steps)
        return self.sending.wrap(body, sequence)

    def wire_bytes(self, values: Values) -> bytes:
        """All that is sent to set and latch one beam, with sequence numbers from 0."""
        exchanges = self.exchanges("set_gains", "set", "latch")
        return b"".join(self.frame(steps, values, number) for number, steps in enumerate(exchanges))
