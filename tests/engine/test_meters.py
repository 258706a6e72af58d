"""Runs on the virtual twin of each meter, behind the wire."""

from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.engine.test_closed_loop import served
from tests.support import ROOT, cli, small_bench, write_bench

pytestmark = pytest.mark.system

METERS = sorted(path.stem for path in (ROOT / "meter_profiles").iterdir())


def with_meter(name="keysight-pna", link="socket", **simulation):
    return small_bench(simulation={"meter": name, "link": link, **simulation})


@pytest.mark.parametrize("name", METERS)
def test_each_meter_trains_and_is_left_as_found(name):
    link = "pty" if name in ("nanovna", "tinysa") else "visa-socket"
    with served(with_meter(name, link)) as lab:
        nfhil.train("served.toml")
        assert lab.loss_db() < 1
        assert lab.meter.is_as_found


def test_a_new_profile_works_as_it_is_written():
    assert cli("init", "--meter", "mine.toml").exit_code == 0
    bench = write_bench(meter={"profile": "mine.toml", "port": "/dev/absent"})
    result = cli("check", bench, "--simulate")
    assert result.exit_code == 0, result.output
    assert "virtual meter" in result.output


def test_complex_readings_are_kept():
    run = nfhil.load_run(nfhil.train(write_bench(simulation={"meter": "rs-znb", "link": "socket"})).run_dir)
    assert abs(run.fields) ** 2 == pytest.approx(run.powers)
    assert np.angle(run.fields).std() > 0.5


def test_passing_faults_are_survived():
    text = (ROOT / "meter_profiles/keysight-pna.toml").read_text()
    Path("quick.toml").write_text(text + "[link]\ntimeout_s = 0.4\n")
    faults = {"meter-lost-reply": 15, "meter-no-data": 20, "meter-port-drop": 25}
    with served(with_meter("quick.toml", faults=faults)) as lab:
        result = nfhil.train("served.toml")
        assert lab.loss_db() < 1
        assert lab.meter.is_as_found
    assert sum(event["event"] == "fault" for event in nfhil.load_run(result.run_dir).events) == 3


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"nan": 20}, "no valid reading"),
        ({"stale-meter": 0}, "(?i)before|stale"),
    ],
)
def test_a_lasting_fault_is_named_and_the_meter_restored(fault, words):
    with served(with_meter("rs-znb", faults=fault)) as lab:
        with pytest.raises(nfhil.NfhilError, match=words):
            nfhil.train("served.toml")
        assert lab.meter.is_as_found


def test_a_coherent_meter_calibrates_in_at_most_two_readings_an_element():
    bench = with_meter(phase_error_deg=60, gain_error_db=1)
    with served(bench) as lab:
        spot = lab.air.channel.position
        result = nfhil.calibrate("served.toml", at=(spot.angle_deg, spot.range_m), out="cal.json")
        assert lab.loss_db() < 0.1
    assert result.measurements <= 2 * 16


@pytest.mark.nfhil(meter="rs-nrp")
def test_the_fixture_serves_a_meter(virtual_bench):
    assert "[meter]" in virtual_bench.path.read_text()
    nfhil.train(virtual_bench, strategy="adaptive", budget=40)
    assert virtual_bench.meter_is_as_found


def test_an_overload_is_told():
    with served(with_meter("rs-znb", faults={"clipping": 0})):
        assert any("clips" in warning for warning in nfhil.train("served.toml").warnings)
