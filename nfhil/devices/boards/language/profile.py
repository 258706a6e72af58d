"""A firmware profile: how phases become bytes. Data only; see docs/reference/profiles.md."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from nfhil import limits
from nfhil.devices.links.link import LinkSettings
from nfhil.errors import InputError
from nfhil.files.locate import shipped_or_user, user_path
from nfhil.files.settings import Count, Index, OneOrMany, Positive, Section, read_toml, validate
from nfhil.files.tables import read_state_columns

OPERATIONS = (
    "startup",
    "identify",
    "set_gains",
    "set",
    "latch",
    "read_back",
    "store",
    "select",
    "park",
    "check",
)

_Word = Annotated[int, Field(ge=0, lt=1 << 63)]
ByteOrder = Literal["big", "little"]
ChecksumName = Literal[
    "sum8", "sum8-negated", "xor8", "crc8", "crc16-ccitt", "crc16-xmodem", "crc16-modbus", "crc32"
]


class PhaseSettings(Section):
    bits: Annotated[int, Field(ge=1, le=limits.PHASE_BITS)] | None = None
    sign: Literal["delay", "advance"] = "delay"
    elements: Count | None = None
    most_elements: Count | None = None
    channel_of_element: list[Index] | None = None
    off: Annotated[int, Field(ge=0, le=0xFFFF)] | None = None
    park: Index | Literal["off", "scatter", "none"] | None = None


class FrameSettings(Section):
    binary: bool = False
    send: str | None = None
    reply: str | None = None
    join: Annotated[str, Field(min_length=1)] | None = None
    byte_order: ByteOrder = "big"
    length_bytes: Literal[1, 2, 4] = 1
    length_extra: Annotated[int, Field(ge=0, le=255)] = 0
    checksum: ChecksumName | None = None
    checksum_skip: Annotated[list[Index], Field(min_length=2, max_length=2)] = Field(default=[0, 0])


class FieldSettings(Section):
    bits: str = "state"
    format: Literal["decimal", "hex", "bytes", "block"] | None = None
    separator: str = ","
    bit_order: Literal["high-first", "low-first"] = "high-first"
    byte_order: ByteOrder = "big"
    packed: bool = False
    last_first: bool = False
    every: Count = 1
    scale: Positive = 1.0
    offset: float = 0.0


class Tables(Section):
    file: str | None = None
    by_state: dict[str, list[_Word]] = Field(default_factory=dict)
    by_gain: dict[str, list[_Word]] = Field(default_factory=dict)
    by_channel: dict[str, Annotated[list[_Word], Field(min_length=1)]] = Field(default_factory=dict)


class Command(Section):
    send: Annotated[str, Field(min_length=1)]
    reply: Annotated[list[str], OneOrMany] = Field(default_factory=list)
    error: Annotated[list[str], OneOrMany] = Field(default_factory=list)
    each: Count | None = None


Commands = Annotated[list[Command], OneOrMany]


class Profile(Section):
    version: Literal[1] = 1
    description: str = ""
    source: str = ""
    table_size: Annotated[int, Field(ge=0, le=65_536)] = 0
    link: LinkSettings = LinkSettings()
    phase: PhaseSettings = PhaseSettings()
    frame: FrameSettings = FrameSettings()
    fields: dict[str, FieldSettings] = Field(default_factory=dict)
    tables: Tables = Tables()
    set: Commands = Field(default_factory=list)
    startup: Commands = Field(default_factory=list)
    identify: Commands = Field(default_factory=list)
    set_gains: Commands = Field(default_factory=list)
    latch: Commands = Field(default_factory=list)
    read_back: Commands = Field(default_factory=list)
    store: Commands = Field(default_factory=list)
    select: Commands = Field(default_factory=list)
    park: Commands = Field(default_factory=list)
    check: Commands = Field(default_factory=list)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.set and (self.store or not self.select):
            raise ValueError("'set' is missing. A board that only recalls stored beams has [select] alone.")
        if self.set and len({bool(self.table_size), bool(self.store), bool(self.select)}) > 1:
            raise ValueError("A beam table needs all of table_size, [store] and [select].")
        if self.phase.park == "off" and self.phase.off is None:
            raise ValueError('phase.park = "off" needs phase.off.')
        for name in ("identify", "read_back"):
            commands = getattr(self, name)
            if commands and not any(command.reply for command in commands):
                raise ValueError(f"[{name}] needs a reply.")
        return self


def bad_profile(cause: str) -> InputError:
    return InputError(f"The profile cannot be used: {cause}.", "See `nfhil init --profile` for the syntax.")


def load_profile(name: str, base: Path) -> Profile:
    """A shipped profile or a user's, with its table file read in, so that it stands alone."""
    path = shipped_or_user(name, "firmware_profiles", "profile", base)
    content = read_toml(path)
    profile = validate(Profile, content, path)
    if profile.tables.file is None:
        return profile
    table_path = user_path(profile.tables.file, path.parent)
    columns: dict[str, Any] = {
        column: [int(value) for value in values]
        for column, values in read_state_columns(table_path).items()
        if all(value >= 0 and value == int(value) for value in values)
    }
    if not columns:
        raise InputError(
            f"{table_path} has no column of whole numbers.", "Add the words, in decimal or 0x hex."
        )
    tables = profile.tables.model_dump(exclude={"file"}) | {"by_state": columns | profile.tables.by_state}
    return validate(Profile, content | {"tables": tables}, path)
