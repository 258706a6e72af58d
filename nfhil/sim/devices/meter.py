"""A virtual instrument that speaks a meter's profile. It holds a reading until it is triggered again."""

import math
import re
import string
import time
from collections.abc import Callable

import numpy as np

from nfhil.bench.simulation_settings import Habits
from nfhil.devices.meters.profile import MeterProfile, Setting
from nfhil.sim.air import Air
from nfhil.sim.channel import complex_noise
from nfhil.sim.devices.ports import Unplugged
from nfhil.sim.faults import Faults

IDENTITY = "nfhil,virtual meter,0,1"
_OWNERS_VALUE = "7"  # every setting starts with this, which no set-up chooses
_SAMPLES_AVERAGED = 100
_PATH_LOSS = 1e-4
INTERCEPT_DBM = 20  # a log detector's
_POINTS = 2
_NO_DATA = "+9.91E+37"


class VirtualMeter:
    def __init__(
        self, profile: MeterProfile, air: Air, faults: Faults, habits: Habits, rng: np.random.Generator
    ) -> None:
        self._profile, self._air, self._faults, self._habits, self._rng = profile, air, faults, habits, rng
        self._buffer, self._errors = b"", list[str]()
        self._changed: set[int] = set()  # the steps of the set-up that have not been taken back
        self._hertz: dict[str, float] = {}  # by the query for it, each frequency or bandwidth that was set
        self._words: dict[str | None, str] = {}  # of each setting with choices; its owner left it at the last
        self._field: complex | None = None
        self._next_field: complex | None = None
        self._sweep_end_s = 0.0

    @property
    def is_as_found(self) -> bool:
        chosen = [step for step in self._profile.setup if step.set in self._words]
        return not self._changed and all(self._words[step.set] == step.choices[-1] for step in chosen)

    def hear(self, data: bytes, say: Callable[[bytes], None]) -> None:
        if self._faults.strikes("meter-port-drop"):
            raise Unplugged
        *lines, self._buffer = re.split(rb"\r\n|\r|\n", self._buffer + data)
        for line in lines if not self._faults.holds("silent-meter") else ():
            command, prompt = line.decode("latin-1").strip(), self._profile.prompt
            answer = self._answer(command) if command else None
            if answer is not None and self._faults.strikes("meter-lost-reply"):
                continue
            if prompt is not None:
                say("\r\n".join([command, *filter(None, [answer]), prompt]).encode())
            elif answer is not None:
                say(f"{answer}\n".encode())

    def _answer(self, command: str) -> str | None:
        profile = self._profile
        if command == profile.identify:
            return IDENTITY
        if profile.errors and command == profile.errors.send:
            return self._errors.pop(0) if self._errors else '+0,"No error"'
        if profile.overload and command == profile.overload.send:
            return str((profile.overload.bits or 1) * self._faults.holds("clipping"))
        if profile.wait and command == profile.wait.send:
            return self._wait(profile.wait.busy_bits)
        if _matches(profile.fetch, command):
            if not profile.trigger:
                self._trigger()
            if not profile.trigger or not profile.wait:
                self._wait(None)
            return self._trace()
        if any(_matches(trigger, command) for trigger in profile.trigger):
            if _matches(profile.trigger[-1], command):
                self._trigger()
            return None
        return self._set_up(command)

    def _set_up(self, command: str) -> str | None:
        if command in self._hertz:
            return f"{self._hertz[command]:.0f}"
        for number, step in enumerate(self._profile.setup):
            save, send, undo = step.commands
            if step.choices and re.split("[ ?]", command)[0] == step.set:
                return self._choose(step, command.partition(" ")[2])
            if save and _matches(save, command):
                return " ".join([_OWNERS_VALUE] * (1 + (step.saved_word or 0)))
            if undo and _matches(undo.replace("{saved}", _OWNERS_VALUE), command):
                self._changed.discard(number)
                self._hertz.clear()
                return None
            if send and (found := _matches(send, command)):
                self._tune(step, found)
                self._changed |= {number} if undo else set()
                return None
        self._errors.append('-113,"Undefined header"')
        return f"{command.split()[0]}?" if self._profile.prompt else None

    def _choose(self, step: Setting, word: str) -> str | None:
        """As an NRP-Z does, it takes only words, and answers with numbers from 1."""
        if not word:
            return str(1 + step.choices.index(self._words.get(step.set, step.choices[-1])))
        if word in step.choices:
            self._words[step.set] = word
        else:
            self._errors.append('-224,"Illegal parameter value"')
        return None

    def _tune(self, step: Setting, command: re.Match[str]) -> None:
        """A frequency outside its band is clamped, with no error."""
        if step.confirmed is not None:
            name, query = step.confirmed
            band_hz = self._habits.meter_band_hz if name == "frequency_hz" else None
            self._hertz[query] = float(np.clip(float(command[name]), *(band_hz or (0, math.inf))))

    def _trigger(self) -> None:
        air, now = self._air, time.perf_counter()
        # A sweep disturbs whatever the profile saves without setting it.
        self._changed |= {
            n for n, step in enumerate(self._profile.setup) if step.commands[2] and not step.commands[1]
        }
        field = air.fields(np.array([now]))[0, 0] * self._faults.signal_level(now)
        field += complex_noise(self._rng, 1, air.channel.noise_power / _SAMPLES_AVERAGED)[0]
        if self._faults.holds("stale-meter"):
            self._field = self._next_field
        self._next_field, self._sweep_end_s = (
            complex(field) * math.sqrt(_PATH_LOSS),
            now + self._habits.reading_s,
        )
        air.note_served(np.array([now]), np.array([abs(self._next_field) ** 2]))

    def _wait(self, busy_bits: int | None) -> str:
        left_s = self._sweep_end_s - time.perf_counter()
        if busy_bits is not None and left_s > 0:
            return str(busy_bits)
        time.sleep(max(left_s, 0))
        if not self._faults.holds("stale-meter") or self._field is None:
            self._field = self._next_field
        return "+1" if busy_bits is None else "0"

    def _trace(self) -> str:
        reply, field = self._profile.reply, self._field
        if field is None or self._faults.strikes("meter-no-data") or self._faults.holds("nan"):
            values = [_NO_DATA] * reply.width
        else:
            milliwatts = max(abs(field) ** 2, 1e-30)
            by_unit = {
                "complex": [field.real, field.imag],
                "dbm": [10 * math.log10(milliwatts)],
                "db": [(10 * math.log10(milliwatts) - INTERCEPT_DBM) * (reply.per_db or 1)],
                "watts": [milliwatts / 1000],
            }
            values = [f"{value:+.9E}" for value in by_unit[reply.unit]]
        if self._habits.decimal_comma:
            values = [value.replace(".", ",") for value in values]
        row = ["0"] * (reply.columns or reply.width)
        row[reply.first : reply.first + reply.width] = values
        return "\r\n".join([" ".join(row)] * _POINTS) if self._profile.prompt else ",".join(row * _POINTS)


def _matches(template: str, command: str) -> re.Match[str] | None:
    """The first of each placeholder is a group of that name."""
    pattern, names = "", set()
    for literal, name, _, _ in string.Formatter().parse(template):
        pattern += re.escape(literal)
        if name is not None:
            pattern += "[^ ]+" if name in names else f"(?P<{name}>[^ ]+)"
            names.add(name)
    return re.fullmatch(pattern, command)
