"""The drivers against virtual instruments that have the real ones' habits."""

import pytest

import nfhil
from tests.engine.test_closed_loop import served
from tests.support import cli, small_bench, write_bench

pytestmark = pytest.mark.system

HOMED = {"profile": "grbl", "port": "COM4", "home": True, "angle_at_zero_deg": 70, "angle_deg": [-68, 68]}


def with_meter(profile, **habits):
    return small_bench(simulation={"meter": profile, "habits": habits})


@pytest.mark.parametrize("profile", ["librevna", "nanovna", "tinysa"])
def test_a_meter_that_cannot_reach_the_frequency_is_refused_and_left_as_found(profile):
    with served(with_meter(profile, meter_band_hz=[1e5, 6e9])) as lab:
        with pytest.raises(nfhil.DeviceError, match="frequency of 28 GHz, and is at 6 GHz"):
            nfhil.train("served.toml")
        assert lab.meter.is_as_found


def test_a_nanovna_with_decimal_commas_trains():
    with served(with_meter("nanovna", decimal_comma=True)) as lab:
        assert nfhil.train("served.toml").warnings == []
        assert lab.loss_db() < 0.5
        assert lab.meter.is_as_found


def test_a_controller_that_starts_in_alarm_is_homed_by_a_scan_and_not_by_a_check():
    with served(small_bench(positioner=HOMED, simulation={"meter": "rs-znb", "at": [0, 0.5]})) as lab:
        assert cli("check", "served.toml").exit_code == 0
        assert lab.positioner.state == "Alarm"
        scan = nfhil.scan("served.toml", at=(60, 0.5), angle_deg=[45, 60], range_m=[0.5])
    assert max(scan.points, key=lambda point: point["gain_db"])["angle_deg"] == 60


def test_a_failed_homing_stops_a_scan():
    bench = write_bench(positioner=HOMED, simulation={"faults": {"no-home-switch": 0}})
    with pytest.raises(nfhil.DeviceError, match="ALARM:9: homing found no switch"):
        nfhil.scan(bench, at=(20, 0.5), angle_deg=[20], range_m=[0.5], simulate=True)
