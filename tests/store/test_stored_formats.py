"""Files that users have stored keep opening."""

import json
import shutil
from pathlib import Path

import pytest

import nfhil
from tests.support import DATA


@pytest.fixture(autouse=True)
def stored(in_empty_folder):
    shutil.copytree(DATA / "format-1", ".", dirs_exist_ok=True)


def test_a_bench_with_its_profile_states_calibration_and_codebook_trains():
    result = nfhil.train("bench.toml")
    assert result.estimate.angle_deg == pytest.approx(20, abs=5)
    assert result.loss_db < 1


def test_a_run_opens_whole_and_resumes():
    events = map(json.loads, Path("run/journal.jsonl").read_text().splitlines())
    readings = [event for event in events if event["event"] == "reading"]
    run = nfhil.load_run("run")
    assert run.powers.tolist() == [reading["power"] for reading in readings]
    assert run.codes.tolist() == [reading["codes"][0] for reading in readings]
    assert (run.status, run.result.measurements) == ("done", len(readings))
    Path("run/result.json").unlink()
    assert nfhil.train(resume="run").codes.tolist() == run.result.codes.tolist()
