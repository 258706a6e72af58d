"""The bench's one-line wirings, against literal channel numbers."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.bench.load import load_bench
from nfhil.model.wiring import Wiring

REGION = {"angle_deg": [-40, 40], "elevation_deg": [-20, 20], "range_m": [0.3, 1.0]}


def bench_with(**keys):
    return {"array": {"elements": [2, 4], "frequency_hz": 28e9, "phase_bits": 3} | keys, "region": REGION}


@pytest.mark.parametrize(
    ("keys", "channels"),
    [
        ({"wiring": "reversed"}, [7, 6, 5, 4, 3, 2, 1, 0]),
        ({"wiring": "column-major"}, [0, 2, 4, 6, 1, 3, 5, 7]),
        ({"wiring": "serpentine"}, [0, 1, 2, 3, 7, 6, 5, 4]),
        ({"wiring": "mirrored-rows"}, [3, 2, 1, 0, 7, 6, 5, 4]),
        ({"wiring": ["column-major", "serpentine"]}, [0, 3, 4, 7, 1, 2, 5, 6]),
        ({"chip_order": [2, 3, 0, 1]}, [2, 3, 0, 1, 6, 7, 4, 5]),
        ({"wiring": "reversed", "chip_order": [1, 0]}, [6, 7, 4, 5, 2, 3, 0, 1]),
    ],
)
def test_a_line_gives_each_elements_channel(keys, channels):
    assert load_bench(bench_with(**keys)).channel_of_element == channels


def test_the_lines_that_are_printed_for_a_wiring_give_it():
    stated = Wiring((2, 4), tuple(range(8)), "delay")
    for rival in [*stated.rivals(has_sign=True), stated.with_channels([5, 0, 3, 1, 7, 2, 6, 4])]:
        keys = tomllib.loads("\n".join(rival.lines_for(stated)))
        assert load_bench(bench_with(**keys)).wiring == rival


def test_the_sign_mirrors_a_table_that_runs_the_other_way():
    Path("s.csv").write_text("state,phase_deg\n0,0\n1,-80\n2,-170\n3,-250\n")
    for sign, phase_deg in (("delay", -80), ("advance", 80)):
        shifter = load_bench(bench_with(states="s.csv", phase_bits=2, phase_sign=sign)).array.shifter
        assert np.angle(shifter.states[1], deg=True) == pytest.approx(phase_deg)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"wiring": "zigzag"}, "serpentine"),
        ({"chip_order": [1, 2, 3, 4]}, "each of 0 to 3 once"),
        ({"chip_order": [2, 0, 1]}, "do not divide into chips of 3"),
        ({"wiring": "reversed", "channel_of_element": list(range(8))}, "take the place of"),
    ],
)
def test_a_wrong_line_is_refused(keys, cause):
    with pytest.raises(nfhil.InputError, match=cause):
        load_bench(bench_with(**keys))


def test_the_taper_is_modelled_unless_the_aperture_is_small_against_the_range():
    near = abs(nfhil.response("lab64", angle_deg=90, range_m=1))
    assert near[[0, -1]] == pytest.approx([1 / 1.1686, 1 / 0.8314], rel=1e-3)
    assert abs(nfhil.response("paper", angle_deg=60, range_m=20)) == pytest.approx(1)
