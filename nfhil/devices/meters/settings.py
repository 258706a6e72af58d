"""The bench's [meter] table."""

from typing import Annotated, ClassVar

from pydantic import Field

from nfhil.devices.settings import DeviceSettings


class MeterSettings(DeviceSettings):
    table: ClassVar[str] = "meter"

    settle_s: Annotated[float, Field(ge=0, le=60)] = 0.0
