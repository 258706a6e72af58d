"""Each profile against bytes worked out by hand from its board's documents."""

import numpy as np
import pytest

from nfhil.bench.load import load_bench
from nfhil.devices.boards.language.profile import load_profile
from nfhil.files.locate import shipped_names
from tests.devices.boards.scripted import beam_of, exchange, scripted
from tests.support import ROOT, small_bench


def bench_for(profile, elements, bits, **array):
    return small_bench(
        array={"elements": elements, "phase_bits": bits, **array}, simulation={"profile": profile}
    )


@pytest.mark.system
def test_text_serial():
    bench = bench_for("text-serial", 4, 6)
    script = [
        (b"GET?\n", b"0,0,0,0\n"),
        (b"ID?\n", b"BOARD 7\r\n"),
        (b"SET 0,5,63,17\n", b"OK\n"),
        (b"GET?\n", b"0,5,63,17\n"),
    ]
    with scripted(bench, *script) as board:
        board.open()
        board.set_beam(beam_of(bench, [0, 5, 63, 17]), verify=True)
    assert board.identity == "BOARD 7"


@pytest.mark.system
def test_scpi_generic_takes_one_write_an_exchange():
    bench = bench_for("scpi-generic", 3, 6)
    script = [
        (b":PHAS:DATA?\n", b"0,0,0\n"),
        (b"*CLS;*IDN?\n", b"ACME,ARRAY,0,1\n"),
        (b":PHAS:DATA 1,2,60;*OPC?;:SYST:ERR?\n", b'1;0,"No error"\n'),
    ]
    with scripted(bench, *script) as board:
        board.open()
        board.set_beam(beam_of(bench, [1, 2, 60]))
    assert board.identity == "ACME,ARRAY,0,1"


def test_opensource_ris_has_the_top_left_element_in_its_top_bit():
    bench, codes = load_bench("opensource-ris"), np.zeros((16, 16), int)
    codes[0, 0] = codes[0, 15] = codes[1, 1] = codes[15, 15] = 1
    digits = b"8001" + b"4000" + b"0000" * 13 + b"0001"
    with scripted(
        bench, (b"!0x" + digits + b"\n", b"#OK\n"), (b"?Pattern\n", b"#0X" + digits + b"\n")
    ) as board:
        board.set_beam(beam_of(bench, codes), verify=True)


@pytest.mark.system
def test_the_raw_array_takes_byte_i_for_address_i():
    bench = bench_for("pe44820-raw16", 16, 8)
    with scripted(bench, (b"\x00\x0a\xff\x80" + b"\x01" * 12, b"")) as board:
        board.set_beam(beam_of(bench, [0, 10, 255, 128] + [1] * 12))


def test_pe44820_sends_13_bits_low_first_with_opt_copying_bit_6():
    bench = bench_for("pe44820", 3, 8)
    # After 000: D0..D7, OPT, A0..A3. 10000000 0 0000; 00000010 1 1000; 00000001 0 0100.
    with scripted(bench, exchange(0, "54 02 1000 0058 0024")) as board:
        board.set_beam(beam_of(bench, [1, 64, 128]))


def test_maps_010164_sends_the_last_part_first():
    bench = bench_for("maps-010164", 3, 6)
    # Six bits of padding, then 111111 100000 000001.
    with scripted(bench, exchange(0, "54 00 03 F8 01")) as board:
        board.set_beam(beam_of(bench, [1, 32, 63]))


@pytest.mark.system
def test_adar1000_starts_each_chip_and_maps_the_phaser_elements():
    bench = load_bench("cn0566")
    start = "{0}0081 {0}0018 {1}0102 {1}0055 {0}3860 {0}2E7F {0}3408 {0}3516 {0}3120"
    start += "{0}10FF {0}11FF {0}12FF {0}13FF {0}0000"
    # Element 7 (from 1) is chip 0's first channel, and element 1 is chip 1's third.
    words = "001421 00153D 00163F 001720 00183F 001920 001A3F 001B20"
    words += "20143F 201520 20163F 201720 20181F 201920 201A3F 201B20"
    script = [
        exchange(0, "49", "4B 6869"),
        exchange(1, "5403" + start.format("00", "04")),
        exchange(2, "5403" + start.format("20", "24")),
        exchange(3, "49", "4B 6869"),
        exchange(4, "5403" + words),
        exchange(5, "5403 002801 202801"),
    ]
    with scripted(bench, *script) as board:
        board.open()
        board.set_beam(beam_of(bench, [64, 0, 0, 0, 0, 0, 32, 0], [1, 1]))
    assert np.angle(bench.array.shifter.states[32], deg=True) == 90  # here the phase rises with the state


def test_nfhil_binary_stores_a_beam_once_and_then_selects_it():
    bench = bench_for("nfhil-binary", 2, 4, rf_chains=2)
    first, second = beam_of(bench, [[1, 2], [15, 0]], [1, -0.5j]), beam_of(bench, [[3, 3]], [2])
    script = [
        exchange(0, "4C 0000 12F0 3F800000 00000000 80000000 BF000000"),
        exchange(1, "55 0000"),
        exchange(2, "4C 0001 3300 40000000 00000000 00000000 00000000"),
        exchange(3, "55 0001"),
        exchange(4, "55 0000"),
    ]
    with scripted(bench, *script) as board:
        for beam in (first, second, first):
            board.set_beam(beam)


def test_each_says_where_its_facts_come_from_and_that_it_is_untried():
    names = shipped_names("firmware_profiles")
    assert len(names) == 9
    for name in names:
        assert load_profile(name, ROOT).source.endswith(". Not tried on hardware.")
