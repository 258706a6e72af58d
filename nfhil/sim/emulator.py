"""A virtual lab for other programs, with the bench file that reaches it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from nfhil.bench.load import Bench, profile_name
from nfhil.bench.places import Place, position_of
from nfhil.bench.save import bench_text
from nfhil.errors import InputError
from nfhil.files.atomic import require_writable, write_text
from nfhil.sim.lab import LOOPBACK, VirtualLab, seeded_channel

_HEADING = "# This bench reaches a virtual board and radio, for as long as they are served.\n"
_SERVED = "\n[simulation]\nserved = true  # what is measured here is marked as simulated\n"


class Served(NamedTuple):
    lab: VirtualLab
    text: str


@contextmanager
def serve(
    bench: Bench, seed: int, at: Place | None, path: Path | None, host: str = LOOPBACK
) -> Iterator[Served]:
    if path is not None:
        require_writable(path)
        if path.exists() and path.stat().st_size and not path.read_bytes().startswith(_HEADING.encode()):
            raise InputError(f"{path} exists, and is not an emulator's bench.", "Name another file.")
    # By name, as the other program will read it.
    bench = bench.changed(simulation={"profile": profile_name(bench.settings)})
    channel = seeded_channel(bench, seed, None if at is None else position_of(at, bench.array.geometry))
    with VirtualLab(bench, channel, seed, host) as lab:
        text = _HEADING + bench_text(lab.bench) + _SERVED
        if path is not None:
            write_text(path, text)
        yield Served(lab, text)
