"""The bench's [positioner] table."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from nfhil.devices.settings import DeviceSettings
from nfhil.errors import InputError
from nfhil.files.settings import Positive
from nfhil.model.geometry import Position

Axis = Literal["X", "Y", "Z", "A", "B", "C"]
_Ends = Annotated[list[float], Field(min_length=2, max_length=2)]


class PositionerSettings(DeviceSettings):
    table: ClassVar[str] = "positioner"
    portless: ClassVar[tuple[str, ...]] = ("manual",)

    profile: Literal["grbl", "manual"] | None = None
    angle_deg: _Ends | None = None  # it never moves beyond these
    range_m: _Ends | None = None
    angle_axis: Axis = "X"
    range_axis: Axis | None = None
    angle_sign: Literal[1, -1] = 1
    angle_at_zero_deg: float = 0.0
    units_per_deg: Positive = 1.0
    range_sign: Literal[1, -1] = 1
    range_at_zero_m: float | None = None
    units_per_m: Positive = 1000.0
    feed_rate: Positive | None = None  # units a minute; by default the controller's rapid rate
    home: bool = False  # before the first move
    settle_s: Annotated[float, Field(ge=0, le=600)] = 0.0
    reference_every_s: Positive = 600.0

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        for key in ("angle_deg", "range_m"):
            if (ends := getattr(self, key)) and ends[0] > ends[1]:
                raise ValueError(f"Give the lower end of 'positioner.{key}' first.")
        needed = ["angle_deg"] + ["range_m", "range_at_zero_m"] * (self.range_axis is not None)
        for key in needed if self.profile == "grbl" else ():
            if getattr(self, key) is None:
                raise ValueError(f"'positioner.{key}' is missing, and a motor is never moved without it.")
        if self.range_axis == self.angle_axis:
            raise ValueError("angle_axis and range_axis are the same.")
        if self.home and self.profile == "manual":
            raise ValueError("A manual positioner cannot home.")
        return self

    @property
    def moves_in_range(self) -> bool:
        return self.profile != "grbl" or self.range_axis is not None

    def require_reachable(self, place: Position) -> None:
        for key, value in (("angle_deg", place.angle_deg), ("range_m", place.range_m)):
            if (ends := getattr(self, key)) and not ends[0] - 1e-9 <= value <= ends[1] + 1e-9:
                raise InputError(
                    f"{value:g} is beyond positioner.{key}, which is {ends[0]:g} to {ends[1]:g}. Nothing "
                    f"was moved.",
                    "Keep every place within the limits.",
                )

    @property
    def corners(self) -> list[Position]:
        """The two ends of the limits."""
        return [
            Position(*ends) for ends in zip(self.angle_deg or [0, 0], self.range_m or [1, 1], strict=True)
        ]

    def axes_at(self, place: Position) -> dict[str, float]:
        """Machine coordinates."""
        axes: dict[str, float] = {
            self.angle_axis: (place.angle_deg - self.angle_at_zero_deg) * self.angle_sign * self.units_per_deg
        }
        if self.range_axis is not None:
            axes[self.range_axis] = (
                (place.range_m - (self.range_at_zero_m or 0)) * self.range_sign * self.units_per_m
            )
        return axes

    def place_at(self, axes: dict[str, float], fixed_range_m: float) -> Position:
        angle_deg = self.angle_at_zero_deg + axes[self.angle_axis] * self.angle_sign / self.units_per_deg
        if self.range_axis is None:
            return Position(angle_deg, fixed_range_m)
        return Position(
            angle_deg,
            (self.range_at_zero_m or 0) + axes[self.range_axis] * self.range_sign / self.units_per_m,
        )
