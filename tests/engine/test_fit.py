"""Logs from elsewhere, in every form, with a channel in closed form."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import nfhil
from benchmarks.logs import trial
from tests.fake_lab.jobs import job_in_lab
from tests.fake_lab.lab import ARRAYS
from tests.support import Meter, cli, spherical_wave, write_bench

CODES = np.random.default_rng(0).integers(0, 64, (40, 16))
WEIGHTS = np.exp(-2j * np.pi * CODES / 64)
POWERS = abs(WEIGHTS @ spherical_wave(21, 0.4, 16)) ** 2
LEVELS_DB = 10 * np.log10(POWERS) - 60


def write_csv(power_name, powers, names, values):
    header = ",".join(["time", *(name.format(n) for n in range(1, 17) for name in names), power_name])
    rows = [
        ",".join(map(str, ["2024-05-01 12:00", *row, power]))
        for row, power in zip(values, powers, strict=True)
    ]
    Path("log.csv").write_text("\n".join([header, *rows]))
    return {"log": "log.csv"}


FORMS = {
    "weights": lambda: {"weights": 7 * WEIGHTS, "powers": POWERS},
    "codes": lambda: {"codes": CODES.tolist(), "powers_db": LEVELS_DB},
    "phases, and a gap": lambda: {"phases_deg": -CODES * 360 / 64, "powers": np.append(np.nan, POWERS[1:])},
    "csv of codes": lambda: write_csv("RSSI (dBm)", LEVELS_DB, ["code{}"], CODES),
    "csv of degrees": lambda: write_csv("power", POWERS, ["Phase {} (deg)"], -CODES * 360 / 64),
    "csv of radians": lambda: write_csv("power", POWERS, ["phase{}_rad"], np.angle(WEIGHTS)),
    "csv of weights": lambda: write_csv("power_db", LEVELS_DB, ["re{}", "im{}"], WEIGHTS.view(float)),
    "npz": lambda: np.savez("log.npz", codes=CODES, power=POWERS) or {"log": "log.npz"},
    "mat, by columns": lambda: (
        savemat("log.mat", {"Weights": WEIGHTS.T, "power_dB": LEVELS_DB}) or {"log": "log.mat"}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_place_and_its_beam(form):
    result = nfhil.fit(write_bench(), **FORMS[form]())
    assert (result.estimate.angle_deg, result.warnings) == (pytest.approx(21, abs=0.1), [])
    assert Meter(spherical_wave(21, 0.4, 16)).gain(result.weights) > 0.99


@pytest.mark.system
def test_the_command_opens_no_device_and_keeps_the_logs_own_weights_for_its_report():
    tapered = WEIGHTS * np.random.default_rng(1).uniform(0.2, 1, WEIGHTS.shape)
    channel = spherical_wave(21, 0.4, 16)
    np.savez(
        "log.npz", weights=tapered / np.linalg.norm(tapered, axis=1).max(), powers=abs(tapered @ channel) ** 2
    )
    bench = write_bench(board={"profile": "text-serial", "port": "COM99"})
    printed, run = (
        json.loads(cli("fit", bench, "log.npz", "--out", "run", "--json").stdout),
        nfhil.load_run("run"),
    )
    assert run.weights == pytest.approx(np.load("log.npz")["weights"])
    assert printed["power"] == pytest.approx(16 * np.linalg.norm(tapered, axis=1).max() ** 2, rel=0.03)
    assert "a log" in run.write_report().read_text()
    with pytest.raises(nfhil.InputError, match="is from `nfhil fit`"):
        nfhil.train(resume="run")


@pytest.mark.system
@pytest.mark.parametrize("array", ARRAYS)
def test_the_journal_of_a_training_and_its_exports_give_its_position(monkeypatch, array):
    job = job_in_lab(monkeypatch, "search", array=array)
    trained = job.start(strategy="adaptive")
    nfhil.load_run("run").export("log.csv")
    nfhil.load_run("run").export("log.mat")
    for log in ("run/journal.jsonl", "log.csv", "log.mat")[: 3 if array in ("hybrid", "listed beams") else 1]:
        result = nfhil.fit(job.lab.bench, log)
        assert result.estimate.angle_deg == pytest.approx(trained.estimate.angle_deg, abs=0.2)
        assert (job.lab.loss_db(result.weights) < 1, result.warnings) == (True, [])


def test_with_enough_readings_it_fits_a_channel_that_is_no_path():
    rng = np.random.default_rng(2)
    meter, weights = Meter(np.exp(2j * np.pi * rng.random(16))), np.exp(2j * np.pi * rng.random((96, 16))) / 4
    result = nfhil.fit(write_bench(), weights=weights, powers=list(map(meter, weights)))
    assert (meter.gain(result.weights) > 0.98, result.details["model_fits"]) == (True, False)


@pytest.mark.system
def test_with_element_errors_it_is_no_worse_than_a_plain_fit():
    plain, fitted, _ = np.mean([trial(seed, 36, 30, f"run{seed}") for seed in range(8)], axis=0)
    assert fitted > plain - 0.02  # eight users only; benchmarks/logs.py has the full figure


@pytest.mark.parametrize("powers", [POWERS[::-1], np.ones(40), np.zeros(40), LEVELS_DB + 100])
def test_powers_that_are_not_those_of_the_beams_are_told(powers):
    result = nfhil.fit(write_bench(), weights=WEIGHTS, powers=powers)
    assert result.warnings or Meter(spherical_wave(21, 0.4, 16)).gain(result.weights) > 0.7


def test_columns_in_another_order_are_told_with_a_remedy_for_the_log():
    by_chip = np.arange(16).reshape(4, 4)[:, [2, 3, 0, 1]].ravel()
    result = nfhil.fit(write_bench(), codes=CODES[:, by_chip], powers=POWERS)
    assert (result.warning_codes, result.estimate) == (["miswired"], None)
    assert "Put the log's elements in nfhil's order" in result.warnings[0]


def test_a_log_of_a_few_listed_beams_is_told(monkeypatch):
    bench = job_in_lab(monkeypatch, "search", array="listed beams").lab.bench
    result = nfhil.fit(bench, beams=[1, 2, 3, 4, 5, 6], powers=[1, 2, 9, 2, 1, 1])
    assert (result.beam, result.power, result.warning_codes) == (3, 9, ["beams-unread"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weights": WEIGHTS}, "Give `powers` or `powers_db`"),
        ({"weights": WEIGHTS, "codes": CODES, "powers": POWERS}, "and one of"),
        ({"weights": WEIGHTS, "powers": LEVELS_DB}, "never negative"),
        ({"weights": WEIGHTS[:, :8], "powers": POWERS}, r"shape \(40, 8\), for 40 powers and 16"),
        ({"weights": WEIGHTS[:5], "powers": POWERS[:5]}, "at least 6"),
        ({"weights": WEIGHTS * np.nan, "powers": POWERS}, "have a gap"),
        ({"weights": "W", "powers": POWERS}, "not an array of plain numbers"),
        ({"codes": CODES * 5.625, "powers": POWERS}, "run from 0 to 63"),
        ({"phases_deg": np.angle(WEIGHTS), "powers": POWERS}, "may be radians"),
        ({"beams": range(40), "powers": POWERS}, "no array.beams"),
        ({"log": "log.csv", "powers": POWERS}, "both a log and arrays"),
        ({"log": WEIGHTS}, "no file's name"),
    ],
)
def test_bad_arguments_are_refused_and_leave_no_run(arguments, words):
    with pytest.raises(nfhil.InputError, match=words):
        nfhil.fit(write_bench(), **arguments)
    assert not Path("runs").exists()


def test_the_readings_of_a_scan_are_refused(monkeypatch):
    job = job_in_lab(monkeypatch, "scan")
    nfhil.load_run(job.start().run_dir).export("log.csv", readings=True)
    for log in ("run", "log.csv"):
        with pytest.raises(nfhil.InputError, match="receiver moved"):
            nfhil.fit(job.lab.bench, log)


def test_what_is_made_of_clipped_readings_says_so(monkeypatch):
    job = job_in_lab(monkeypatch, "search")
    job.lab.clip()
    result = job.start()
    for made in (nfhil.fit(job.lab.bench, "run"), nfhil.design(job.lab.bench, cover=[result])):
        assert "clips" in made.warnings[made.warning_codes.index("readings-doubtful")]
