"""Files that users have stored keep opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.engine.test_closed_loop import served
from tests.support import DATA, RADIO, cli, small_bench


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
    resumed = nfhil.train(resume="run")  # it would now choose other probes, and still uses these
    assert (resumed.warnings, resumed.loss_db <= run.result.loss_db) == ([], True)
    assert nfhil.load_run("run").powers[: len(readings)].tolist() == run.powers.tolist()


@pytest.mark.system
def test_an_interrupted_run_resumes_and_reports():
    finished = nfhil.load_run("run").result
    lines = Path("run/journal.jsonl").read_text().splitlines(keepends=True)
    Path("run/journal.jsonl").write_text("".join(lines[:6]))
    Path("run/result.json").unlink()
    assert cli("report", "run").exit_code == 0
    resumed = nfhil.train(resume="run")
    assert resumed.loss_db < finished.loss_db + 0.5
    assert cli("report", "run").exit_code == 0


@pytest.mark.system
def test_a_version_2_run_keeps_its_fields_and_times():
    shutil.copytree(DATA / "format-2", "two")
    events = map(json.loads, Path("two/run/journal.jsonl").read_text().splitlines())
    readings = [event for event in events if event["event"] == "reading"]
    run = nfhil.load_run("two/run")
    assert run.fields.tolist() == [complex(*reading["field"]) for reading in readings]
    assert run.times_s.tolist() == [reading["taken"] for reading in readings]
    Path("two/run/result.json").unlink()
    assert nfhil.train(resume="two/run").loss_db < 1
    assert nfhil.train("two/bench.toml", calibration="two/calibration.json").loss_db < 1


@pytest.mark.system
@pytest.mark.parametrize("gain_db", [0, -6])
def test_weak_readings_of_version_1_still_compare_though_they_hold_the_whole_bands_noise(gain_db):
    def twice(task):
        yield weak
        if not Path("again").exists():
            raise KeyboardInterrupt
        yield np.vstack([weak, channel.row.conj()])

    bench = small_bench(name="radio.toml", receiver=RADIO | {"window_s": 0.03})
    with served(bench) as lab:
        channel, turns = lab.air.channel, np.random.default_rng(0).random((400, 16))
        beams = bench.array.realise(np.exp(2j * np.pi * turns)).weights
        weak = beams[np.argsort(abs(channel.power(beams) - channel.noise_power / 2))[:4]]
        whole_band = lab.sampler.scale**2 * (channel.power(weak) + channel.noise_power)
        with pytest.raises(KeyboardInterrupt):
            nfhil.train("served.toml", strategy=twice, out="old")
        _as_version_1(Path("old/journal.jsonl"), whole_band)
        Path("again").touch()
        lab.sampler.scale *= 10 ** (gain_db / 20)
        result = nfhil.train(resume="old", strategy=twice)
    powers = nfhil.load_run("old").powers
    assert powers[:4].tolist() == whole_band.tolist()
    assert powers[4:8] == pytest.approx(whole_band, rel=0.15)
    assert ["scaled to match" in warning for warning in result.warnings] == [True] * bool(gain_db)


def _as_version_1(journal, powers):
    events = [json.loads(line) for line in journal.read_text().splitlines()]
    for event in events:
        if event["event"] == "reading":
            event["power"] = powers[event["n"]]
            del event["taken"]
    journal.write_text("".join(json.dumps(event) + "\n" for event in events if event["event"] != "signal"))
