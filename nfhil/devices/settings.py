"""The bench's tables for a board and a meter, and what every device's table shares."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from nfhil.files.settings import Count, Positive, Section

_Carrier = Annotated[float, Field(ge=1e3, le=1e13)]
_FOR_DRIVERS = ("lo_hz", "channels", "gain_db", "sample_rate_hz")


class DeviceSettings(Section):
    table: ClassVar[str]
    portless: ClassVar[tuple[str, ...]] = ()  # profiles that need no port

    profile: str | None = None
    driver: Annotated[str, Field(min_length=1)] | None = None
    port: Annotated[str, Field(min_length=1)] | None = None
    baud: Count | None = None
    visa_library: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)  # keyword arguments for a driver

    @model_validator(mode="after")
    def _has_one_way_to_speak(self) -> Self:
        if (self.profile is None) == (self.driver is None):
            raise ValueError(f"Give one of '{self.table}.profile' and '{self.table}.driver'.")
        if self.profile not in (None, *self.portless) and self.port is None:
            raise ValueError(f"'{self.table}.port' is missing.")
        if self.profile is not None and self.options:
            raise ValueError(f"'{self.table}.options' are for a driver, and a profile takes none.")
        return self


class BoardSettings(DeviceSettings):
    table: ClassVar[str] = "board"

    verify: Literal["never", "ends", "always"] = "ends"


class MeterSettings(DeviceSettings):
    table: ClassVar[str] = "meter"

    settle_s: Annotated[float, Field(ge=0, le=60)] = 0.0
    frequency_hz: _Carrier | None = None  # at its input, if a converter makes that differ from the array's
    bandwidth_hz: Positive | None = None
    window_s: Annotated[Positive, Field(le=100)] | None = None
    parameter: Annotated[str, Field(pattern=r"^\w{1,16}$")] | None = None
    lo_hz: _Carrier | None = None
    channels: Literal[1, 2] | None = None
    gain_db: float | None = None
    sample_rate_hz: Positive | None = None

    @model_validator(mode="after")
    def _suits_a_profile(self) -> Self:
        for key in _FOR_DRIVERS if self.profile is not None else ():
            if getattr(self, key) is not None:
                raise ValueError(f"'meter.{key}' is for a driver, such as \"pluto\", and not for a profile.")
        return self


def in_hertz(hertz: float) -> str:
    """With the prefix that an instrument's panel would show."""
    for size, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(hertz) >= size:
            return f"{hertz / size:.6g} {prefix}Hz"
    return f"{hertz:.6g} Hz"
