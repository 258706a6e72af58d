"""A bench file: where things are. docs/reference/bench.md is its reference."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, model_serializer, model_validator

from nfhil import limits
from nfhil.bench.simulation_settings import Coordinates, SimulationSettings
from nfhil.bench.tiles import TileSettings, require_tiling
from nfhil.bench.wiring_settings import WiringSettings
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.devices.radio.settings import Endpoint, ReceiverSettings
from nfhil.devices.settings import BoardSettings, MeterSettings
from nfhil.files.settings import Count, Index, Positive, Section
from nfhil.model.geometry import LIGHT_M_S
from nfhil.strategies.settings import TrainingSettings

Number = TypeVar("Number")
Table = TypeVar("Table", bound=Section)
Two = Annotated[list[Number], Field(min_length=2, max_length=2)]


def _ascending(ends: list[float]) -> list[float]:
    if ends[0] > ends[1]:
        raise ValueError(f"Give the lower end first: [{ends[1]:g}, {ends[0]:g}].")
    return ends


def _in_hertz(frequency: float) -> float:
    if frequency < 1e6:
        unit, power = ("GHz", 9) if frequency < 400 else ("MHz", 6)
        raise ValueError(
            f"{frequency:g} Hz is no carrier. Did you mean {frequency:g} {unit}? Write {frequency:g}e{power}."
        )
    return frequency


def _in_front(feed: list[float]) -> list[float]:
    if feed[2] <= 0:
        raise ValueError("The feed must be in front of the surface, so its z must be above 0.")
    return feed


def _without(section: Table, name: str, keys: set[str]) -> Table:
    if given := sorted(keys & section.model_dump(exclude_defaults=True).keys()):
        raise ValueError(
            f"With array.beams the board only recalls stored beams, so {name}.{given[0]} cannot apply: "
            "remove it."
        )
    return section


_OF_ELEMENTS = {"dead_elements", "coupling_db", "position_error_m", "feed_taper_db", "manifold"}
_Metres = Annotated[float, Field(ge=1e-3, le=1e7)]
_Bearing = Annotated[float, Field(ge=-360, le=360)]
_Exponent = Annotated[float, Field(ge=0, le=1000)]
_Angles = Annotated[Two[Annotated[float, Field(ge=-90, le=90)]], AfterValidator(_ascending)]


class ArraySettings(WiringSettings):
    elements: Count | Two[Count] | None = None
    beams: str | None = None
    frequency_hz: Annotated[Positive, Field(le=1e13), AfterValidator(_in_hertz)]
    spacing_m: Positive | Two[Positive] | None = None
    phase_bits: Annotated[int, Field(ge=1, le=limits.PHASE_BITS)] | None = None
    rf_chains: Count = 1
    feed_m: Annotated[Coordinates, Field(min_length=3), AfterValidator(_in_front)] | None = None
    connection: Literal["full", "sub"] | None = None
    chain_of_element: list[Index] | None = None
    element_switches: bool = False
    states: str | None = None
    gain_steps_db: list[float] | str | None = None
    calibration: str | None = None
    positions: str | None = None
    manifold: str | None = None
    element_pattern: _Exponent | str | None = None
    feed_pattern: _Exponent | str | None = None
    element_boresight_deg: _Bearing | None = None  # the angle in its pattern's file at which it faces
    feed_boresight_deg: _Bearing | None = None

    @property
    def shape(self) -> tuple[int, int]:
        if self.elements is None:
            return 1, 1  # stored beams take one code
        return (1, self.elements) if isinstance(self.elements, int) else (self.elements[0], self.elements[1])

    @property
    def spacings_m(self) -> tuple[float, float]:
        spacing = self.spacing_m or LIGHT_M_S / self.frequency_hz / 2
        return (spacing[0], spacing[1]) if isinstance(spacing, list) else (spacing, spacing)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.beams is not None:
            return _without(self, "array", {*type(self).model_fields} - {"beams", "frequency_hz"})
        if self.elements is None:
            raise ValueError("'elements' is missing.")
        count = self.shape[0] * self.shape[1]
        if not 2 <= count <= limits.ELEMENTS:
            raise ValueError(f"{count:,} elements are outside the limits of 2 to {limits.ELEMENTS:,}.")
        if self.rf_chains > count:
            raise ValueError(f"{self.rf_chains} RF chains are more than the {count} elements.")
        if self.phase_bits is None and self.states is None:
            raise ValueError("'phase_bits' is missing.")
        if self.feed_pattern is not None and self.feed_m is None:
            raise ValueError("feed_pattern needs feed_m.")
        for antenna in ("element", "feed"):
            is_file = isinstance(getattr(self, f"{antenna}_pattern"), str)
            if getattr(self, f"{antenna}_boresight_deg") is not None and not is_file:
                raise ValueError(f"{antenna}_boresight_deg needs a file in {antenna}_pattern.")
        if self.manifold is not None and {self.element_pattern, self.feed_pattern} != {None}:
            raise ValueError("A manifold has the patterns in it already: remove them.")
        if self.positions is not None and self.spacing_m is not None:
            raise ValueError("positions take the place of spacing_m: keep one of them.")
        for spacing in self.spacings_m:
            if not 0.01 <= (wavelengths := spacing * self.frequency_hz / LIGHT_M_S) <= 20:
                raise ValueError(f"spacing_m comes to {wavelengths:.3g} wavelengths. Is it in metres?")
        is_fully_connected = self.rf_chains > 1 and self.connection != "sub" and not self.chain_of_element
        if self.gain_steps_db is not None and is_fully_connected:
            raise ValueError("A fully connected array sets amplitudes with its chains: remove gain_steps_db.")
        if self.chain_of_element is not None:
            if self.connection == "full":
                raise ValueError("chain_of_element is for a sub-connected array.")
            if len(self.chain_of_element) != count or {*self.chain_of_element} != {*range(self.rf_chains)}:
                raise ValueError(f"chain_of_element needs {count} entries that use each chain, from 0.")
        elif self.connection == "sub" and count % self.rf_chains:
            raise ValueError("The elements do not divide evenly among the chains: give chain_of_element.")
        return self


class RegionSettings(Section):
    angle_deg: _Angles
    range_m: Annotated[Two[_Metres], AfterValidator(_ascending)]
    elevation_deg: _Angles | None = None


class DigitalSettings(Section):
    route: Literal["board", "flowgraph", "combine"]
    address: Endpoint | None = None


_TILES = "[board]"


class BenchSettings(Section):
    version: Literal[1] = 1
    array: ArraySettings
    region: RegionSettings
    board: BoardSettings | None = None
    tiles: list[TileSettings] = Field(default_factory=list, validation_alias=_TILES)  # from [[board]]
    receiver: ReceiverSettings | None = None
    meter: MeterSettings | None = None
    positioner: PositionerSettings | None = None
    digital: DigitalSettings | None = None
    training: TrainingSettings = TrainingSettings()
    simulation: SimulationSettings = SimulationSettings()

    @model_validator(mode="before")
    @classmethod
    def _with_tiles_apart(cls, content: Any) -> Any:
        if isinstance(content, dict) and isinstance(content.get("board"), list):
            return {_TILES if table == "board" else table: keys for table, keys in content.items()}
        return content

    @model_serializer(mode="wrap")
    def _with_tiles_as_boards(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        content = dump(self)
        tiles = content.pop("tiles", None)
        return content | {"board": tiles} if tiles else content

    @model_validator(mode="after")
    def _has_whole_tiles(self) -> Self:
        if self.tiles:
            if self.array.beams is not None:
                raise ValueError("An array that only recalls stored beams has one [board], and no [[board]].")
            require_tiling(self.tiles, self.array.shape)
            is_sub_connected = self.array.connection == "sub" or self.array.chain_of_element
            if self.array.rf_chains > 1 and not (
                is_sub_connected and self.digital and self.digital.route != "board"
            ):
                raise ValueError(
                    "Several boards take only phases and gains. Make a hybrid array sub-connected, and give "
                    '[digital] route = "flowgraph" or "combine".'
                )
        return self

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        rows, columns = self.array.shape
        if self.array.beams is not None:
            _without(self.training, "training", {*TrainingSettings.model_fields})
            _without(self.simulation, "simulation", _OF_ELEMENTS | {*WiringSettings.model_fields})
        if self.simulation.position_error_m and (self.simulation.manifold or self.array.manifold):
            raise ValueError("simulation.position_error_m cannot move the elements of a manifold.")
        if any(element >= rows * columns for element in self.simulation.dead_elements):
            raise ValueError(f"simulation.dead_elements count from 0 to {rows * columns - 1}.")
        if self.digital is not None and self.array.rf_chains == 1:
            raise ValueError("[digital] is for an array with more than one RF chain.")
        if self.receiver and self.meter:
            raise ValueError("[meter] takes the place of [receiver]: keep one of them.")
        reads_power = self.receiver or self.meter
        if self.digital and reads_power and self.digital.route == "flowgraph" and not self.digital.address:
            raise ValueError("The flowgraph route needs digital.address.")
        if self.digital and self.receiver and self.digital.route == "combine":
            chains = self.array.rf_chains
            if not self.receiver.is_iq or self.receiver.vector_length != chains:
                raise ValueError(f"To combine, the receiver needs IQ items and vector_length = {chains}.")
        return self
