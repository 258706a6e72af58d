"""The bench's [simulation] table. docs/reference/bench.md is its reference."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from nfhil.bench.wiring_settings import WiringSettings
from nfhil.files.settings import Index, OneOrMany, Positive, Section

Coordinates = Annotated[list[Annotated[float, Field(ge=-1e7, le=1e7)]], Field(min_length=2, max_length=3)]
_Share = Annotated[float, Field(ge=0, lt=1)]
_Decibels = Annotated[float, Field(ge=-100, le=100)]

BoardFaultName = Literal[
    "lost-reply",
    "late-reply",
    "garbled-reply",
    "partial-reply",
    "error-reply",
    "banner",
    "reset",
    "port-drop",
    "silent-board",
    "stuck-bit",
    "frozen-beam",
]
RadioFaultName = Literal[
    "radio-pause",
    "radio-stall",
    "radio-restart",
    "dropped-samples",
    "silent-radio",
    "no-signal",
    "nan",
    "clipping",
    "drift",
]
MeterFaultName = Literal[
    "meter-lost-reply", "meter-no-data", "meter-port-drop", "silent-meter", "stale-meter"
]
PositionerFaultName = Literal["limit-switch", "positioner-reset", "no-home-switch"]
FaultName = Literal[BoardFaultName, RadioFaultName, MeterFaultName, PositionerFaultName]


class Bursts(Section):
    on_s: Positive
    period_s: Positive

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.on_s > self.period_s:
            raise ValueError("on_s is longer than period_s.")
        return self


class Interferer(Section):
    """A signal that does not follow the beam."""

    level_db: _Decibels  # against the best beam
    offset_hz: float = 0.0
    is_noise: bool = False
    bursts: Bursts | None = None


class Habits(Section):
    """What sound devices do all the time, and an ideal bench does not."""

    echo: bool = False
    prompt: str = ""
    log_line: str = ""
    log_share: Annotated[float, Field(ge=0, le=1)] = 0.2
    holds_full_packets: bool = False
    tone_hz: float | None = None
    wander_hz: Annotated[float, Field(ge=0)] = 0.0
    bandwidth_hz: Positive | None = None
    packets: Bursts | None = None
    interferers: Annotated[list[Interferer], OneOrMany] = Field(default_factory=list)
    overflow: Bursts | None = None
    rate_error: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.0
    agc_s: Positive | None = None
    restart_gain_db: _Decibels = 0.0
    buffer_s: Annotated[Positive, Field(le=2)] | None = None
    dc_removal_s: Positive | None = None
    fading_db: Annotated[float, Field(ge=0, le=30)] = 0.0
    meter_band_hz: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    reading_s: Annotated[float, Field(ge=0, le=60)] = 0.002
    decimal_comma: bool = False
    source_hz: Positive | None = None


class SimulationSettings(WiringSettings):
    link: Literal["socket", "pty", "visa-socket", "visa-serial", "direct"] = "socket"
    profile: str | None = None
    meter: str | None = None  # a meter's profile, in place of the virtual radio
    wire_time: bool = True
    delay_s: Annotated[float, Field(ge=0, le=5)] = 0.02
    snr_db: Annotated[float, Field(ge=-100, le=200)] = 10.0
    fading: bool = False
    at: Coordinates | None = None
    reflections: Annotated[int, Field(ge=0, le=1000)] = 0
    reflected_share: _Share = 0.5
    phase_error_deg: Annotated[float, Field(ge=0, le=180)] = 0.0
    gain_error_db: Annotated[float, Field(ge=0, le=20)] = 0.0
    dead_elements: list[Index] = Field(default_factory=list)
    state_span_deg: Annotated[float, Field(ge=45, le=720)] | None = None
    state_loss_db: Annotated[float, Field(ge=0, le=40)] = 0.0
    compression_db: Annotated[float, Field(ge=0, le=40)] = 0.0
    pattern_ripple_db: Annotated[float, Field(ge=0, le=20)] = 0.0
    coupling_db: Annotated[float, Field(ge=-100, le=-3)] | None = None
    position_error_m: Annotated[float, Field(ge=0, le=1)] = 0.0
    feed_taper_db: Annotated[float, Field(ge=0, le=60)] = 0.0
    bypass_db: Annotated[float, Field(ge=-100, le=40)] | None = None
    manifold: str | None = None
    speed_m_s: Annotated[float, Field(ge=0, le=100)] | None = None
    still_s: Annotated[float, Field(ge=0)] = 5.0
    blockage: Bursts | None = None
    blockage_db: Annotated[float, Field(ge=0, le=200)] = 30.0
    hardware_seed: Index = 0
    faults: dict[FaultName, Annotated[list[Index], OneOrMany]] = Field(default_factory=dict)
    habits: Habits = Habits()
    served: bool = False  # the bench's devices are an emulator's
