"""Tracking, on the simulator's own clock; and once on a channel that shares no code with it."""

import json
import time

import numpy as np
import pytest

import nfhil
from nfhil.sim.channel import moved
from nfhil.sim.direct_rig import DirectRig
from tests.engine.test_closed_loop import served
from tests.model.test_manifold import table_text
from tests.support import cli, small_bench, spherical_wave, write_bench

WALK = {"link": "direct", "speed_m_s": 0.15, "still_s": 1.5}


def walking(array=None, region=None, **simulation):
    region = {"range_m": [0.4, 1.0]} | (region or {})
    return write_bench(array={"elements": 32} | (array or {}), region=region, simulation=WALK | simulation)


@pytest.mark.system
@pytest.mark.parametrize("delay_s", [0.0, 0.09])
def test_it_follows_in_angle_and_range_whatever_the_delay(delay_s):
    result = nfhil.track(walking(delay_s=delay_s), seconds=10)
    assert (result.true_gain > 0.92, result.outages, result.warnings) == (True, [], [])
    angles, true_angles, ranges, true_ranges = np.array(
        [
            [row[key] for key in ("angle_deg", "true_angle_deg", "range_m", "true_range_m")]
            for row in result.path
        ]
    ).T
    assert np.ptp(true_angles) > 30
    assert np.std(angles - true_angles) < 0.3
    assert np.median(abs(ranges / true_ranges - 1)) < 0.15
    assert result.path[-1]["time_s"] == pytest.approx(10, abs=0.1)


@pytest.mark.system
def test_a_blockage_is_told_as_one_and_is_soon_over():
    result = nfhil.track(walking(blockage={"on_s": 1, "period_s": 4}), seconds=7, out="run")
    (outage,) = result.outages
    # Each end is noticed a few readings late, so it may seem a little shorter than it was.
    assert (outage["kind"], 0.9 <= outage["seconds"] < 1.5) == ("blocked", True)
    assert {row["angle_deg"] for row in result.path if row["state"] != "locked"} == {None}
    assert [event["kind"] for event in nfhil.load_run("run").events if event["event"] == "outage"] == [
        "blocked"
    ]
    assert cli("report", "run").exit_code == 0
    assert cli("export", "run", "--out", "path.mat").exit_code == 0


def with_a_gap(monkeypatch, at_s, seconds):
    """The devices stall once, while the receiver walks on."""
    take_one, gaps = DirectRig._take_one, [seconds]

    def stalling(rig):
        take_one(rig)
        if gaps and rig.clock() > at_s:
            rig._wait(gaps.pop())

    monkeypatch.setattr(DirectRig, "_take_one", stalling)


def test_a_gap_in_the_readings_is_an_outage_from_its_start(monkeypatch):
    with_a_gap(monkeypatch, at_s=2, seconds=1)
    result = nfhil.track(walking(delay_s=0.15), seconds=4)
    (outage,) = result.outages
    assert (outage["kind"], 1 < outage["seconds"] < 2, result.warnings) == ("lost", True, [])
    locked = [row for row in result.path if row["state"] == "locked"]
    assert max(abs(row["angle_deg"] - row["true_angle_deg"]) for row in locked) < 1.5


def test_a_track_whose_time_runs_out_in_a_gap_says_so_and_gives_no_last_place(monkeypatch):
    with_a_gap(monkeypatch, at_s=2, seconds=3)
    result = nfhil.track(walking(), seconds=3)
    assert ["ended in an outage" in warning for warning in result.warnings] == [True]
    assert result.path[-1]["angle_deg"] is None


def test_readings_that_are_always_slow_are_no_outage(monkeypatch):
    monkeypatch.setattr("nfhil.sim.direct_rig.READING_S", 0.5)
    assert nfhil.track(walking(region={"range_m": [2, 6]}, speed_m_s=0.002), seconds=20).outages == []


@pytest.mark.system
def test_readings_that_are_too_slow_to_track_with_are_named(monkeypatch):
    monkeypatch.setattr("nfhil.sim.direct_rig.READING_S", 2.0)
    with pytest.raises(nfhil.SignalError, match=r"A reading takes 2\.0 s"):
        nfhil.track(walking(speed_m_s=0), seconds=20)


@pytest.mark.system
def test_a_planar_surface_is_followed_in_elevation():
    array = {"elements": [12, 12], "phase_bits": 1, "feed_m": [0.03, 0.02, 0.08]}
    result = nfhil.track(walking(array, {"elevation_deg": [-25, 25]}), seconds=6)
    assert result.true_gain > 0.85
    assert np.std([row["true_elevation_deg"] for row in result.path]) > 3
    assert np.std([row["elevation_deg"] - row["true_elevation_deg"] for row in result.path]) < 1


@pytest.mark.system
def test_with_a_manifold_it_needs_no_model_and_gives_no_range(tmp_path):
    (tmp_path / "m.csv").write_text(table_text())
    result = nfhil.track(walking({"elements": 16, "manifold": "m.csv"}), seconds=6)
    assert (result.true_gain > 0.9, {row["range_m"] for row in result.path}) == (True, {None})


class Hopper:
    """A board and a meter. The receiver hops after so many readings, and later somebody presses Ctrl-C."""

    def __init__(self, level=1.0):
        self.level, self.count, self.is_parked, self.rng = level, 0, False, np.random.default_rng(0)

    def set_codes(self, codes):
        self.weights = np.exp(-2j * np.pi * codes / 64)

    def read_power(self):
        time.sleep(0.004)
        self.count += 1
        if self.count == 1000:
            raise KeyboardInterrupt
        field = self.level * spherical_wave(-20 if self.count < 250 else 25, 0.6, 16) @ self.weights
        return abs(field + self.rng.normal(size=2) @ [0.1, 0.1j]) ** 2

    def park(self):
        self.is_parked = True


@pytest.mark.system
def test_a_receiver_that_hops_is_lost_and_found_and_ctrl_c_ends_the_run():
    lab = Hopper()
    result = nfhil.track(write_bench(), board=lab, meter=lab)
    assert "lost" in [outage["kind"] for outage in result.outages]
    assert result.path[0]["angle_deg"] == pytest.approx(-20, abs=1.5)
    assert result.path[-1]["angle_deg"] == pytest.approx(25, abs=1.5)
    assert (lab.is_parked, nfhil.load_run(result.run_dir).status) == (True, "done")


@pytest.mark.system
def test_with_no_signal_it_gives_up_and_says_so():
    with pytest.raises(nfhil.SignalError, match="not found"):
        nfhil.track(walking(snr_db=-60), seconds=1)


@pytest.mark.system
def test_the_command_tracks_over_the_wire():
    # It only creeps, since on a busy machine the set-up may last for any time.
    done = cli("track", write_bench(simulation={"speed_m_s": 0.001, "still_s": 0}), "--seconds", 1, "--json")
    last = [row for row in json.loads(done.stdout)["path"] if row["state"] == "locked"][-1]
    assert last["angle_deg"] == pytest.approx(last["true_angle_deg"], abs=1.5)


@pytest.mark.system
def test_a_receiver_that_is_carried_off_is_followed_over_the_wire():
    bench, angles = small_bench(simulation={"at": [0, 0.6]}), iter(np.arange(0, 8.1, 0.4))
    with served(bench) as lab:

        def carry(progress):
            if progress.stage == "locked":
                if (angle := next(angles, None)) is None:
                    raise KeyboardInterrupt
                lab.air.carry(moved(bench, lab.air.channel, nfhil.Position(angle, 0.6)))

        result = nfhil.track("served.toml", progress=carry)
    assert result.path[-1]["angle_deg"] == pytest.approx(8, abs=3)


@pytest.mark.system
def test_a_study_sets_it_beside_retraining():
    track, retrain = nfhil.compare(walking(), strategies=["track", "hierarchical"], speed_m_s=0.15, trials=1)
    assert track["gain"] > 0.9 > 0.6 > retrain["gain"]


@pytest.mark.system
def test_a_receiver_outside_the_region_is_not_passed_off_as_followed():
    bench = walking(region={"angle_deg": [0, 50]}, at=[-15, 0.6], speed_m_s=0, snr_db=35)
    try:
        told = " ".join(nfhil.track(bench, seconds=1).warnings)
    except nfhil.SignalError as error:
        told = str(error)
    assert "Check [region]" in told or "was not found" in told
