"""Boards that only recall stored beams: literal bytes, an object, and the twin."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import tomli_w

import nfhil
from nfhil.bench.load import load_bench
from tests.devices.boards.scripted import scripted
from tests.support import cli

ARRAY = {"beams": "beams.csv", "frequency_hz": 60e9}
BINARY = '[frame]\nbinary = true\nsend = "{body}"\nreply = "{body}"\n'


@pytest.fixture(autouse=True)
def beams(in_empty_folder):
    Path("beams.csv").write_text("beam,angle_deg\n" + "".join(f"{n},{4 * n - 120}\n" for n in range(22, 40)))


def bench_with(profile):
    Path("board.toml").write_text(profile)
    return load_bench({"array": ARRAY, "simulation": {"profile": "board.toml"}})


def test_the_shipped_profile_selects_and_reads_back():
    bench = load_bench({"array": ARRAY})
    with scripted(bench, (b"BEAM 23\n", b"OK\n"), (b"BEAM?\n", b"23\n")) as board:
        board.set_beam(bench.array.numbered(23), verify=True)


@pytest.mark.parametrize(
    ("profile", "sent"),
    [
        ('[select]\nsend = "rx.set_beam({index})"', b"rx.set_beam(35)\n"),
        (BINARY + '[select]\nsend = "42 {index}"', b"\x42\x00\x23"),
        (BINARY + '[fields.pointer]\nbits = "0b1 state[6:0]"\n[select]\nsend = "39 {pointer}"', b"\x39\xa3"),
    ],
)
def test_a_profile_needs_only_select(profile, sent):
    bench = bench_with(profile)
    with scripted(bench, (sent, b"")) as board:
        board._link.write(bench.commands.wire_bytes(bench.commands.values_of(bench.array.numbered(35))))


def test_a_profile_must_suit_the_kind_of_array():
    with pytest.raises(nfhil.InputError, match=r"needs a \[select\]"):
        _ = bench_with('[set]\nsend = "SET {phases}"').commands
    with pytest.raises(nfhil.InputError, match=r"\[select\] needs \{index\}"):
        _ = bench_with('[select]\nsend = "NEXT"').commands
    with pytest.raises(nfhil.InputError, match="only selects stored beams"):
        _ = load_bench("lab64").changed(simulation={"profile": "text-select"}).commands


def test_an_object_that_holds_another_beam_is_caught_and_parked():
    parked, meter = [], SimpleNamespace(read_power=lambda: 1.0)
    board = SimpleNamespace(
        select_beam=lambda index: None, read_beam=lambda: 0, park=lambda: parked.append(1)
    )
    with pytest.raises(nfhil.DeviceError, match="was selected, and the board holds 0"):
        nfhil.train({"array": ARRAY}, board=board, meter=meter)
    assert parked
    with pytest.raises(nfhil.InputError, match=r"no select_beam\(\) method"):
        nfhil.train({"array": ARRAY}, board=SimpleNamespace(set_codes=print), meter=meter)


@pytest.mark.system
def test_the_twin_is_checked_and_trained_through_a_reset():
    simulation = {"meter": "keysight-x-series", "snr_db": 25, "at": [8, 5], "wire_time": False}
    Path("kit.toml").write_text(tomli_w.dumps({"array": ARRAY, "simulation": simulation}))
    assert cli("check", "kit.toml").exit_code == 0
    faulty = {"array": ARRAY, "simulation": simulation | {"faults": {"reset": 45}}}
    assert nfhil.train(faulty, out="run").beam == 32
    assert "fault" in [
        json.loads(line)["event"] for line in Path("run/journal.jsonl").read_text().splitlines()
    ]


def test_every_stored_beam_is_read_back_since_one_may_hide_a_stuck_bit():
    held = []
    board = SimpleNamespace(
        select_beam=lambda index: held.append(26 if index == 27 else index), read_beam=lambda: held[-1]
    )
    meter = SimpleNamespace(read_power=lambda: 1e-3 + 2.0 ** -abs(held[-1] - 32))
    with pytest.raises(nfhil.DeviceError, match="27 was selected, and the board holds 26"):
        nfhil.train({"array": ARRAY}, strategy="exhaustive", board=board, meter=meter)
