"""The reference firmware, built for the Uno and run under simavr with the real driver."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from nfhil.bench.load import load_bench
from nfhil.devices.boards.profile_board import ProfileBoard
from nfhil.devices.links.link import make_link
from tests.devices.boards.scripted import beam_of, exchange, framed
from tests.support import ROOT, require, small_bench

pytestmark = pytest.mark.system

ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
SIMAVR = Path("/usr/include/simavr")
CORE = "main.cpp wiring.c wiring_digital.c hooks.c HardwareSerial.cpp HardwareSerial0.cpp Print.cpp WMath.cpp"


@pytest.fixture(scope="module")
def simulator(tmp_path_factory):
    tools = shutil.which("avr-gcc") and shutil.which("cc") and ARDUINO.is_dir() and SIMAVR.is_dir()
    require(tools, "the AVR tools: gcc-avr, avr-libc, arduino-core-avr, libsimavr-dev and libelf-dev")
    folder, core, spi = (
        tmp_path_factory.mktemp("avr"),
        ARDUINO / "cores/arduino",
        ARDUINO / "libraries/SPI/src",
    )
    flags = ["-mmcu=atmega328p", "-DF_CPU=16000000L", "-DARDUINO=10819", "-Os", "-flto", "-Wl,--gc-sections"]
    includes = [f"-I{path}" for path in (core, spi, ARDUINO / "variants/standard")]
    sketch = ROOT / "firmware_profiles/spi_bridge/spi_bridge.ino"
    sources = [*(core / name for name in CORE.split()), spi / "SPI.cpp", "-x", "c++", sketch]
    subprocess.run(["avr-gcc", *flags, *includes, *sources, "-o", folder / "bridge.elf"], check=True)
    host = Path(__file__).with_name("simavr_host.c")
    subprocess.run(["cc", f"-I{SIMAVR}", host, "-lsimavr", "-lelf", "-o", folder / "host"], check=True)
    return [folder / "host", folder / "bridge.elf"]


@contextmanager
def bridge(simulator, bench):
    """The driver on the bridge's port, and its link. The SPI traffic goes to spi.log."""
    import tty

    patient = bench.profile.link.model_copy(update={"timeout_s": 20.0})  # simavr is not real time
    bench = replace(bench, profile=bench.profile.model_copy(update={"link": patient}))
    near, far = os.openpty()
    tty.setraw(far)
    link = make_link("board", os.ttyname(far), bench.profile.link)
    with (
        open("spi.log", "wb") as log,
        subprocess.Popen(simulator, stdin=near, stdout=near, stderr=log) as process,
    ):
        try:
            board = ProfileBoard(bench.commands, link)
            board.open()
            yield board, link
        finally:
            process.kill()
            link.close()
            os.close(near)
            os.close(far)


def spi():
    return Path("spi.log").read_text().split()


def chip_bench(profile, elements, bits):
    return small_bench(array={"elements": elements, "phase_bits": bits}, simulation={"profile": profile})


def test_pe44820_gets_a_latch_after_each_word(simulator):
    bench = chip_bench("pe44820", 3, 8)
    with bridge(simulator, bench) as (board, _):
        board.set_beam(beam_of(bench, [1, 64, 128]))
    assert board.identity == "nfhil SPI bridge 1"
    assert spi() == ["[1000]L", "[0058]L", "[0024]L"]


def test_a_daisy_chain_longer_than_the_serial_buffer_gets_one_latch(simulator):
    bench = chip_bench("maps-010164", 256, 6)
    with bridge(simulator, bench) as (board, _):
        board.set_beam(beam_of(bench, [1, 2, 3, 63] * 64))
    assert spi() == ["[" + "FC3081" * 64 + "]L"]  # 111111 000011 000010 000001


def test_adar1000_is_started_loaded_and_read_back(simulator):
    bench = load_bench("cn0566")
    with bridge(simulator, bench) as (board, _):
        board.set_beam(beam_of(bench, [64, 0, 0, 0, 0, 0, 32, 0], [1, 1]))
        board.self_test()
    writes = [transfer[1:7] for transfer in spi()]
    assert " ".join(writes[:9]) == "000081 000018 040102 040055 003860 002E7F 003408 003516 003120"
    assert (writes[14], writes[28:30], writes[40:42]) == (
        "200081",
        ["001421", "00153D"],
        ["20181F", "201920"],
    )
    assert writes[44:46] == ["002801", "202801"]
    talking, at_reads = set(), []  # the chips whose serial output is on; chip 0's register 0 reaches all
    for chip, is_read, register, value in (
        (int(w[0], 16) >> 1 & 3, w[0] > "7", w[1:4], w[4:]) for w in writes
    ):
        if is_read:
            at_reads.append(set(talking))
        elif register == "000":
            reached = {chip} if chip else {0, 1, 2, 3}
            talking = talking | reached if value == "18" else talking - reached
    assert (at_reads, talking) == ([{0}, {1}], set())
    assert board.faults == 0


def test_a_damaged_or_senseless_request_moves_no_pin(simulator):
    damaged = bytearray(framed(0xA5, 7, "54 02 1234"))
    damaged[6] ^= 1
    senseless, refusal = exchange(8, "54 02 123456", "45" + b"not whole transfers".hex())
    with bridge(simulator, chip_bench("pe44820", 3, 8)) as (_, link):
        link.write(bytes(damaged) + senseless)
        reply = b""
        while len(reply) < len(refusal) and (more := link.read(20)):
            reply += more
    assert reply == refusal
    assert spi() == []
