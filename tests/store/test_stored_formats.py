"""Files that users have stored keep opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.engine.test_closed_loop import served
from tests.fake_lab.jobs import job_in_lab
from tests.support import DATA, RADIO, cli, small_bench


@pytest.fixture
def format_1():
    shutil.copytree(DATA / "format-1", ".", dirs_exist_ok=True)


def test_a_bench_with_its_profile_states_calibration_and_codebook_trains(format_1):
    result = nfhil.train("bench.toml")
    assert result.estimate.angle_deg == pytest.approx(20, abs=5)
    assert result.loss_db < 1


def test_a_run_opens_whole_and_resumes(format_1):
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
def test_an_interrupted_run_resumes_and_reports(format_1):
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


# Jobs in the fake lab, as releases stored them: the format's version, the name, the job and the reader.
STORED = [
    (1, "hierarchical", "search", "measure="),
    (1, "adaptive", "search", "measure="),
    (1, "calibration-from-powers", "calibration", "measure="),
    (2, "hierarchical", "search", "stream"),
    (2, "adaptive", "search", "power meter"),
    (2, "calibration-from-powers", "calibration", "power meter"),
    (2, "calibration-from-fields", "calibration", "coherent meter"),
    (2, "scan", "scan", "stream"),
    (2, "manifold-scan", "manifold scan", "coherent meter"),
    (2, "experiment", "experiment", "power meter"),
]


def keeps(stored, found):
    """Whether all that was stored is found unchanged. A later release may add keys."""
    if isinstance(stored, dict):
        return all(key in found and keeps(value, found[key]) for key, value in stored.items())
    if isinstance(stored, list):
        return len(stored) == len(found) and all(map(keeps, stored, found))
    return stored == found


def unpack(version, name, state):
    """Puts the run in run/, and returns the readings in its journal."""
    shutil.unpack_archive(DATA / "stored-runs" / f"format-{version}.zip", "unpacked")
    shutil.copytree(Path("unpacked", name, state), ".", dirs_exist_ok=True)
    events = map(json.loads, Path("run/journal.jsonl").read_text().splitlines())
    return [event for event in events if event["event"] == "reading"]


@pytest.mark.parametrize(("version", "name", "job", "reader"), STORED)
def test_a_finished_run_opens_and_is_not_measured_again(monkeypatch, version, name, job, reader):
    job, readings = job_in_lab(monkeypatch, job, reader), unpack(version, name, "finished")
    stored, run = json.loads(Path("run/result.json").read_text()), nfhil.load_run("run")
    assert run.status == "done"
    assert run.powers.tolist() == [reading["power"] for reading in readings]
    assert run.codes.tolist() == [reading["codes"][0] for reading in readings]
    assert keeps(stored.get("points", stored.get("results", [])), run.rows)
    result = job.resume()
    assert (result.warning_codes, job.lab.beams, job.lab.moves) == (["already-complete"], 0, [])
    found = json.loads(json.dumps(result.to_json()))
    assert {key for key in stored if not keeps(stored[key], found[key])} == {"warnings", "run_dir"}


@pytest.mark.system
@pytest.mark.parametrize("gain_db", [0, -6])
@pytest.mark.parametrize(("version", "name", "job", "reader"), STORED)
def test_an_interrupted_run_is_finished_on_its_own_readings(monkeypatch, version, name, job, reader, gain_db):
    job, readings = job_in_lab(monkeypatch, job, reader), unpack(version, name, "interrupted")
    assert nfhil.load_run("run").status == "interrupted"
    job.lab.change_gain(gain_db, phase_deg=20 * gain_db)
    result = job.resume()
    assert job.flaws(result) == []
    assert set(result.warning_codes) - job.usual_codes == ({"rescaled"} if gain_db else set()), (
        result.warnings
    )
    run = nfhil.load_run("run")
    assert run.status == "done"
    assert run.powers[: len(readings)].tolist() == [reading["power"] for reading in readings]


@pytest.mark.parametrize(("version", "name"), [row[:2] for row in STORED if row[2] == "calibration"])
def test_a_stored_calibration_still_focuses_a_beam(monkeypatch, version, name):
    lab = job_in_lab(monkeypatch, "calibration").lab
    unpack(version, name, "finished")
    with nfhil.open_bench(lab.bench, calibration="cal.json", **lab.devices) as session:
        session.steer((-30, 0.8))
    assert lab.loss_db(lab.weights, (-30, 0.8)) < 0.1


def test_a_finished_track_opens():
    readings, run = unpack(2, "track", "finished"), nfhil.load_run("run")
    assert (run.status, len(run.powers)) == ("done", len(readings))
    assert run.rows == json.loads(Path("run/result.json").read_text())["path"]


def test_a_run_whose_channel_map_was_ignored_opens_and_is_not_resumed(monkeypatch):
    job = job_in_lab(monkeypatch, "search", board="user's object with a channel map")
    readings = unpack(2, "ignored-channel-map", "interrupted")
    assert len(nfhil.load_run("run").powers) == len(readings)
    with pytest.raises(nfhil.InputError, match="channel_of_element"):
        job.resume()


def test_a_version_3_run_keeps_its_scale_and_its_warning(monkeypatch):
    job = job_in_lab(monkeypatch, "search", "coherent meter", board="user's object")
    job.lab.give_errors()
    shutil.copytree(DATA / "format-3", ".", dirs_exist_ok=True)
    run = nfhil.load_run("run")
    assert (run.status, run.result.warning_codes) == ("done", ["rescaled"])
    # The two sides of the stop were tied by a reading with 3% of noise.
    assert run.fields == pytest.approx(run.weights @ job.lab.channel(), rel=0.06, abs=0.15)
    Path("run/result.json").unlink()
    job.lab.change_gain(-6, phase_deg=120)  # as it was left
    resumed = job.resume()
    assert (job.flaws(resumed), resumed.warnings) == ([], run.result.warnings)
    assert job.flaws(nfhil.train("bench.toml", calibration="calibration.json", **job.lab.devices)) == []


def test_version_3_runs_of_stored_beams_and_of_a_log_open():
    stored, fitted = (nfhil.load_run(DATA / "format-3" / name) for name in ("stored-beams", "fit"))
    assert stored.result.beam == stored.codes[stored.powers.argmax(), 0] == 12
    assert fitted.powers / fitted.powers[0] == pytest.approx(
        abs(fitted.weights.sum(1) / fitted.weights[0].sum()) ** 2
    )
