import json
from pathlib import Path

import numpy as np
import pytest

import nfhil
from benchmarks.few_readings import calibrated_gain
from nfhil.bench.load import load_bench
from tests.engine.test_closed_loop import served
from tests.support import Meter, cli, small_bench, spherical_wave, write_bench


def errors(count, seed=0):
    rng = np.random.default_rng(seed)
    return 10 ** (rng.normal(size=count) / 20) * np.exp(2j * np.pi * rng.random(count))


def test_8n_readings_restore_the_beam_at_other_places():
    hidden = errors(64)
    meter = Meter(spherical_wave(0, 3) * hidden, 10, scale=1e-9)
    nfhil.calibrate("lab64", at=(0, 3), out="cal.json", measure=meter)
    assert meter.calls <= 512
    for place, strategy in (((40, 1.5), "hierarchical"), ((-25, 5), "adaptive"), ((7, 1.2), "exhaustive")):
        elsewhere = Meter(spherical_wave(*place) * hidden)
        result = nfhil.train("lab64", strategy=strategy, measure=elsewhere, calibration="cal.json")
        assert elsewhere.gain(result.weights) > (0.75 if strategy == "exhaustive" else 10**-0.05)


def test_the_file_holds_the_errors_and_names_the_dead():
    hidden = errors(16)
    hidden[[3, 11]] = 0
    result = nfhil.calibrate(
        write_bench(), at="10,0.4", out="cal.json", measure=Meter(spherical_wave(10, 0.4, 16) * hidden)
    )
    saved = json.loads(Path("cal.json").read_text())
    assert (saved["version"], saved["array"]["frequency_hz"], saved["array"]["elements"]) == (
        3,
        28e9,
        [1, 16],
    )
    assert saved["dead_elements"] == [3, 11]
    assert "3, 11" in result.warnings[0]
    ratio = (10 ** (np.array(saved["gain_db"]) / 20) * np.exp(1j * np.radians(saved["phase_deg"])))[
        hidden != 0
    ]
    ratio /= hidden[hidden != 0]
    assert ratio / ratio.mean() == pytest.approx(1, abs=0.06)


def test_a_failed_fit_leaves_the_old_file():
    nfhil.calibrate(write_bench(), at=(0, 1), out="cal.json", measure=Meter(spherical_wave(0, 1, 16)))
    before = Path("cal.json").read_bytes()
    with pytest.raises(nfhil.SignalError, match="calibration failed"):
        nfhil.calibrate("bench.toml", at=(0, 1), out="cal.json", measure=Meter(np.zeros(16)))
    assert Path("cal.json").read_bytes() == before


def test_it_does_not_overwrite_another_kind_of_file():
    with pytest.raises(nfhil.InputError, match="not a calibration"):
        nfhil.calibrate(write_bench(), at=(0, 1), out="bench.toml")


@pytest.mark.system
def test_calibrating_over_the_wire_mends_steer():
    bench = write_bench(simulation={"phase_error_deg": 180})
    assert cli("calibrate", bench, "--at=0,0.5", "--out", "cal.json").exit_code == 0
    assert json.loads(cli("steer", bench, "--at=30,0.7", "--json").stdout)["loss_db"] > 4
    named = write_bench("named.toml", array={"calibration": "cal.json"}, simulation={"phase_error_deg": 180})
    assert json.loads(cli("steer", named, "--at=30,0.7", "--json").stdout)["loss_db"] < 0.2


@pytest.mark.system
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"frequency_hz": 28.5e9}, "frequency_hz"),
        ({"elements": 17}, "elements"),
        ({"spacing_m": 0.006}, "spacing_m"),
        ({"channel_of_element": list(range(16))[::-1]}, "channel_of_element"),
        ({"calibration": "missing.json"}, "Cannot read"),
        ({"calibration": "bench.toml"}, "not valid JSON"),
    ],
)
def test_a_missing_or_mismatched_file_is_an_error(change, cause):
    nfhil.calibrate(write_bench(), at=(0, 1), out="cal.json", measure=Meter(spherical_wave(0, 1, 16)))
    with pytest.raises(nfhil.InputError, match=cause):
        nfhil.train(write_bench(array={"calibration": "cal.json"} | change))


def test_a_simulated_calibration_is_flagged_on_real_hardware():
    nfhil.calibrate(write_bench(simulation={"link": "direct"}), at=(0, 1), out="cal.json")
    result = nfhil.train("bench.toml", calibration="cal.json", measure=Meter(spherical_wave(0, 0.5, 16)))
    assert "made in simulation" in result.warnings[0]


def test_a_calibration_is_refused_with_another_state_table():
    table = "state,phase_deg\n0,0\n1,-90\n2,-180\n3,{}\n"
    Path("s.csv").write_text(table.format(-270))
    nfhil.calibrate(
        write_bench(array={"phase_bits": 2}), at=(0, 1), out="cal.json", measure=Meter(np.ones(16))
    )
    bench = write_bench(array={"phase_bits": 2, "states": "s.csv", "calibration": "cal.json"})
    assert load_bench(bench).calibration
    Path("s.csv").write_text(table.format(-240))
    with pytest.raises(nfhil.InputError, match="other shifter states"):
        load_bench(bench)


@pytest.mark.system
def test_a_calibration_made_on_a_served_bench_is_marked_as_simulated():
    with served(small_bench(array={"elements": 4})):
        nfhil.calibrate("served.toml", at=(0, 1), out="cal.json")
    assert json.loads(Path("cal.json").read_text())["simulated"] is True
    assert load_bench("served.toml", "cal.json").real_use_warnings() == []


def test_an_element_that_is_only_weak_is_not_called_dead():
    hidden = errors(16)
    hidden[5] *= 0.2
    result = nfhil.calibrate(
        write_bench(), at=(0, 1), out="cal.json", measure=Meter(spherical_wave(0, 1, 16) * hidden)
    )
    assert (result.details["dead_elements"], result.details["weak_elements"]) == ([], [5])
    assert "dead" not in result.warnings[0]


def steered_gain(hidden, calibration):
    bench = load_bench(write_bench(), calibration)
    return Meter(spherical_wave(30, 0.5, 16) * hidden).gain(
        bench.array.focus(nfhil.Position(30, 0.5).point).weights[0]
    )


def test_a_table_of_gain_and_phase_serves_as_a_calibration():
    hidden = errors(16)
    rows = [
        f"{n + 1};{20 * np.log10(abs(e)) - 40:.2f};{np.angle(e, deg=True):.1f}" for n, e in enumerate(hidden)
    ]
    Path("errors.csv").write_text("\n".join(["Port;Gain (dB);Phase (deg)", *rows[::-1]]).replace(".", ","))
    assert steered_gain(hidden, "errors.csv") > 0.99
    Path("errors.csv").write_text("\n".join(["Port;Gain (dB);Phase (deg)", *rows[:12]]))
    with pytest.raises(nfhil.InputError, match="holds 12 elements, and the array has 16"):
        steered_gain(hidden, "errors.csv")


def test_touchstone_files_from_a_known_spot_are_imported():
    hidden = errors(16)
    Path("ports").mkdir()
    for port, s21 in enumerate(hidden * spherical_wave(-15, 0.3, 16) / 100, 1):
        rows = "".join(f"{ghz} 0 0 {s21.real} {s21.imag} 0 0 0 0\n" for ghz in (27, 29))
        Path(f"ports/Port{port}.s2p").write_text("# GHz S RI R 50\n" + rows)
    assert (
        cli("calibrate", write_bench(), "--import", "ports", "--at=-15,0.3", "--out", "cal.json").exit_code
        == 0
    )
    assert steered_gain(hidden, "cal.json") > 0.99


def test_the_least_budget_that_the_error_names_is_enough():
    hidden, bench = errors(16), write_bench(array={"phase_bits": 2})
    meter = Meter(spherical_wave(0, 1, 16) * hidden, 25)
    with pytest.raises(nfhil.InputError, match="at least 64"):
        nfhil.calibrate(bench, at=(0, 1), out="cal.json", measure=meter, budget=63)
    result = nfhil.calibrate(bench, at=(0, 1), out="cal.json", measure=meter, budget=64)
    assert (result.measurements, meter.gain(result.weights) > 0.7) == (64, True)


@pytest.mark.system
@pytest.mark.parametrize("seed", [2, 18])
def test_a_sound_fit_to_the_fewest_readings_is_not_refused(seed):
    bench = load_bench("lab64").changed(array={"phase_bits": 2})
    assert calibrated_gain(bench, 4 * 64, seed) > 0.8
