"""The bench's [meter] table."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from nfhil.devices.settings import DeviceSettings
from nfhil.files.settings import Positive

_Carrier = Annotated[float, Field(ge=1e3, le=1e13)]
_FOR_DRIVERS = ("lo_hz", "channels", "gain_db", "sample_rate_hz")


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
