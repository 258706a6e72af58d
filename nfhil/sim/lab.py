"""The whole virtual bench, served behind real sockets."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Self

import numpy as np

from nfhil.bench.load import Bench, profile_name
from nfhil.bench.settings import BoardSettings, DigitalSettings
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.files.settings import Section
from nfhil.model.geometry import Position
from nfhil.sim.air import Air
from nfhil.sim.board import VirtualBoard
from nfhil.sim.channel import Channel, draw_channel
from nfhil.sim.faults import Faults
from nfhil.sim.ports import Port, PtyPort, SocketPort
from nfhil.sim.radio import VirtualRadio
from nfhil.sim.sampler import Sampler

LOOPBACK = "127.0.0.1"
_CHANNEL_STREAM, _NOISE_STREAM = 1, 2  # apart from the strategy's, which takes the seed itself


def seeded_channel(bench: Bench, seed: int, at: Position | None = None) -> Channel:
    return draw_channel(bench, np.random.default_rng([seed, _CHANNEL_STREAM]), at)


def noise_source(seed: int, *more: int) -> np.random.Generator:
    return np.random.default_rng([seed, _NOISE_STREAM, *more])


class VirtualLab:
    """Stands in for a bench's board and radio. `bench` is the same bench, changed to reach them."""

    def __init__(self, bench: Bench, channel: Channel, seed: int, host: str = LOOPBACK) -> None:
        simulation = bench.settings.simulation
        self.faults = Faults(simulation.faults)
        self.air = Air(bench.array, channel, separate_chains=bench.route == "combine")
        receiver = bench.settings.receiver or ReceiverSettings(
            address=f"tcp://{LOOPBACK}:1",
            sample_rate_hz=200_000,
            pass_tags=True,
            vector_length=bench.array.chains if self.air.separate_chains else 1,
        )
        self.sampler = Sampler(receiver, self.air, self.faults, simulation.habits, noise_source(seed))
        with ExitStack() as devices:
            port = self._serve_board(bench, host)
            devices.callback(port.close)
            radio = VirtualRadio(receiver, self.air, self.faults, self.sampler, simulation, host)
            devices.callback(radio.close)
            self._devices = devices.pop_all()
        name = port.visa_name if simulation.link.startswith("visa") else port.serial_name
        board = bench.settings.board or BoardSettings(profile=profile_name(bench.settings), port=name)
        tables: dict[str, Section] = {
            "board": board.model_copy(update={"port": name, "visa_library": None}),
            "receiver": receiver.model_copy(update={"address": radio.address}),
        }
        if bench.route == "flowgraph":
            tables["digital"] = DigitalSettings(route="flowgraph", address=radio.weights_address)
        self.bench = replace(bench, settings=bench.settings.model_copy(update=tables))

    def _serve_board(self, bench: Bench, host: str) -> Port:
        simulation = bench.settings.simulation
        applies_weights = bench.array.chains > 1 and bench.route == "board"
        board = VirtualBoard(
            bench.commands, self.air, self.faults, simulation.habits, applies_weights=applies_weights
        )
        has_wire = simulation.wire_time and simulation.link not in ("direct", "visa-socket")
        seconds_per_byte = bench.profile.link.seconds_per_byte if has_wire else 0.0
        if simulation.link in ("pty", "visa-serial"):
            return PtyPort(board, seconds_per_byte)
        return SocketPort(board, seconds_per_byte, host)

    def loss_db(self) -> float:
        """Of the beam on the board. Chains that reach the radio apart are taken as ideally combined."""
        return self.air.channel.loss_db(self.air.best_weights(), self.air.array)

    def close(self) -> None:
        self._devices.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
