"""Benches and tables as people write and save them."""

from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.bench.load import load_bench
from nfhil.bench.places import position_of
from nfhil.bench.shifter_states import read_states
from tests.support import DATA, RADIO, ROOT, small_bench, write_bench

BENCH = """# Aufbau für 28 GHz, ±60°
[array]
elements = 64
frequency_hz = 28e9
phase_bits = 6

[region]
angle_deg = [-60, 60]
range_m = [1.0, 6.0]
"""
STATES = "state,phase_deg,loss_db\n0,0,0.5\n1,-92.5,1.5\n2,-181,0.5\n3,-265,2.5\n"
EXPECTED = 10 ** (-np.array([0, 1, 0, 2]) / 20) * np.exp(1j * np.radians([0, -92.5, -181, -265]))
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


def saved(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return Path(name)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_any_encoding_gives_the_same_bench_profile_and_table(encoding):
    saved("p.toml", "# Gerät\n" + (ROOT / "firmware_profiles/text-serial.toml").read_text(), encoding)
    bench = load_bench(saved("b.toml", BENCH + '[simulation]\nprofile = "p.toml"\n', encoding))
    assert (bench.array.key, bench.profile) == (load_bench("lab64").array.key, load_bench("lab64").profile)
    assert read_states(saved("s.csv", STATES, encoding), 1e9) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        STATES.replace(",", ";").replace(".", ","),
        "Messung vom 3. Mai,,\n\n" + STATES.replace("\n", "\n,,\n"),
        STATES.replace("state,phase_deg,loss_db", "State, Phase (deg), LOSS [dB]"),
        STATES.replace(",", "\t"),
        STATES.replace("loss_db\n", "loss_db\n-,deg,dB\n"),
        STATES.replace("phase_deg,loss_db\n", "Phase,Loss\n,[°],[dB]\n"),
        "!CSV A.01.01\n!Keysight,N5224B\n\nBEGIN CH1_DATA\n" + STATES + "END\n",
        "gain_db,state,phase_deg,note\n-2.5,3,95,x\n-0.5,0,0,\n-1.5,1,-92.5,\n-0.5,2,179,\n",
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(text):
    assert read_states(saved("s.csv", text), 1e9) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STATES.replace(".", ","), "semicolons"),
        (STATES.replace("2,-181", "1,-181"), "once each"),
        (STATES.replace("-181", ""), "line 4"),
        (STATES.replace(".5\n", ".5 dB\n"), "no unit"),
        (STATES.replace("phase_deg", "phase_rad"), "phase_deg"),
        (STATES.replace("loss_db", "magnitude"), "magnitude"),
        (STATES.replace("loss_db\n", "loss_db\n,rad,dB\n"), "phase_deg"),
        (f"BEGIN\n{STATES}END\nBEGIN\n{STATES}END\n", "one block"),
        ("state,phase_deg\n0,0\n1,3.14\n", "degrees"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, cause):
    with pytest.raises(nfhil.InputError, match=cause):
        read_states(saved("s.csv", text), 1e9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("frequency_hz", "frequency", "Did you mean 'frequency_hz'"),
        ("[region]", "[regoin]", "Did you mean 'region'"),
        ("28e9", "28", "Did you mean 28 GHz"),
        ("28e9", "28 GHz", "without units"),
        ("28e9", "nan", "finite"),
        ("= 64", "= true", "elements"),
        ("= 64", "= 1000000000", "limits"),
        ("= 64", "= [8, 8]", "elevation_deg"),
        ("bits = 6", "bits = 0", "phase_bits"),
        ("bits = 6", "bits = 6\nspacing_m = 5.35", "Is it in metres"),
        ("bits = 6", "bits = 6\nrange_m = [1, 2]", r"belongs under \[region\]"),
        ("bits = 6", 'bits = 6\nstates = "C:\\Users\\me\\s.csv"', "forward slashes"),
        ("bits = 6", 'bits = 6\nstates = "C:\\tables\\new.csv"', "forward slashes"),
        ("[1.0, 6.0]", "[6.0, 1.0]", "lower end first"),
        ("[1.0, 6.0]", "[0, 6.0]", "range_m"),
        ("[-60, 60]", "[-120, 60]", "angle_deg"),
        ("[array]", "version = 2\n[array]", "Upgrade nfhil"),
        ("[array]", '[receiver]\naddress = "localhost:5555"\n[array]', "tcp://"),
        ("[array]", '[board]\nprofile = "text-serial"\n[array]', "'board.port' is missing"),
        ("[array]", '[board]\nprofile = "txt-serial"\nport = "x"\n[array]', "Did you mean 'text-serial'"),
        ("[array]", "[simulation.faults]\nrest = 3\n[array]", "reset"),
    ],
)
def test_a_wrong_bench_gets_its_cause_and_remedy(old, new, message):
    with pytest.raises(nfhil.InputError, match=message):
        load_bench(saved("b.toml", BENCH.replace(old, new)))


def test_paths_are_relative_to_the_bench():
    Path("lab").mkdir()
    saved("lab/s.csv", STATES)
    assert (
        len(
            load_bench(
                write_bench("lab/b.toml", array={"states": "s.csv", "phase_bits": 2})
            ).array.shifter.states
        )
        == 4
    )


@pytest.mark.system
def test_a_hybrid_bench_whose_weights_reach_nothing_is_an_error():
    bench = write_bench(
        array={"rf_chains": 2}, board={"profile": "text-serial", "port": "loop://"}, receiver=RADIO
    )
    with pytest.raises(nfhil.InputError, match="would reach nothing"):
        nfhil.train(bench)


@pytest.mark.parametrize(
    ("strategy", "training"),
    [("exhaustive", {"grid": [10**6, 10**6]}), ("hierarchical", {"layers": [[10**9, 9]]})],
)
def test_a_huge_grid_is_refused_before_it_is_made(strategy, training):
    with pytest.raises(nfhil.InputError, match="above the limit"):
        nfhil.train(write_bench(training=training), strategy=strategy, measure=lambda weights: 1.0)


@pytest.mark.parametrize("place", ["20", "20,0", "100,2", "a,b", "nan,2", "10,2,5", "1,2,3,4"])
def test_a_wrong_place_is_refused(place):
    with pytest.raises(nfhil.InputError, match="AZ,RANGE"):
        position_of(place, small_bench().array.geometry)


@pytest.mark.system
def test_a_version_3_calibration_opens():
    stored = DATA / "format-3" / "calibration-3.json"
    assert nfhil.train(DATA / "format-2" / "bench.toml", calibration=stored).loss_db < 1
