"""What the bench's tables for a board, a meter and a positioner share: where it is, and what speaks to it."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from nfhil.files.settings import Count, Section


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
