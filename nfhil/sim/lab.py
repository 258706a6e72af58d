"""The whole virtual bench, served behind real sockets."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from nfhil.bench.load import Bench, meter_profile_name, profile_name
from nfhil.bench.settings import DigitalSettings
from nfhil.bench.tiles import TileSettings
from nfhil.devices.boards.tiled_board import naming
from nfhil.devices.meters.profile import MeterProfile
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.devices.settings import BoardSettings, DeviceSettings, MeterSettings
from nfhil.errors import InputError
from nfhil.files.settings import Section
from nfhil.model.geometry import Position
from nfhil.sim.air import Air
from nfhil.sim.channel import Channel, draw_channel, moved
from nfhil.sim.devices.board import Show, VirtualBoard
from nfhil.sim.devices.grbl import VirtualGrbl
from nfhil.sim.devices.meter import VirtualMeter
from nfhil.sim.devices.phaser import VirtualPhaser
from nfhil.sim.devices.pluto import VirtualPluto
from nfhil.sim.devices.ports import Listener, PtyPort, SocketPort
from nfhil.sim.devices.radio import VirtualRadio
from nfhil.sim.devices.sampler import Sampler
from nfhil.sim.faults import Faults
from nfhil.sim.walk import Walk

LOOPBACK = "127.0.0.1"
_CHANNEL_STREAM, _NOISE_STREAM = 1, 2  # apart from the strategy's, which takes the seed itself

Settings = TypeVar("Settings", bound=DeviceSettings)


def seeded_channel(bench: Bench, seed: int, at: Position | None = None) -> Channel:
    return draw_channel(bench, np.random.default_rng([seed, _CHANNEL_STREAM]), at)


def noise_source(seed: int, *more: int) -> np.random.Generator:
    return np.random.default_rng([seed, _NOISE_STREAM, *more])


class VirtualLab:
    """Stands in for a bench's devices. `bench` is the same bench, changed to reach them.

    A driver that has no twin is stood in for by the usual virtual board or radio.
    """

    def __init__(self, bench: Bench, channel: Channel, seed: int, host: str = LOOPBACK) -> None:
        self._bench, self._host, self._noise = bench, host, noise_source(seed)
        self._simulation = bench.settings.simulation
        self.faults = Faults(self._simulation.faults, self._simulation.habits.fading_db)
        self.air = Air(bench.array, channel, separate_chains=bench.route == "combine")
        self.meter: VirtualMeter | VirtualPluto | None = None
        self._phaser: VirtualPhaser | None = None
        with ExitStack() as self._devices:
            tiles = self._serve_tiles()
            tables: dict[str, Any] = {"receiver": None, "meter": None}
            if tiles:
                spans = (tile.model_dump(include={"rows", "columns"}) for tile in bench.settings.tiles)
                tables["tiles"] = [
                    TileSettings(**dict(tile.boards[0]), **span)
                    for tile, span in zip(tiles, spans, strict=True)
                ]
            else:
                tables["board"] = self._serve_board()
            if bench.meter_profile is not None:
                tables["meter"] = self._serve_meter(bench.meter_profile)
            elif bench.settings.meter is not None and bench.settings.meter.driver == "pluto":
                tables["meter"] = self._serve_pluto(bench.settings.meter)
            else:
                tables |= self._serve_radio()
            if bench.settings.positioner is not None:
                tables["positioner"] = self._serve_positioner(bench.settings.positioner, channel)
            if bench.route == "flowgraph" and tables["meter"] is not None:
                raise InputError(
                    "The virtual bench has no flowgraph beside a meter.", "Choose another digital.route."
                )
            if walk := Walk.of(bench, channel, seed):
                self._devices.enter_context(walk.in_real_time(self.air))
            self._devices = self._devices.pop_all()
        self.bench = replace(bench, settings=bench.settings.model_copy(update=tables), tiles=tiles)

    def _serve_board(self) -> BoardSettings:
        bench, settings = self._bench, self._bench.settings.board
        if settings is not None and settings.driver == "phaser":
            self._phaser = VirtualPhaser(self.air, self.faults, self._host, bench.driver_order)
            self._devices.callback(self._phaser.close)
            return _redirected(settings, self._phaser.uri)
        return self._serve_profile(bench, self.air.change, self.faults)

    def _serve_tiles(self) -> tuple[Bench, ...]:
        """Only the last has the faults."""
        served = []
        for part, tile in zip(self._bench.tile_parts, self._bench.tiles, strict=True):
            faults = self.faults if tile is self._bench.tiles[-1] else Faults({})
            with naming(part.name):
                board = self._serve_profile(tile, partial(self.air.change_part, part), faults)
            served.append(replace(tile, settings=tile.settings.model_copy(update={"board": board})))
        return tuple(served)

    def _serve_profile(self, bench: Bench, show: Show, faults: Faults) -> BoardSettings:
        settings, applies_weights = bench.settings.board, bench.array.chains > 1 and bench.route == "board"
        board = VirtualBoard(
            bench.commands, show, faults, self._simulation.habits, applies_weights=applies_weights
        )
        port = self._serve(board, bench.profile.link.seconds_per_byte)
        if settings is None or settings.profile is None:
            return BoardSettings(profile=profile_name(bench.settings), port=port, verify=bench.verify)
        return _redirected(settings, port)

    def _serve_meter(self, profile: MeterProfile) -> MeterSettings:
        self.meter = meter = VirtualMeter(
            profile, self.air, self.faults, self._simulation.habits, self._noise
        )
        port, settings = self._serve(meter, 0.0), self._bench.settings
        if settings.meter is None:
            return MeterSettings(profile=meter_profile_name(settings), port=port)
        return _redirected(settings.meter, port)

    def _serve_positioner(self, settings: PositionerSettings, channel: Channel) -> PositionerSettings:
        if settings.profile != "grbl":
            twin: dict[str, object] = {
                "profile": "grbl",
                "driver": None,
                "options": {},
                "range_axis": "Y",
                "angle_axis": "X",
                "elevation_axis": "Z",
            }
            limits = {"angle_deg": settings.angle_deg or [-90, 90], "range_m": settings.range_m or [0, 1e7]}
            limits["elevation_deg"] = settings.elevation_deg or [-90, 90]
            settings = settings.model_copy(update=twin | limits | {"range_at_zero_m": 0.0})

        def carry(place: Position) -> None:
            self.air.carry(moved(self._bench, channel, place))

        self.positioner = VirtualGrbl(settings, channel.position, carry, self.faults)
        return _redirected(settings, self._serve(self.positioner, 0.0))

    def _serve(self, device: Listener, seconds_per_byte: float) -> str:
        """Returns the port's name."""
        link = self._simulation.link
        seconds_per_byte *= self._simulation.wire_time and link not in ("direct", "visa-socket")
        is_serial = link in ("pty", "visa-serial")
        port = (
            PtyPort(device, seconds_per_byte)
            if is_serial
            else SocketPort(device, seconds_per_byte, self._host)
        )
        self._devices.callback(port.close)
        return port.visa_name if link.startswith("visa") else port.serial_name

    def _serve_pluto(self, settings: MeterSettings) -> MeterSettings:
        array, phaser = self._bench.array, self._phaser
        carrier_hz = self._simulation.habits.source_hz or self._bench.settings.array.frequency_hz
        chains = list(range(array.chains)) if self.air.separate_chains else [0] * (settings.channels or 1)
        if phaser is not None:  # its first channel carries the last four antennas
            chain_of_antenna = self._bench.in_driver_order(array.chain_of_element) or [0] * 8
            chains = [chain_of_antenna[4], chain_of_antenna[0]]

        def input_hz() -> float:
            if phaser is not None:
                return phaser.oscillator_hz - carrier_hz
            return settings.lo_hz or settings.frequency_hz or carrier_hz

        self.meter = pluto = VirtualPluto(
            self.air,
            self.faults,
            self._noise,
            self._host,
            band_hz=self._simulation.habits.meter_band_hz,
            chains=chains,
            input_hz=input_hz,
            is_mirrored=bool(phaser),
        )
        self._devices.callback(pluto.close)
        return _redirected(settings, pluto.uri)

    def _serve_radio(self) -> dict[str, Section | None]:
        bench = self._bench
        receiver = bench.settings.receiver or ReceiverSettings(
            address=f"tcp://{LOOPBACK}:1",
            sample_rate_hz=200_000,
            pass_tags=True,
            vector_length=bench.array.chains if self.air.separate_chains else 1,
        )
        self.sampler = Sampler(receiver, self.air, self.faults, self._simulation.habits, self._noise)
        radio = VirtualRadio(receiver, self.air, self.faults, self.sampler, self._simulation, self._host)
        self._devices.callback(radio.close)
        tables: dict[str, Section | None] = {
            "receiver": receiver.model_copy(update={"address": radio.address})
        }
        if bench.route == "flowgraph":
            tables["digital"] = DigitalSettings(route="flowgraph", address=radio.weights_address)
        return tables

    def loss_db(self) -> float:
        """Of the beam on the board. Chains that reach the radio apart are taken as ideally combined."""
        return self.air.channel.loss_db(self.air.best_weights(), self.air.array)

    def close(self) -> None:
        self._devices.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _redirected(settings: Settings, port: str) -> Settings:
    """With no key left that could reach the real device: a driver's options may hold a port too."""
    options = {key: value for key, value in settings.options.items() if key != "port"}
    return settings.model_copy(update={"port": port, "visa_library": None, "options": options})
