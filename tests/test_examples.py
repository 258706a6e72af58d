import runpy
import shutil
import sys

import pytest

from tests.engine.test_closed_loop import served
from tests.support import ROOT, small_bench

EXAMPLES = ROOT / "examples"


def test_the_vendor_library_is_left_focused_on_its_receiver():
    found = runpy.run_path(str(EXAMPLES / "vendor_library.py"), run_name="__main__")
    assert abs(found["result"].estimate.angle_deg - 25) < 0.2
    assert found["vendor"].read_power_dbm() > -70 + 36.1 - 0.3


def test_both_ends_are_left_on_the_direct_path():
    found = runpy.run_path(str(EXAMPLES / "both_ends.py"), run_name="__main__")
    assert [result.estimate.angle_deg for result in found["results"]] == pytest.approx([18, -31], abs=0.5)
    assert found["meter"].read_power() > 0.95


@pytest.mark.system
def test_the_scan_peaks_at_the_receiver(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["angle_scan.py"])
    runpy.run_path(str(EXAMPLES / "angle_scan.py"))
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert max(rows, key=lambda row: float(row[2]))[0] == "10"


@pytest.mark.system
def test_a_lab_tests_on_the_virtual_bench(pytester):
    shutil.copy(EXAMPLES / "test_my_lab.py", pytester.path)
    pytester.runpytest_subprocess().assert_outcomes(passed=2)


@pytest.mark.system
def test_one_option_runs_the_same_tests_on_another_bench(pytester):
    shutil.copy(EXAMPLES / "test_my_lab.py", pytester.path)
    with served(small_bench(simulation={"at": [10, 0.22]})) as lab:
        pytester.runpytest_subprocess("--nfhil-bench", "served.toml", "-k", "training").assert_outcomes(
            skipped=1
        )
        assert lab.loss_db() < 1
