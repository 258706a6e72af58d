"""The profile language, on boards that nfhil does not ship."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nfhil
from nfhil.devices.boards.faults import Garbled
from nfhil.devices.boards.language.framing import CHECKSUMS, Framing
from nfhil.devices.boards.language.profile import FieldSettings, FrameSettings
from nfhil.devices.boards.language.words import Field, Variables
from nfhil.devices.links.link import PassingFault
from nfhil.sim.devices.board import Firmware
from tests.devices.boards.scripted import beam_of, scripted
from tests.support import small_bench

SET = '[set]\nsend = "P{phases}"\n'
BINARY = '[set]\nsend = "{phases}"\n[frame]\nbinary = true\n'


def bench_with(profile, **array):
    Path("mine.toml").write_text(profile)
    return small_bench(array={"elements": 3, "phase_bits": 4, **array}, simulation={"profile": "mine.toml"})


@pytest.mark.parametrize(
    ("profile", "sent"),
    [
        (SET + '[fields.phases]\nformat = "hex"\nseparator = " "', b"P1 A F\n"),
        (
            SET + '[fields.phases]\nscale = 22.5\nseparator = ";"\n[frame]\nsend = "{body}\\r"',
            b"P22.5;225;337.5\r",
        ),
        (SET + '[fields.phases]\nformat = "block"', b"P#13\x01\x0a\x0f\n"),
        (SET + "[phase]\nchannel_of_element = [2, 0, 1]", b"P10,15,1\n"),
        (
            SET + '[fields.phases]\nbits = "dac"\n[tables]\nby_state.dac = ' + str(list(range(0, 1600, 100))),
            b"P100,1000,1500\n",
        ),
        (
            '[set]\neach = 1\nsend = "CH{n}={phases}"\n[fields.n]\nbits = "channel"\noffset = 1',
            b"CH1=1\nCH2=10\nCH3=15\n",
        ),
        (SET + '[latch]\nsend = "GO"', b"P1,10,15\nGO\n"),
        (
            SET + '[frame]\nsend = "${body}*{checksum}\\r\\n"\nchecksum = "xor8"\nchecksum_skip = [1, 1]',
            b"$P1,10,15*64\r\n",
        ),
        (BINARY + '[fields.phases]\nbit_order = "low-first"', bytes.fromhex("08 05 0F")),
        (
            BINARY + '[fields.phases]\nbits = "channel[7:0] 0x0 state"\nbyte_order = "little"',
            bytes.fromhex("0100 0A01 0F02"),
        ),
        (
            BINARY + 'send = "AA55 {length} {body} {checksum}"\nchecksum = "sum8"\nchecksum_skip = [2, 0]',
            bytes.fromhex("AA55 03 010A0F 1D"),
        ),
    ],
)
def test_words_leave_as_the_profile_says_and_the_virtual_board_reads_them(profile, sent):
    bench = bench_with(profile)
    commands, latched = bench.commands, []
    assert commands.wire_bytes(commands.values_of(beam_of(bench, [1, 10, 15]))) == sent
    firmware, buffer = Firmware(commands, latched.append, lambda: False), bytearray(sent)
    while frame := commands.sending.take(buffer, [step.send for _, step in firmware.steps]):
        firmware.answer(frame.body)
    assert [commands.codes_of(values).tolist() for values in latched] == [[[1, 10, 15]]]


@pytest.mark.system
def test_chunked_writes_and_a_park_command():
    bench = bench_with(SET + '[link]\nchunk_bytes = 4\n[park]\nsend = "OFF"')
    with scripted(bench, (b"P1,1", b""), (b"0,15", b""), (b"\n", b""), (b"OFF\n", b"")) as board:
        board.set_beam(beam_of(bench, [1, 10, 15]))
        assert board.park()


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("sum8", 0xDD),
        ("sum8-negated", 0x23),
        ("xor8", 0x31),
        ("crc8", 0xF4),
        ("crc16-ccitt", 0x29B1),
        ("crc16-xmodem", 0x31C3),
        ("crc16-modbus", 0x4B37),
        ("crc32", 0xCBF43926),
    ],
)
def test_checksums_give_their_published_check_values(name, check):
    assert CHECKSUMS[name][1](b"123456789") == check


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        ('[set]\nsend = "P{phase}"', "Did you mean 'phases'"),
        ('[set]\nsend = "P"', "sends no phases"),
        ('[set]\nsend = "{phases.__class__}"', "is unknown"),
        ('[set]\nsend = "{phases:>999999999}"', "formats go under"),
        (SET + '[fields.phases]\nbits = "stat[3:0]"', "Did you mean 'state'"),
        (SET + '[fields.phases]\nbits = "state[1:0]"', "same word"),
        (SET + "[phase]\nbits = 6", "6 bit"),
        (SET + "[phase]\nelements = 4", "4 shifters"),
        (SET + "[phase]\nchannel_of_element = [1, 2, 3]", "counted from 0"),
        (SET + "[link]\nbaudrate = 9600", "Did you mean 'baud'"),
        ("table_size = 4\n" + SET, "beam table needs"),
        ("version = 2\n" + SET, "Upgrade nfhil"),
        (BINARY.replace("{phases}", "ZZ {phases}"), "hex digits"),
    ],
)
def test_a_wrong_profile_is_refused_before_anything_is_sent(profile, cause):
    with pytest.raises(nfhil.InputError, match=cause):
        bench_with(profile).commands  # noqa: B018


@st.composite
def fields(draw):
    bits, count = draw(st.integers(1, 10)), draw(st.integers(1, 20))
    form = draw(st.sampled_from(["decimal", "hex", "bytes", "block"]))
    settings = FieldSettings(
        bits=draw(st.sampled_from(["state", "channel[4:0] state", "0b10 state 0x5", "gain 0b1 state"])),
        format=form,
        packed=form != "decimal" and draw(st.booleans()),
        bit_order=draw(st.sampled_from(["high-first", "low-first"])),
        byte_order=draw(st.sampled_from(["big", "little"])),
        last_first=draw(st.booleans()),
    )
    lists = {"states": {"state": np.arange(2**bits)}, "gains": {"gain": np.arange(5)}}
    variables = Variables(lists | {"channels": {"channel": np.arange(count)}}, bits, np.ones(5))
    states = draw(st.lists(st.integers(0, 2**bits - 1), min_size=count, max_size=count))
    return Field(settings, variables, range(count), True), np.array(states)


@given(fields())
def test_words_survive_a_round_trip(drawn):
    field, states = drawn
    codes = {"states": states, "gains": states % 5}
    decoded = field.decode(field.encode(codes))
    assert "states" in decoded
    assert all(found.tolist() == codes[name][field.channels].tolist() for name, found in decoded.items())


CRC_FRAME = Framing(
    "A5 {sequence} {length} {body} {checksum}",
    FrameSettings(binary=True, length_bytes=2, checksum="crc16-ccitt"),
    has_blocks=False,
)


@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(1, 9))
def test_frames_survive_any_cutting_up(bodies, size):
    stream = b"".join(CRC_FRAME.wrap(body, number) for number, body in enumerate(bodies))
    buffer, found = bytearray(), []
    for first in range(0, len(stream), size):
        buffer += stream[first : first + size]
        while frame := CRC_FRAME.take(buffer, []):
            found.append(tuple(frame))
    assert found == [(body, number) for number, body in enumerate(bodies)]


@given(st.binary(min_size=1, max_size=30), st.data())
def test_one_flipped_bit_never_passes_the_crc(body, data):
    frame = bytearray(CRC_FRAME.wrap(body, 1))
    frame[data.draw(st.integers(0, len(frame) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    try:
        assert CRC_FRAME.take(frame, []) is None
    except Garbled as fault:
        assert "damaged" in fault.cause


@pytest.mark.parametrize("profile", ["text-serial", "scpi-generic", "nfhil-binary"])
def test_arbitrary_replies_give_only_our_own_faults(profile):
    bench = small_bench(array={"elements": 2}, simulation={"profile": profile})
    commands = bench.commands

    @given(st.binary(max_size=30) | st.text("0123456789,-.e ", max_size=30).map(str.encode))
    def check(body):
        values = commands.blank(-1)
        try:
            commands.replying.take(bytearray(body + b"\n"), [])
            commands.steps["read_back"][0].replies[0].read(body, values)
        except (PassingFault, ValueError):  # the conversation turns the second into the first
            return
        assert values.states.min() >= 0

    check()
