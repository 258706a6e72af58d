import io
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import nfhil
from nfhil.campaign.route import values_of
from nfhil.sim.emulator import serve
from tests.campaign.turntable import Turntable, bench
from tests.fake_lab.lab import Clock
from tests.support import RADIO, Meter, cli, small_bench, spherical_wave, write_bench

GRBL = {"profile": "grbl", "port": "COM4", "angle_deg": [-60, 60]}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-1:1:0.5", [-1, -0.5, 0, 0.5, 1]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("5:0:2", [0, 1, 3, 5]),
        ("3,1", [1, 3]),
    ],
)
def test_lists_include_both_ends(text, values):
    assert values_of(text, "--angle-deg") == values


@pytest.mark.parametrize("text", ["", "1:2", "0:1:0", "a,b", "nan", "0:1e9:1e-9"])
def test_a_bad_list_is_refused(text):
    with pytest.raises(nfhil.InputError, match="--angle-deg"):
        values_of(text, "--angle-deg")


def test_a_focused_beam_has_the_textbook_lobes():
    result = nfhil.scan(bench(), at=(0, 1), angle_deg="-16:16:0.5", **Turntable().devices)
    measured, designed = result.beams
    for figures in (measured, designed):
        assert figures["width_deg"] == pytest.approx(np.degrees(0.886 / 8), abs=0.1)
        assert figures["sidelobe_db"] == pytest.approx(-13.1, abs=0.3)
    assert [row["angle_deg"] for row in result.points] == np.arange(-16, 16.1, 0.5).tolist()
    assert result.warnings == []


@pytest.mark.system
def test_it_goes_to_and_fro_and_takes_out_the_spreading():
    lab = Turntable()
    result = nfhil.scan(bench(), at=(-5, 0.3), angle_deg=[-5, 0, 5], range_m=[0.3, 0.9], **lab.devices)
    assert lab.moves == [(-5, 0.3), (0, 0.3), (5, 0.3), (5, 0.9), (0, 0.9), (-5, 0.9), (-5, 0.3)]
    near, far = result.points[0], result.points[3]
    assert near["power_db"] - far["power_db"] + far["gain_db"] == pytest.approx(20 * np.log10(3), abs=0.1)
    assert far["gain_db"] == pytest.approx(far["designed_db"], abs=0.05)
    assert cli("report", result.run_dir, "--plots", "png").exit_code == 0
    assert (result.run_dir / "plots/map.png").exists()


@pytest.mark.system
def test_a_layer_fills_its_cells():
    result = nfhil.scan(bench(), layer=1, angle_deg="-44:44:2", range_m=0.4, **Turntable().devices)
    gains_db = [row["cell_gain_db"] for row in result.beams]
    assert gains_db[::2] == pytest.approx(gains_db[1::2], abs=0.1)
    assert min(gains_db) > -5
    one = nfhil.scan(bench(), layer=1, codeword=2, angle_deg="-44:44:2", range_m=0.4, **Turntable().devices)
    assert one.beams[1]["peak_angle_deg"] == result.beams[5]["peak_angle_deg"]


def test_a_runs_final_beam_is_scanned():
    nfhil.train(bench(), measure=Meter(spherical_wave(12, 0.5, 16)), out="trained")
    result = nfhil.scan(bench(), run="trained", angle_deg="0:20:2", range_m=0.5, **Turntable().devices)
    assert result.beams[0]["peak_angle_deg"] == 12
    with pytest.raises(nfhil.InputError, match="another array"):
        nfhil.scan(bench(phase_bits=7), run="trained", angle_deg=0, range_m=0.5, **Turntable().devices)


def test_a_place_beyond_the_limits_moves_nothing():
    lab = Turntable()
    with pytest.raises(nfhil.InputError, match=r"50 is beyond positioner\.angle_deg"):
        nfhil.scan(bench(), at=(0, 1), angle_deg="0:50:10", **lab.devices)
    assert (lab.log, Path("runs").exists()) == ([], False)


def test_ctrl_c_holds_then_parks_and_resuming_takes_no_place_again(monkeypatch):
    Clock(monkeypatch)  # a level that has moved is watched for fading
    lab = Turntable(fail_at_move=4)
    with pytest.raises(KeyboardInterrupt):
        nfhil.scan(bench(), at=(0, 1), angle_deg="0:6:1", out="run", **lab.devices)
    assert lab.log[-2:] == ["hold", "park"]
    assert [row["angle_deg"] for row in nfhil.load_run("run").rows] == [0, 1, 2, 3]
    assert "nfhil scan --resume" in cli("train", "--resume", "run").stderr
    lab.log, lab.gain = [], 4.0
    result = nfhil.scan(resume="run", **lab.devices)
    assert [angle for angle, _ in lab.moves] == [0, 4, 5, 6, 0]
    assert [row["gain_db"] for row in result.points] == pytest.approx(
        [row["designed_db"] for row in result.points], abs=0.4
    )
    assert "level was +6." in result.warnings[0]
    assert len(nfhil.load_run("run").powers) == 7 * 4


def test_drift_is_shown(monkeypatch):
    Clock(monkeypatch)  # a level that has moved is watched for fading

    class Warming(Turntable):
        def move_to(self, *place):
            super().move_to(*place)
            self.gain *= 0.9

    result = nfhil.scan(bench(), at=(0, 1), angle_deg="0:4:1", **Warming().devices)
    assert "drifted by 2.3 dB" in result.warnings[0]


def test_a_person_is_asked_for_each_move(monkeypatch, capsys):
    lab = Turntable()
    monkeypatch.setattr("sys.stdin", io.StringIO("\n\n"))
    with pytest.raises(nfhil.DeviceError, match="Nobody confirmed"):
        nfhil.scan(bench(), at=(0, 1), angle_deg=[0, 5, 9], board=lab, meter=lab, out="run")
    assert "at 9 degrees and 1 m" in capsys.readouterr().err
    assert len(nfhil.load_run("run").rows) == 2


@pytest.mark.system
@pytest.mark.parametrize("seed", range(2))
def test_a_measured_manifold_needs_no_calibration(seed):
    errors = np.exp(2j * np.pi * np.random.default_rng(seed).random(16))
    named = bench(manifold="m.mat")  # which does not exist yet
    result = nfhil.scan(
        named, manifold="m.mat", angle_deg="-40:40:20", range_m=0.5, **Turntable(errors).devices
    )
    meter = Meter(spherical_wave(27, 0.5, 16) * errors)
    trained = nfhil.train(named, measure=meter)
    assert (meter.gain(trained.weights) > 0.97, trained.estimate.angle_deg) == (
        True,
        pytest.approx(27, abs=0.5),
    )
    assert cli("report", result.run_dir).exit_code == 0
    with pytest.raises(nfhil.InputError, match="never overwrites"):
        nfhil.scan(named, manifold="m.mat", angle_deg=[0, 5], range_m=0.5, **Turntable().devices)


@pytest.mark.system
def test_over_the_wire_each_reading_has_its_pose_and_exports():
    done = cli("scan", write_bench(), "--at=10,0.5", "--angle-deg=6:14:4", "--out", "run", "--json")
    points = json.loads(done.stdout)["points"]
    assert "will take about" in done.stderr.splitlines()[0]
    assert [row["gain_db"] for row in points] == pytest.approx(
        [row["designed_db"] for row in points], abs=0.3
    )
    assert cli("export", "run", "--out", "points.mat").exit_code == 0
    assert loadmat("points.mat")["angle_deg"].ravel().tolist() == [6, 10, 14]
    cli("export", "run", "--out", "readings.npz", "--readings")
    assert sorted(set(np.load("readings.npz")["pose"][:, 0])) == [6, 10, 14]


@pytest.mark.system
@pytest.mark.parametrize(
    ("fault", "words"), [("limit-switch", "limit switch"), ("positioner-reset", "was reset")]
)
def test_an_alarm_or_a_reset_stops_the_run(fault, words):
    table = small_bench(positioner=GRBL, simulation={"meter": "rs-nrp", "faults": {fault: 30}})
    with serve(table, 0, (10, 0.5), Path("served.toml")), pytest.raises(nfhil.DeviceError, match=words):
        nfhil.scan("served.toml", at=(10, 0.5), angle_deg=[10, 30], out="run")
    assert nfhil.load_run("run").events[-2]["event"] == "park"


@pytest.mark.system
def test_a_radio_that_restarts_louder_does_not_bend_the_pattern():
    simulation = {"faults": {"radio-restart": 56}, "habits": {"restart_gain_db": 6}}
    louder = write_bench(receiver=RADIO, simulation=simulation)
    result = nfhil.scan(louder, at=(0, 0.5), angle_deg="-4:4:1", simulate=True)
    assert [row["gain_db"] for row in result.points] == pytest.approx(
        [row["designed_db"] for row in result.points], abs=0.4
    )
    assert "scaled" in " ".join(result.warnings)


@pytest.mark.system
def test_check_reaches_the_positioner_and_does_not_move_it():
    done = cli("check", write_bench(positioner=GRBL, simulation={"meter": "rs-nrp"}))
    assert "'GRBL', and is ready" in done.stdout
