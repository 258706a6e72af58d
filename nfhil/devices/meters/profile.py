"""A meter's profile: what to tell an instrument, and how to read it. See docs/reference/profiles.md."""

import re
import string
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from nfhil.devices.links.link import LinkSettings
from nfhil.errors import InputError
from nfhil.files.locate import nearest, shipped_or_user
from nfhil.files.settings import Count, Index, OneOrMany, Positive, Section, read_toml, validate

PLACEHOLDERS = ("frequency_hz", "bandwidth_hz", "bandwidth_khz", "window_s", "parameter", "saved")
CONFIRMED = ("frequency_hz", "bandwidth_hz")  # instruments clamp these without a word
_PRESET = re.compile(r"\*RST|SYST\w*:F?PRES|^reset\b", re.IGNORECASE)


def placeholders_in(text: str) -> list[str]:
    return [name for _, name, _, _ in string.Formatter().parse(text) if name is not None]


def _is_sendable(text: str) -> str:
    if not text.isascii() or not text.isprintable() or not text.strip():
        raise ValueError(f"{text!r} is not one line of ASCII.")
    if _PRESET.search(text):
        raise ValueError(
            f"{text!r} would preset the instrument, whose owner's settings could not be restored."
        )
    for _, name, form, conversion in string.Formatter().parse(text):
        if name is not None and (name not in PLACEHOLDERS or form or conversion):
            raise ValueError(f"{text!r} has an unknown placeholder. {nearest(name, PLACEHOLDERS)}".strip())
    return text


Command = Annotated[str, AfterValidator(_is_sendable)]


class Setting(Section):
    """One step of the set-up, and how to take it back. `set` and `to` are short for the other three."""

    set: Command | None = None
    to: Command | None = None
    send: Command | None = None
    save: Command | None = None
    undo: Command | None = None
    confirm: Command | None = None  # a query for the frequency or bandwidth that `send` has set
    saved_word: Index | None = None  # only this word of the answer to `save` is restored, counted from 0
    choices: list[Command] = Field(default_factory=list)  # the words that `set` takes, if it answers numbers
    may_fail: bool = False

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        is_long = bool(self.send or self.save or self.undo)
        if is_long == (self.set is not None) or (self.to and is_long):
            raise ValueError("A step has `set`, and perhaps `to`; or some of `send`, `save` and `undo`.")
        if ("saved" in placeholders_in(self.undo or "")) != (self.save is not None):
            raise ValueError("`save` needs {saved} in `undo`, and {saved} needs `save`.")
        if self.confirm and self.confirmed is None:
            raise ValueError("`confirm` is for a step that sends {frequency_hz} or {bandwidth_hz}.")
        if self.choices and self.set is None:
            raise ValueError("`choices` needs `set`.")
        return self

    @property
    def confirmed(self) -> tuple[str, str] | None:
        """The placeholder that is read back once all is set up, and the query for it."""
        save, send, _ = self.commands
        name = next((name for name in placeholders_in(send or "") if name in CONFIRMED), None)
        query = self.confirm or (save if self.to == f"{{{name}}}" else None)
        return (name, query) if name and query else None

    @property
    def commands(self) -> tuple[str | None, str | None, str | None]:
        """What saves the old value, what sets the new, and what restores the old."""
        if self.set is None:
            return self.save, self.send, self.undo
        return f"{self.set}?", self.to and f"{self.set} {self.to}", f"{self.set} {{saved}}"


class Status(Section):
    """A query whose answer is a number, or TRUE or FALSE."""

    send: Command
    bits: Count | None = None  # those that matter; by default, all


class Wait(Section):
    send: Command
    busy_bits: Count | None = None  # it is repeated while any of these is set; by default it must answer 1


class Reply(Section):
    unit: Literal["dbm", "db", "watts", "complex"]
    per_db: float | None = None  # for "db": the change in the number for each decibel; by default 1
    columns: Count | None = None  # numbers for each point; by default only its value
    first: Index = 0  # the column where the value starts
    points: Count | None = None  # only so many of the first are data
    replace: dict[str, str] = Field(default_factory=dict)

    @property
    def width(self) -> int:
        return 2 if self.unit == "complex" else 1

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.first + self.width > (self.columns or self.width):
            raise ValueError("The value does not fit in `columns`, starting at `first`, counted from 0.")
        if self.per_db is not None and (self.unit != "db" or not self.per_db):
            raise ValueError('`per_db` is for unit = "db", and cannot be 0.')
        return self


class Defaults(Section):
    bandwidth_hz: Positive | None = None
    window_s: Positive | None = None
    parameter: str = "S21"


class MeterProfile(Section):
    version: Literal[1] = 1
    description: str = ""
    source: str = ""
    line_end: Literal["\n", "\r", "\r\n"] = "\n"
    prompt: Annotated[str, Field(min_length=1)] | None = None  # a shell's; it ends every answer
    identify: Command
    errors: Status | None = None
    setup: list[Setting] = Field(default_factory=list)
    trigger: Annotated[list[Command], OneOrMany] = Field(default_factory=list)
    wait: Wait | None = None
    fetch: Command
    overload: Status | None = None
    reply: Reply
    defaults: Defaults = Defaults()
    link: LinkSettings = LinkSettings(timeout_s=5.0)


def load_meter_profile(name: str, base: Path) -> MeterProfile:
    path = shipped_or_user(name, "meter_profiles", "meter profile", base)
    return validate(
        MeterProfile, read_toml(path), path, "Correct it; `nfhil init --meter` writes an example."
    )


def command_values(profile: MeterProfile, given: dict[str, Any]) -> dict[str, str]:
    """What the placeholders stand for. Whole numbers are written whole, since a shell takes no exponent."""
    values = profile.defaults.model_dump() | {key: value for key, value in given.items() if value is not None}
    _require_applied(profile, values)
    if values["bandwidth_hz"] is not None:
        values["bandwidth_khz"] = values["bandwidth_hz"] / 1000
    return {
        name: f"{value:.15g}" if isinstance(value, float) else str(value)
        for name, value in values.items()
        if name in PLACEHOLDERS and value is not None
    }


def _require_applied(profile: MeterProfile, values: dict[str, Any]) -> None:
    commands = [*(step.commands[1] or "" for step in profile.setup), *profile.trigger, profile.fetch]
    used = {name.replace("_khz", "_hz") for command in commands for name in placeholders_in(command)}
    for name, default in profile.defaults:
        if values[name] != default and name not in used:
            raise InputError(
                f"meter.{name} would have no effect: no command of the meter's profile holds {{{name}}}.",
                "Remove it and set that on the instrument, or add a step to the profile.",
            )
