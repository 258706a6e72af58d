"""The bench's [positioner] table."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from nfhil.devices.settings import DeviceSettings
from nfhil.errors import InputError
from nfhil.files.settings import Positive
from nfhil.model.geometry import Position
from nfhil.model.grid import Region

Axis = Literal["X", "Y", "Z", "A", "B", "C"]
_Ends = Annotated[list[float], Field(min_length=2, max_length=2)]
_COORDINATES = ("angle_deg", "range_m", "elevation_deg")


class Scale(NamedTuple):
    axis: str
    at_zero: float  # degrees or metres
    units: float  # for each degree or metre, with their sign


class PositionerSettings(DeviceSettings):
    table: ClassVar[str] = "positioner"
    portless: ClassVar[tuple[str, ...]] = ("manual",)

    profile: Literal["grbl", "manual"] | None = None
    angle_deg: _Ends | None = None  # it never moves beyond these
    range_m: _Ends | None = None
    elevation_deg: _Ends | None = None
    angle_axis: Axis = "X"
    range_axis: Axis | None = None
    elevation_axis: Axis | None = None
    angle_sign: Literal[1, -1] = 1
    angle_at_zero_deg: float = 0.0
    units_per_deg: Positive = 1.0
    range_sign: Literal[1, -1] = 1
    range_at_zero_m: float | None = None
    units_per_m: Positive = 1000.0
    elevation_sign: Literal[1, -1] = 1
    elevation_at_zero_deg: float = 0.0
    elevation_units_per_deg: Positive | None = None  # by default as for the angle
    feed_rate: Positive | None = None  # units a minute; by default the controller's rapid rate
    home: bool = False  # before the first move
    settle_s: Annotated[float, Field(ge=0, le=600)] = 0.0
    reference_every_s: Positive = 600.0

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        for key in _COORDINATES:
            if (ends := getattr(self, key)) and ends[0] > ends[1]:
                raise ValueError(f"Give the lower end of 'positioner.{key}' first.")
        needed = ["angle_deg"] + ["range_m", "range_at_zero_m"] * (self.range_axis is not None)
        needed += ["elevation_deg"] * (self.elevation_axis is not None)
        for key in needed if self.profile == "grbl" else ():
            if getattr(self, key) is None:
                raise ValueError(f"'positioner.{key}' is missing, and a motor is never moved without it.")
        for first, second in itertools.combinations(("angle_axis", "range_axis", "elevation_axis"), 2):
            if getattr(self, first) == getattr(self, second) is not None:
                raise ValueError(f"{first} and {second} are the same.")
        if self.home and self.profile == "manual":
            raise ValueError("A manual positioner cannot home.")
        return self

    @property
    def moves_in_range(self) -> bool:
        return self.profile != "grbl" or self.range_axis is not None

    @property
    def moves_in_elevation(self) -> bool:
        return self.profile != "grbl" or self.elevation_axis is not None

    def within(self, region: Region) -> Region:
        """The region cut to the limits. Where the two do not meet, the limit that is nearest to it."""
        spans = {key: getattr(self, key) or (-math.inf, math.inf) for key in _COORDINATES}
        if not self.moves_in_elevation:
            spans["elevation_deg"] = (0.0, 0.0)
        cut: dict[str, Any] = {
            key: tuple(min(max(end, low), high) for end in getattr(region, key))
            for key, (low, high) in spans.items()
        }
        return Region(**cut)

    def require_visitable(self, places: Sequence[Position]) -> None:
        if len({place.range_m for place in places}) > 1 and not self.moves_in_range:
            raise InputError("The positioner has no range_axis.", "Give one range: the receiver's own.")
        for place in places:
            self.require_reachable(place)

    def require_reachable(self, place: Position) -> None:
        if place.elevation_deg and not self.moves_in_elevation:
            raise InputError(
                "The positioner has no elevation_axis. Nothing was moved.",
                "Keep to elevation 0, or move the receiver by hand.",
            )
        for key, value in vars(place).items():
            if (ends := getattr(self, key)) and not ends[0] - 1e-9 <= value <= ends[1] + 1e-9:
                raise InputError(
                    f"{value:g} is beyond positioner.{key}, which is {ends[0]:g} to {ends[1]:g}. Nothing "
                    f"was moved.",
                    "Keep every place within the limits.",
                )

    @property
    def corners(self) -> list[Position]:
        """The two ends of the limits."""
        spans = self.angle_deg or [0, 0], self.range_m or [1, 1], self.elevation_deg or [0, 0]
        return [Position(*ends) for ends in zip(*spans, strict=True)]

    @property
    def axes(self) -> dict[str, Scale]:
        """By the coordinate that each one moves."""
        per_deg = self.elevation_units_per_deg or self.units_per_deg
        scales = {
            "angle_deg": (self.angle_axis, self.angle_at_zero_deg, self.angle_sign * self.units_per_deg),
            "range_m": (self.range_axis, self.range_at_zero_m or 0, self.range_sign * self.units_per_m),
            "elevation_deg": (self.elevation_axis, self.elevation_at_zero_deg, self.elevation_sign * per_deg),
        }
        return {key: Scale(axis, at_zero, units) for key, (axis, at_zero, units) in scales.items() if axis}

    def axes_at(self, place: Position) -> dict[str, float]:
        """Machine coordinates."""
        return {
            axis: (getattr(place, key) - at_zero) * units for key, (axis, at_zero, units) in self.axes.items()
        }

    def place_at(self, axes: dict[str, float], fixed_range_m: float) -> Position:
        moved = {key: at_zero + axes[axis] / units for key, (axis, at_zero, units) in self.axes.items()}
        return Position(**{"range_m": fixed_range_m} | moved)
