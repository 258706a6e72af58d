"""Opening a bench's devices. Each is closed whatever the others do."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.function_rig import FunctionRig
from nfhil.acquire.rig import Rig
from nfhil.acquire.stream_rig import LiveRig
from nfhil.bench.load import Bench
from nfhil.devices.boards.profile_board import ProfileBoard
from nfhil.devices.interfaces import Note
from nfhil.devices.links.link import make_link
from nfhil.devices.links.lock import claim
from nfhil.devices.radio.receiver import Receiver
from nfhil.devices.radio.weight_sender import WeightSender
from nfhil.engine.equipment import Equipment
from nfhil.errors import InputError


def reachable(bench: Bench, equipment: Equipment) -> AbstractContextManager[Bench]:
    """The bench itself, or in simulation the same bench pointed at virtual devices."""
    return nullcontext(bench) if equipment.simulation is None else equipment.simulation.served()


@contextmanager
def open_rig(bench: Bench, equipment: Equipment, note: Note) -> Iterator[Rig]:
    if equipment.measure is not None:
        yield FunctionRig(equipment.measure)
    elif equipment.simulation and (direct := equipment.simulation.direct_rig()):
        yield direct
    else:
        with ExitStack() as opened:
            bench = opened.enter_context(reachable(bench, equipment))
            receiver = opened.enter_context(open_receiver(bench))  # first, to settle while a board boots
            yield LiveRig(bench, opened.enter_context(open_beamformer(bench, note)), receiver, note)


@contextmanager
def open_beamformer(bench: Bench, note: Note) -> Iterator[Beamformer]:
    settings, digital = bench.settings.board, bench.settings.digital
    if settings is None:
        raise InputError(
            f"The bench '{bench.name}' has a [receiver] and no [board].", "Add its profile and port."
        )
    route, commands = bench.route, bench.commands
    line_end = commands.replying.line_end.decode()
    link = make_link("board", settings.port, bench.profile.link, settings.visa_library, line_end)
    with ExitStack() as opened:
        opened.callback(claim(link.name).release)
        board = opened.enter_context(closing(ProfileBoard(commands, link, note)))
        board.open()
        note("board", {"identity": board.identity, "port": settings.port, "snapshot": board.snapshot()})
        send_digital = None
        if route == "flowgraph":
            if digital is None or digital.address is None:
                raise InputError("The flowgraph route needs digital.address.", "Give its ZeroMQ address.")
            send_digital = opened.enter_context(
                closing(WeightSender(digital.address, bench.array.chains))
            ).send
        yield Beamformer(board, note, bench.verify != "never", send_digital)


def open_receiver(bench: Bench) -> closing[Receiver]:
    if bench.settings.receiver is None:
        raise InputError(
            f"The bench '{bench.name}' has a [board] and no [receiver].", "Add its address and sample rate."
        )
    return closing(Receiver(bench.settings.receiver))
