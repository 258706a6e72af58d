"""Opening a bench's devices. Each is closed whatever the others do."""

import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial
from typing import Any, Protocol, TypeVar

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.meter_rig import MeterRig
from nfhil.acquire.rig import FunctionRig, Rig
from nfhil.acquire.stream.cached_timing import CachingRig
from nfhil.acquire.stream.stream_rig import StreamRig
from nfhil.bench.calibration_file import require_mapped
from nfhil.bench.load import Bench
from nfhil.codebook.stored import StoredBeams
from nfhil.devices.boards.driver import BoardDriver
from nfhil.devices.boards.plugged_board import BOARD_DRIVERS, PluggedBoard
from nfhil.devices.boards.profile_board import ProfileBoard
from nfhil.devices.boards.selecting import SelectingBoard
from nfhil.devices.boards.tiled_board import Tile, TiledBoard, naming
from nfhil.devices.interfaces import Note, Positioner
from nfhil.devices.links.link import LinkSettings, make_link
from nfhil.devices.links.ports import claim
from nfhil.devices.meters.driver import METER_DRIVERS, MeterDriver
from nfhil.devices.meters.profile import command_values
from nfhil.devices.meters.profile_meter import profile_meter
from nfhil.devices.plugged import build
from nfhil.devices.positioners.driver import POSITIONER_DRIVERS, PositionerDriver
from nfhil.devices.positioners.drivers.manual import Manual
from nfhil.devices.positioners.grbl import Grbl
from nfhil.devices.radio.receiver import Receiver
from nfhil.devices.radio.sockets import WeightSender
from nfhil.devices.settings import DeviceSettings
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import undisturbed
from nfhil.errors import InputError, NfhilError
from nfhil.plugins import Catalogue, names_code


class _Device(Protocol):
    @property
    def identity(self) -> str: ...

    def open(self) -> None: ...

    def snapshot(self) -> dict[str, Any]: ...

    def close(self) -> None: ...


Device = TypeVar("Device", bound=_Device)


def reachable(
    bench: Bench, equipment: Equipment, *, needs_wire: bool = False
) -> AbstractContextManager[Bench]:
    """The bench itself, or in simulation the same bench pointed at virtual devices."""
    if equipment.simulation is None or (bench.settings.simulation.link == "direct" and not needs_wire):
        return nullcontext(bench)
    return equipment.simulation.served()


@contextmanager
def open_rig(bench: Bench, equipment: Equipment, note: Note) -> Iterator[Rig]:
    """Like the others here, it takes the bench that `reachable` gives."""
    if equipment.measure is not None:
        yield FunctionRig(equipment.measure, bench.to_stated, by_number=isinstance(bench.array, StoredBeams))
    elif equipment.simulation and (direct := equipment.simulation.direct_rig()):
        yield direct
    else:
        with ExitStack() as opened:
            if bench.settings.meter is None:
                receiver = opened.enter_context(open_receiver(bench))  # first, to settle while a board boots
                note("radio", {"snapshot": receiver.snapshot()})
                beamformer = opened.enter_context(open_beamformer(bench, equipment, note))
                yield stream_rig(bench, equipment, beamformer, receiver)
            else:
                beamformer = opened.enter_context(open_beamformer(bench, equipment, note))
                meter = opened.enter_context(open_meter(bench, equipment, note))
                yield MeterRig(beamformer, meter, bench.settings.meter.settle_s)


def stream_rig(bench: Bench, equipment: Equipment, beamformer: Beamformer, receiver: Receiver) -> StreamRig:
    if equipment.simulation is not None:  # its devices are served for this run alone
        return StreamRig(beamformer, receiver, receiver.settings)
    # By each profile's content, since a run folder keeps it under another name.
    boards = [board.model_dump(exclude={"profile"}) for board in bench.boards]
    profiles = [each.profile for each in bench.tiles or [bench]]
    key = bench.identity, boards, profiles, bench.settings.receiver, bench.settings.digital
    return CachingRig(beamformer, receiver, receiver.settings, repr(key))


@contextmanager
def open_beamformer(bench: Bench, equipment: Equipment, note: Note) -> Iterator[Beamformer]:
    digital, route = bench.settings.digital, bench.route
    if not bench.boards:
        raise InputError(
            f"The bench '{bench.name}' has no [board].", "Add its profile and port, or give --board."
        )
    with ExitStack() as opened:
        board = (_tiled_board if bench.tiles else _one_board)(bench, equipment.board, note, opened)
        ports = ", ".join(each.port for each in bench.boards if each.port) or None
        opened.enter_context(_in_use(board, bench.boards[0].model_copy(update={"port": ports}), note))
        send_digital = None
        if route == "flowgraph":
            if digital is None or digital.address is None:
                raise InputError("The flowgraph route needs digital.address.", "Give its ZeroMQ address.")
            send_digital = opened.enter_context(
                closing(WeightSender(digital.address, bench.array.chains))
            ).send
        yield Beamformer(
            board, bench.array, bench.region, note, bench.verify, send_digital, route == "combine"
        )


def _one_board(
    bench: Bench, given: Any, note: Note, opened: ExitStack, *, is_claimed: bool = False
) -> BoardDriver:
    (settings,) = bench.boards
    if settings.driver is None:
        assert settings.port is not None
        line_end = bench.commands.replying.line_end.decode()
        link = make_link("board", settings.port, bench.profile.link, settings.visa_library, line_end)
        opened.callback(claim(link.name).release)
        return ProfileBoard(bench.commands, link, note)
    if isinstance(bench.array, StoredBeams):
        return SelectingBoard(_driven(BOARD_DRIVERS, bench, settings, given, opened), bench.array, note)
    require_mapped(bench.calibration, order := bench.driver_order)
    device = _driven(BOARD_DRIVERS, bench, settings, given, opened, is_claimed)
    applies_digital = bench.array.chains > 1 and bench.route == "board"
    return PluggedBoard(device, bench.array, order, note, applies_digital=applies_digital)


def _tiled_board(bench: Bench, given: Any, note: Note, opened: ExitStack) -> BoardDriver:
    def noting(name: str, kind: str, fields: dict[str, Any]) -> None:
        note(kind, fields | {"cause": f"{name}: {fields['cause']}"} if "cause" in fields else fields)

    own = given.split(",") if isinstance(given, str) else given or [None] * len(bench.tiles)
    ports, tiles = [board.port for board in bench.boards], list[Tile]()
    with ExitStack() as if_one_fails:
        for part, tile, device in zip(bench.tile_parts, bench.tiles, own, strict=True):
            is_claimed = ports[len(tiles)] in ports[: len(tiles)]  # a driver's modules may share a controller
            with naming(part.name):
                board = _one_board(tile, device, partial(noting, part.name), opened, is_claimed=is_claimed)
            if_one_fails.callback(board.close)
            tiles.append(Tile(part, board))
        if_one_fails.pop_all()
    return TiledBoard(tiles)


@contextmanager
def open_meter(bench: Bench, equipment: Equipment, note: Note) -> Iterator[MeterDriver]:
    settings = bench.settings.meter
    assert settings is not None
    with ExitStack() as opened:
        if (profile := bench.meter_profile) is None:
            device = _driven(METER_DRIVERS, bench, settings, equipment.meter, opened)
        else:
            assert settings.port is not None
            link_settings = profile.link.model_copy(update={"baud": settings.baud or profile.link.baud})
            link = make_link(
                "meter", settings.port, link_settings, settings.visa_library, "" if profile.prompt else "\n"
            )
            opened.callback(claim(link.name).release)
            device = profile_meter(
                profile, link, command_values(profile, bench.driver_arguments(settings)), note
            )
        yield opened.enter_context(
            _in_use(MeterDriver(device, combines=bench.route == "combine"), settings, note)
        )


@contextmanager
def open_positioner(bench: Bench, equipment: Equipment, note: Note) -> Iterator[PositionerDriver]:
    settings = bench.settings.positioner
    assert settings is not None
    with ExitStack() as opened:
        device: Positioner
        if equipment.simulation and (direct := equipment.simulation.direct_positioner()):
            device = direct
        elif settings.profile == "grbl":
            assert settings.port is not None
            timing = LinkSettings(baud=settings.baud or LinkSettings().baud)
            link = make_link("positioner", settings.port, timing, settings.visa_library)
            opened.callback(claim(link.name).release)
            device = Grbl(settings, link, timing)
        elif settings.profile == "manual":
            device = Manual()
        else:
            device = _driven(POSITIONER_DRIVERS, bench, settings, equipment.positioner, opened)
        yield opened.enter_context(_in_use(PositionerDriver(device, settings), settings, note))


def open_receiver(bench: Bench) -> closing[Receiver]:
    if bench.settings.receiver is None:
        raise InputError(
            f"The bench '{bench.name}' has no [receiver] and no [meter].", "Add one of them, or give --meter."
        )
    return closing(Receiver(bench.settings.receiver))


def _driven(
    catalogue: Catalogue,
    bench: Bench,
    settings: DeviceSettings,
    given: Any,
    opened: ExitStack,
    is_claimed: bool = False,
) -> Any:
    """The object that drives a device: the user's own, or one of the driver that the bench names."""
    kind, name = catalogue.kind, settings.driver or ""
    if inspect.isclass(given) or inspect.isfunction(given):
        return build(kind, given, {}, {})
    if given is not None and not isinstance(given, str):
        return given
    if names_code(name):
        if given is None:
            raise InputError(
                f"The bench's {kind} is the code '{name}', and a file may not choose what is run.",
                f"If you trust it, add --{kind} {name}, or give {kind}= in Python.",
            )
        return build(kind, catalogue.find_or_import(name), {}, {})
    factory = catalogue.find(name)
    if settings.port is not None and not is_claimed:
        opened.callback(claim(settings.port).release)
    return build(kind, factory, bench.driver_arguments(settings), settings.options)


@contextmanager
def _in_use(device: Device, settings: DeviceSettings, note: Note) -> Iterator[Device]:
    """A device that cannot be closed is told of, and hides neither a result nor an earlier error."""
    failure: BaseException | None = None
    try:
        device.open()
        note(
            settings.table,
            {"identity": device.identity, "port": settings.port, "snapshot": device.snapshot()},
        )
        yield device
    except BaseException as error:
        failure = error
        raise
    finally:
        try:
            with undisturbed():
                device.close()
        except NfhilError as error:
            if failure is not None:
                failure.add_note(str(error))
            else:
                note("unclosed", {"device": settings.table, "cause": str(error)})
