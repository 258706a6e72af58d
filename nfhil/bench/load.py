"""A bench with every file that it names read in and checked."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nfhil import limits
from nfhil.bench.array_model import fill_in, front_end_of, measured, region_of
from nfhil.bench.calibration_file import (
    CalibratedArray,
    Calibration,
    import_calibration,
    is_importable,
    read_calibration,
)
from nfhil.bench.codebook_file import read_codebook
from nfhil.bench.settings import BenchSettings
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.rewiring import Rewiring
from nfhil.codebook.stored import StoredBeams
from nfhil.codebook.tree import Tree
from nfhil.devices.adi import PHASER_CHANNEL_OF_ELEMENT
from nfhil.devices.boards.driver import channel_map
from nfhil.devices.boards.language.command_set import CommandSet
from nfhil.devices.boards.language.profile import PhaseSettings, Profile, load_profile
from nfhil.devices.boards.selecting import selecting_commands
from nfhil.devices.boards.tiled_board import TilePart, naming
from nfhil.devices.meters.profile import MeterProfile, load_meter_profile
from nfhil.devices.settings import BoardSettings, DeviceSettings
from nfhil.errors import InputError
from nfhil.files.locate import shipped_or_user, user_path
from nfhil.files.settings import plain, read_toml, validate
from nfhil.inference.wiring_rivals import AssumedArray
from nfhil.model.grid import Region
from nfhil.model.manifold import Manifold
from nfhil.model.types import Integers
from nfhil.model.wiring import Wiring
from nfhil.strategies.protocol import Task
from nfhil.warning import RunWarning

PathLike = str | os.PathLike[str]
BenchLike = PathLike | Mapping[str, Any]  # a file, a shipped bench's name, or a file's tables
_OF_EVERY_TILE = {"frequency_hz", "phase_bits", "phase_sign", "states", "element_switches", "gain_steps_db"}


@dataclass(frozen=True, eq=False)
class Bench:
    name: str
    folder: Path  # paths in the settings are relative to it
    settings: BenchSettings
    profile: Profile
    array: FrontEnd
    region: Region
    true_manifold: Manifold | None = None  # the simulator's, where that is not the array's own
    calibration: Calibration | None = None
    codebook_path: Path | None = None
    meter_profile: MeterProfile | None = None
    tiles: tuple["Bench", ...] = ()  # for each [[board]], a bench of that board alone
    uncalibrated_array: FrontEnd | None = None  # with a calibration, what the bench file alone says

    @property
    def is_simulated(self) -> bool:
        return not (self.boards or self.settings.receiver or self.settings.meter)

    @cached_property
    def codebook(self) -> Tree | None:
        return read_codebook(self.codebook_path, self.array, self.region) if self.codebook_path else None

    def real_use_warnings(self) -> list[RunWarning]:
        """What speaks against using this bench on real devices."""
        if self.calibration is None or not self.calibration.simulated or self.settings.simulation.served:
            return []
        return [RunWarning("simulated-calibration")]

    @property
    def verify(self) -> Literal["never", "ends", "always"]:
        """Of several boards, that of the one that asks for most."""
        asked = [board.verify for board in self.boards] or ["ends"]
        most = max(asked, key=["never", "ends", "always"].index)
        # One number may well hide a stuck bit, which a whole beam's codes would show.
        return "always" if most == "ends" and isinstance(self.array, StoredBeams) else most

    @property
    def boards(self) -> list[BoardSettings]:
        return [self.settings.board] if self.settings.board else list(self.settings.tiles)

    @cached_property
    def tile_parts(self) -> list[TilePart]:
        """The whole array's channels are numbered as its places are, so a channel map can cross tiles."""
        if not self.tiles:
            return []
        element_of_channel = np.argsort(channel_map(self.channel_of_element, self.array.elements))
        states = len(self.array.shifter.states)
        parts = []
        for number, (settings, tile) in enumerate(zip(self.settings.tiles, self.tiles, strict=True), 1):
            sign = 1 if np.allclose(tile.array.shifter.states, self.tiles[0].array.shifter.states) else -1
            elements = element_of_channel[settings.places(self.settings.array.shape).ravel()]
            codes = np.append(sign * np.arange(states) % states, self.array.shifter.off_code)
            parts.append(TilePart(settings.name(number), tile.array, elements, codes))
        return parts

    @property
    def channel_of_element(self) -> list[int] | None:
        """As a calibration found it, or else as the bench or its profile gives it."""
        found = self.calibration and self.calibration.channel_of_element
        given = self.settings.array.channels(*self.settings.array.shape)
        return found or given or self.profile.phase.channel_of_element

    @cached_property
    def wiring(self) -> Wiring:
        """The one that beams are sent by."""
        channels = channel_map(self.channel_of_element or self._driver_channels, self.array.codes_per_chain)
        shape = self.settings.array.shape
        tiles = tuple(tuple(tile.places(shape).ravel().tolist()) for tile in self.settings.tiles)
        return Wiring(shape, tuple(channels.tolist()), self.array.shifter.sign, tiles)

    @property
    def _driver_channels(self) -> list[int] | None:
        """A bench names the Phaser's channels as its chips do, and pyadi-iio takes the antennas' order."""
        is_phaser = self.settings.board is not None and self.settings.board.driver == "phaser"
        fits = self.array.elements == len(PHASER_CHANNEL_OF_ELEMENT)
        return list(PHASER_CHANNEL_OF_ELEMENT) if is_phaser and fits else None

    @property
    def driver_order(self) -> Integers:
        """The element behind each entry of the codes that a board's driver is given, shape (N,)."""
        return np.argsort(self.wiring.channels)[self._driver_channels or slice(None)]

    def in_driver_order(self, by_element: Integers | None) -> list[int] | None:
        return None if by_element is None else by_element[self.driver_order].tolist()

    @cached_property
    def stated(self) -> "Bench":
        """As its file describes it, with nothing that a calibration found."""
        array = self.uncalibrated_array or self.array
        return replace(self, array=array, calibration=None, uncalibrated_array=None)

    def rewiring_to(self, array: FrontEnd, wiring: Wiring) -> Rewiring | None:
        """What this bench's beams form on an array that is really like that; None if they stay the same."""
        if wiring == self.wiring and array.shifter is self.array.shifter:
            return None
        return Rewiring(array, self.wiring.elements_for(wiring))

    @cached_property
    def to_stated(self) -> Rewiring | None:
        """A `measure=` function stands for the board, so it takes weights in the bench file's own terms."""
        return self.rewiring_to(self.stated.array, self.stated.wiring)

    @property
    def assumed(self) -> AssumedArray:
        return AssumedArray(self.array, self.wiring, self.calibration.only_spot if self.calibration else None)

    def remedy_for(self, wiring: Wiring) -> str:
        """How to make the bench say that."""
        stated = self.stated.wiring
        afterwards = ", and then calibrate again" if self.calibration else ""
        ports = wiring.crossed_ports(stated)
        if ports and wiring.sign == stated.sign and all(board.port for board in self.boards):
            moves = (
                f'board {board} has port = "{self.boards[port - 1].port}"' for board, port in ports.items()
            )
            return f"Change [[board]] so that {' and '.join(moves)}{afterwards}."
        lines, given = wiring.lines_for(stated), self.settings.array.order_keys
        if not lines:
            return "Calibrate again: the bench file itself is right."
        replaces = given and wiring.channel_of_element != stated.channel_of_element
        in_place = f", in place of {' and '.join(given)}" if replaces else ""
        separator = " " if len(lines) == 1 else "\n"
        return separator.join([f"Put this under [array]{in_place}{afterwards}:", *lines])

    @property
    def reach(self) -> Region:
        """The part of the region where the receiver can be put."""
        return self.settings.positioner.within(self.region) if self.settings.positioner else self.region

    @property
    def identity(self) -> CalibratedArray:
        return CalibratedArray.of(self.array, self.channel_of_element)

    @cached_property
    def commands(self) -> CommandSet:
        """The profile compiled for this array. Only a bench that speaks to a board needs it."""
        if self.tiles:
            raise InputError(
                "Several boards have no one run of bytes for a beam.", "Write .npz, .mat or .csv."
            )
        phase, array = self.profile.phase, self.array
        if isinstance(array, StoredBeams):
            return selecting_commands(self.profile, array)
        if not self.profile.set:
            raise InputError(
                "The profile has no [set], so it only selects stored beams.", "Give array.beams."
            )
        states = len(array.shifter.states)
        remedy = "Correct [array], or choose another profile."
        if phase.bits is not None and not 2 ** (phase.bits - 1) < states <= 2**phase.bits:
            raise InputError(
                f"The profile is for {phase.bits} bit(s), and the array has {states} states.", remedy
            )
        if array.shifters != (phase.elements or array.shifters) or array.shifters > (
            phase.most_elements or math.inf
        ):
            count = phase.elements or f"at most {phase.most_elements}"
            raise InputError(
                f"The profile is for {count} shifters, and the array has {array.shifters}.", remedy
            )
        if array.shifter.switchable and phase.off is None:
            raise InputError("array.element_switches needs a profile with phase.off.", remedy)
        return CommandSet(self.profile, array, self.channel_of_element)

    @cached_property
    def route(self) -> str:
        """What applies the digital weights."""
        route = self.settings.digital.route if self.settings.digital else "board"
        if self.array.chains > 1 and route == "board" and not self.commands.carries_weights:
            raise InputError(
                f"The array has {self.array.chains} RF chains, and its digital weights would reach nothing.",
                'Put {weights} in the profile, or give [digital] route = "flowgraph" or "combine".',
            )
        return route

    def driver_arguments(self, device: DeviceSettings) -> dict[str, Any]:
        """What a driver may ask for by naming it: facts about the array, and the keys of its own table."""
        array, board, meter = self.array, self.settings.board, self.settings.meter
        facts: dict[str, Any] = {
            "frequency_hz": self.settings.array.frequency_hz,
            "elements": array.elements,
            "shape": (array.geometry.rows, array.geometry.columns),
            "states": len(array.shifter.states),
            "gain_amplitudes": None if array.gain_steps is None else abs(array.gain_steps).tolist(),
            "beams": array.directions if isinstance(array, StoredBeams) else None,
            "rf_chains": array.chains,
            "chain_of_element": self.in_driver_order(array.chain_of_element),
            "board_driver": board and board.driver,
            "if_hz": meter and meter.lo_hz,
        }
        return facts | device.model_dump(exclude_none=True, exclude={"profile", "driver", "options"})

    def task(self, seed: Any, budget: int | None = None, noise_power: float | None = None) -> Task:
        rng = np.random.default_rng(seed)
        return Task(self.array, self.region, rng, budget, noise_power, self.settings.training, self.codebook)

    def changed(self, **tables: dict[str, Any]) -> "Bench":
        """The same bench with some keys replaced."""
        content = self.settings.model_dump(exclude_none=True)
        for table, keys in tables.items():
            old = content.get(table, {})
            content[table] = [tile | keys for tile in old] if isinstance(old, list) else old | keys
        return build_bench(content, self.name, self.folder)


def load_bench(
    bench: BenchLike,
    calibration: PathLike | None = None,
    codebook: PathLike | None = None,
    *,
    uncalibrated: bool = False,
    nominal: bool = False,
    drivers: Mapping[str, str] | None = None,
) -> Bench:
    """A shipped bench or a user's. `calibration` and `codebook` take the place of those that it names, and
    so do `drivers`: the names of the user's own "board", "meter" and "positioner"."""
    if isinstance(bench, Mapping):  # the files that it names are relative to the working folder
        content, name, folder, source = plain(bench), "dict", Path(), "The bench"
    elif isinstance(bench, str | os.PathLike):
        path = shipped_or_user(os.fspath(bench), "configs", "bench", Path())
        content, name, folder, source = read_toml(path), path.stem, path.parent, str(path)
    else:
        raise InputError(
            f"{bench!r:.60} is no bench.", "Give a TOML file, a shipped bench's name, or a dict."
        )
    if nominal and isinstance(array := content.get("array"), dict) and "elements" in array:
        array.pop("manifold", None)  # it is about to be measured
    fill_in(content, folder)
    validate(BenchSettings, content, source)
    content.setdefault("training", {})
    if uncalibrated:
        content["array"]["calibration"] = content["training"]["codebook"] = None
    if calibration is not None:
        content["array"]["calibration"] = os.path.abspath(calibration)
    if codebook is not None:
        content["training"]["codebook"] = os.path.abspath(codebook)
    for table, driver in (drivers or {}).items():
        _put_driver(content, table, driver)
    return build_bench(content, name, folder.absolute())


def _put_driver(content: dict[str, Any], table: str, name: str) -> None:
    """Names with commas between them are one for each tile. One name alone drives the whole array."""
    old, names = content.get(table, {}), name.split(",")
    if len(names) == 1:
        content[table] = _with_driver({} if isinstance(old, list) else old, name)
    elif isinstance(old, list) and len(old) == len(names):
        content[table] = list(map(_with_driver, old, names))
    else:
        raise InputError(
            f"{len(names)} of your own {table}s were given.", "Give one, or one for each [[board]]."
        )
    if table == "meter":
        content.pop("receiver", None)


def _with_driver(device: dict[str, Any], name: str) -> dict[str, Any]:
    dropped = ("profile", "baud") if device.get("driver") == name else ("profile", "baud", "options")
    return {key: value for key, value in device.items() if key not in dropped} | {"driver": name}


def build_bench(content: dict[str, Any], name: str, folder: Path) -> Bench:
    settings = validate(BenchSettings, content, f"The bench '{name}'")
    tiles = tuple(_tile_bench(settings, number, folder) for number in range(len(settings.tiles)))
    settings.array.channels(*settings.array.shape)  # so that a wrong order is refused at once
    profile = _profile_of(settings, folder)
    if tiles:  # the whole array counts its states as the first board does
        profile = profile.model_copy(update={"phase": PhaseSettings(sign=tiles[0].profile.phase.sign)})
    codebook = settings.training.codebook
    array = front_end_of(settings, profile.phase.sign, folder)
    bench = Bench(
        name, folder, settings, profile, array, region_of(settings.region, array.geometry), tiles=tiles
    )
    if truth := settings.simulation.manifold:
        bench = replace(bench, true_manifold=measured(array.geometry, user_path(truth, folder)))
    bench = replace(bench, codebook_path=None if codebook is None else user_path(codebook, folder))
    if meter_name := meter_profile_name(settings):
        bench = replace(bench, meter_profile=load_meter_profile(meter_name, folder))
    if settings.array.calibration is None:
        return bench
    path = user_path(settings.array.calibration, folder)
    if is_importable(path):
        calibration = import_calibration(path, array, bench.identity, None)
    else:
        calibration = read_calibration(path, bench.identity)
    return replace(
        bench, calibration=calibration, array=calibration.applied_to(array), uncalibrated_array=array
    )


def _tile_bench(whole: BenchSettings, index: int, folder: Path) -> Bench:
    tile = whole.tiles[index]
    array = whole.array.model_dump(exclude_none=True, include=_OF_EVERY_TILE)
    content = {
        "array": array | {"elements": list(tile.places(whole.array.shape).shape)},
        "region": {"angle_deg": [0, 0], "elevation_deg": [0, 0], "range_m": whole.region.range_m},
        "board": tile.model_dump(exclude_none=True, exclude={"rows", "columns"}),
    }
    with naming(tile.name(index + 1)):
        return build_bench(content, f"board {index + 1}", folder)


def profile_name(settings: BenchSettings) -> str:
    """For a board with a driver, this is the profile of its virtual stand-in."""
    name = settings.board.profile if settings.board else settings.simulation.profile
    if settings.array.beams is not None:
        return name or "text-select"
    return name or ("nfhil-binary" if settings.array.rf_chains > 1 else "text-serial")


def meter_profile_name(settings: BenchSettings) -> str | None:
    if settings.meter is not None:
        return settings.meter.profile
    return None if settings.receiver else settings.simulation.meter


def _profile_of(settings: BenchSettings, folder: Path) -> Profile:
    board, array = settings.board, settings.array
    profile = load_profile(profile_name(settings), folder)
    is_imagined = settings.simulation.profile is None if board is None else board.profile is None
    if is_imagined and array.element_switches:
        off = 1 << (array.phase_bits or limits.PHASE_BITS)  # an imagined board can do what its array needs
        profile = profile.model_copy(update={"phase": profile.phase.model_copy(update={"off": off})})
    if board and board.baud:
        profile = profile.model_copy(update={"link": profile.link.model_copy(update={"baud": board.baud})})
    return profile
