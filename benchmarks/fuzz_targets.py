"""Each of nfhil's own parsers, given any bytes, must raise a clear error or give a right value.

A target checks what it can of the value by other means than the parser's. Its seeds are sound inputs.
"""

import math
import re
import shutil
import struct
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nfhil
from benchmarks.fuzz_files import READERS
from nfhil.bench.load import load_bench
from nfhil.devices.boards.language.command_set import CommandSet
from nfhil.devices.boards.language.profile import load_profile
from nfhil.devices.meters import dialogue
from nfhil.devices.meters.profile import Reply, command_values, load_meter_profile
from nfhil.devices.meters.profile_meter import profile_meter
from nfhil.devices.positioners import grbl
from nfhil.devices.radio import wire
from nfhil.devices.radio.decoder import MessageDecoder, StreamDecoder
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.engine.ledger import Ledger
from nfhil.files.tables import read_columns

ROOT = Path(__file__).parent.parent
_DATA = ROOT / "tests" / "data"
_RADIO = {"address": "tcp://127.0.0.1:1", "sample_rate_hz": 1000}
AWKWARD = [
    b"9" * 30,
    b"9" * 5000,
    b"65536",
    b"64",
    b"-1",
    b"0",
    b"0.5",
    b"1e999",
    b"1e300",
    b"NaN",
    b"null",
    b"true",
]
AWKWARD += [b"[]", b"[1]", b"{}", b'""', b"-", b"{", b'"', b"\n", b",", b"\xff" * 8, b"\0" * 4]
_PROFILES = ("text-serial", "scpi-generic", "nfhil-binary", "maps-010164")


class Target(NamedTuple):
    parse: Callable[[bytes], None]  # it may write in the current folder
    seeds: Callable[[], list[bytes]]

    def __call__(self, data: bytes) -> None:
        try:
            self.parse(data)
        except nfhil.NfhilError as error:
            assert error.cause and error.remedy and len(str(error)) < 20_000


def _files(folder: Path, pattern: str) -> Callable[[], list[bytes]]:
    return lambda: [path.read_bytes()[:4000] for path in sorted(folder.glob(pattern))]


def _numbers_in(text: str) -> set[float]:
    return set(map(float, re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text)))


def _pmt(data: bytes) -> None:
    value = wire.decode_pmt(data)
    if isinstance(value, float):
        assert data[:1] == b"\x04" and (math.isnan(value) or struct.pack(">d", value) == data[1:])
    if isinstance(value, wire.Pair) and isinstance(value.second, np.ndarray):
        assert data.endswith(value.second.tobytes())
    for item in ("complex64", "float32", "int16"):
        with suppress(nfhil.DeviceError):
            MessageDecoder(ReceiverSettings(**_RADIO, sink="message", item=item)).decode(data)


def _tag_header(data: bytes) -> None:
    with suppress(nfhil.DeviceError):
        StreamDecoder(ReceiverSettings(**_RADIO)).decode(data)
    header = wire.read_header(data)
    assert header.offset == int.from_bytes(data[3:11], "little")
    assert len(header.tags) == int.from_bytes(data[11:19], "little")
    if block := StreamDecoder(ReceiverSettings(**_RADIO, item="float32", pass_tags=True)).decode(data):
        assert (block.offset, block.items.tobytes()) == (header.offset, data[header.size :])


@cache
def _bench() -> "nfhil.bench.load.Bench":
    return load_bench("lab64").changed(array={"elements": 8})


def _profile(data: bytes) -> None:
    """Whatever a profile that loads would send must fit its own template."""
    Path("profile.toml").write_bytes(data)
    commands = CommandSet(load_profile("profile.toml", Path()), _bench().array)
    values = commands.blank()
    values.states[:] = np.arange(8) * 9
    commands.wire_bytes(values)
    for step in commands.steps["set"]:
        assert step.send.matches(step.send.render(values))


@cache
def _command_sets() -> list[CommandSet]:
    return [CommandSet(load_profile(name, Path()), _bench().array) for name in _PROFILES]


def _board_replies() -> list[bytes]:
    return [
        commands.replying.wrap(reply.render(commands.blank(5)), 0)
        for commands in _command_sets()
        for steps in commands.steps.values()
        for step in steps
        for reply in step.replies + step.errors
    ]


def _board_reply(data: bytes) -> None:
    for commands in _command_sets():
        known = [reply for steps in commands.steps.values() for step in steps for reply in step.replies]
        frame = None
        with suppress(nfhil.DeviceError):
            frame = commands.replying.take(bytearray(data), known)
        for reply in known if frame else ():
            values = commands.blank()
            with suppress(ValueError):  # which a conversation reports as a garbled reply
                reply.read(frame.body, values)
                assert ((values.states >= 0) & (values.states < 64)).all()
                if reply.fields and not commands.profile.frame.binary:
                    assert values.states.tolist() == list(map(int, re.findall(rb"\d+", frame.body)))


def _meter_profile(data: bytes) -> None:
    Path("meter.toml").write_bytes(data)
    profile = load_meter_profile("meter.toml", Path())
    meter = profile_meter(profile, None, command_values(profile, {"frequency_hz": 1e9}), print)
    assert not any("*RST" in command.upper() for command in meter.snapshot()["sent"])


def _meter_reply(data: bytes) -> None:
    text = data.decode("latin-1")
    with suppress(nfhil.DeviceError):
        status = dialogue.parse_status(text)
        assert status in _numbers_in(text) or re.search("true|false", text, re.IGNORECASE)
    for unit in ("watts", "complex", "dbm"):
        with suppress(nfhil.DeviceError):
            found = dialogue.parse_reading(text, Reply(unit=unit))
            numbers = [Decimal(float(cell)) for cell in re.findall(r"[-+.\deE]+", text)]
            assert max(map(abs, numbers)) < 9e37
            if unit == "complex":
                found, numbers = found.real, numbers[::2]
            elif unit == "dbm":
                numbers = [10 ** (number / 10) for number in numbers]
            mean = float(sum(numbers) / len(numbers))
            expected = max(1000 * mean, 0) if unit == "watts" else mean
            assert math.isclose(found, expected, abs_tol=1e-9 * float(max(map(abs, numbers))) + 1e-300)


def _grbl(data: bytes) -> None:
    line = data.decode("latin-1")
    grbl.trouble_in(line, "G0 X1")
    if status := grbl.parse_status(line):
        for name, place in (("MPos", status.machine), ("WPos", status.work), ("WCO", status.offset)):
            sent = re.findall(rf"\|{name}:([-.,\d]+)(?=[|>])", line)
            assert place is None or place in [list(_floats(cells)) for cells in sent]


def _floats(cells: str) -> list[float]:
    with suppress(ValueError):
        return [float(cell) for cell in cells.split(",")]
    return []


def _table(data: bytes) -> None:
    Path("table.csv").write_bytes(data)
    columns = read_columns(Path("table.csv"), "state", "state,phase_deg")
    assert len({len(column) for column in columns.values()}) == 1
    if len(data) < 10_000 and data.isascii() and not re.search(rb'\0|0[xX]|"', data):
        text = data.decode()
        sent = _numbers_in(text) | {
            float(f"{cell}".replace(",", "."))
            for cell in re.findall(
                r"(?=(?<![\d.])([-+]?\d*,\d+(?:[eE][-+]?\d+)?|[-+]?\d+,[eE][-+]?\d+))", text
            )
        }
        assert all(value in sent for column in columns.values() for value in column)


def _journal_seeds() -> list[bytes]:
    lines = (_DATA / "format-2" / "run" / "journal.jsonl").read_bytes().splitlines(keepends=True)
    remembered = b'{"event":"timing","remembered":true,"guard_s":0.02,"earliest_s":0.01,"window_s":0.005}\n'
    step = b'{"event":"step","number":0,"readings":1,"rows":[{"angle_deg":1.0,"power_db":-3.0}]}\n'
    return [
        b"".join(lines[:9]),
        b"".join([*lines[:7], remembered, step, b'{"event":"rewind","n":1}\n', lines[-1]]),
    ]


def _journal(data: bytes) -> None:
    journal = Path("run", "journal.jsonl")
    if not journal.exists():
        shutil.copytree(_DATA / "format-2" / "run", "run", ignore=shutil.ignore_patterns("result.json"))
    journal.write_bytes(data)
    run = nfhil.load_run("run")
    array = run._bench.array
    ledger = Ledger(array)
    ledger.journal.path, ledger.reject = journal, lambda cause: None
    ledger.restore()
    assert len(run.powers) == len(run.weights) == len(run.times_s) <= data.count(b"\n")
    assert all(np.isfinite(column).all() for column in (run.powers, run.weights, run.times_s))
    assert (run.powers >= 0).all() and (run.codes <= len(array.shifter.states)).all()
    assert all(isinstance(row, dict) for row in run.rows)
    run.export("run.csv")


TARGETS = {
    "pmt": Target(_pmt, _files(_DATA / "gnuradio-captures", "msg_*.bin")),
    "tag-header": Target(_tag_header, _files(_DATA / "gnuradio-captures", "[pr]*.bin")),
    "profile": Target(_profile, _files(ROOT / "firmware_profiles", "*.toml")),
    "board-reply": Target(_board_reply, _board_replies),
    "meter-profile": Target(_meter_profile, _files(ROOT / "meter_profiles", "*.toml")),
    "meter-reply": Target(
        _meter_reply,
        lambda: [b"+1.5E-03,-2.25E-04", b"-41.5 -42.0", b"+9.91E+37", b'-113,"Undefined header"'],
    ),
    "grbl": Target(
        _grbl, lambda: [b"<Idle|MPos:1.500,-2.000,0.000|FS:0,0|WCO:0.5,0,0>", b"<Run|WPos:3,4>", b"ALARM:1"]
    ),
    "table": Target(
        _table,
        lambda: [b"state,phase_deg\n0,0.5\n1,-1e2\n", b"# x\nState;Phase\n;deg\n0;1,5\n1;2,5\nEND\n"],
    ),
    "journal": Target(_journal, _journal_seeds),
    **{name: Target(*reader) for name, reader in READERS.items()},
}
