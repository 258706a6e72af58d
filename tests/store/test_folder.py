"""The run folder: what it keeps, and going on from it."""

import csv
import json
import shutil
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import nfhil
from nfhil.store.journal import Journal, read_events
from tests.engine.test_closed_loop import is_scattered, served
from tests.support import NFHIL, Meter, cli, small_bench, spherical_wave, wait_for, write_bench

JOURNAL = Path("run/journal.jsonl")
DIRECT = {"link": "direct", "snr_db": 10}


def cut_short(readings):
    """As a kill in the middle of the next line leaves it."""
    lines = JOURNAL.read_bytes().splitlines(keepends=True)
    JOURNAL.write_bytes(b"".join(lines[: 1 + readings]) + lines[1 + readings][:40])
    Path("run/result.json").unlink()


@pytest.mark.system
@pytest.mark.parametrize(
    "strategy", ["hierarchical", "adaptive", "exhaustive", "far-exhaustive", "far-hierarchical", "two-stage"]
)
def test_a_resumed_run_ends_as_an_unbroken_one(strategy):
    bench = write_bench(array={"rf_chains": 4}, simulation=DIRECT)
    whole = nfhil.train(bench, strategy=strategy, seed=2, out="run")
    powers = nfhil.load_run("run").powers
    cut_short(9)
    bench.unlink()
    assert nfhil.load_run("run").status == "unfinished"
    resumed = nfhil.train(resume="run")
    assert resumed.weights == pytest.approx(whole.weights)
    assert resumed.warnings == whole.warnings
    assert nfhil.load_run("run").powers == pytest.approx(powers)


def test_a_resumed_calibration_writes_its_file():
    nfhil.calibrate(write_bench(simulation=DIRECT | {"snr_db": 25}), at=(0, 1), out="cal.json", run_dir="run")
    whole = json.loads(Path("cal.json").read_text())
    Path("cal.json").unlink()
    cut_short(100)
    assert cli("train", "--resume", "run").exit_code == 0
    assert json.loads(Path("cal.json").read_text())["phase_deg"] == whole["phase_deg"]


@pytest.mark.system
@pytest.mark.parametrize("recorded", [30, 70, 80])
def test_a_calibration_builds_on_recorded_readings_of_other_patterns(recorded):
    errors = np.exp(2j * np.pi * np.random.default_rng(0).random(16))
    meter = Meter(spherical_wave(0, 1, 16) * errors, 25)
    nfhil.calibrate(write_bench(), at=(0, 1), out="cal.json", run_dir="run", budget=80, measure=meter)
    cut_short(recorded)
    before, plan = nfhil.load_run("run").powers.tolist(), Path("run/run.json")
    plan.write_text(json.dumps(json.loads(plan.read_text()) | {"seed": 9}))
    resumed = nfhil.train(resume="run", measure=meter)
    assert nfhil.load_run("run").powers[:recorded].tolist() == before
    assert resumed.measurements == 80
    assert meter.gain(resumed.weights) > 0.95


@pytest.mark.parametrize(("scale", "has_changed"), [(1, False), (0.3, True)])
def test_resuming_reads_only_what_is_missing_and_notices_a_changed_set_up(scale, has_changed):
    channel = spherical_wave(10, 0.5, 16)
    whole = nfhil.train(write_bench(), strategy="exhaustive", measure=Meter(channel, 60), out="run")
    cut_short(40)
    meter = Meter(channel, 60, scale)
    resumed = nfhil.train(resume="run", measure=meter)
    assert meter.calls == whole.measurements - 40 + resumed.setup_readings
    assert ("set-up has changed" in " ".join(resumed.warnings)) is has_changed


def test_a_strategy_that_asks_for_other_beams_gets_fresh_readings_and_the_old_stay():
    angles = [0, 10, 20, 30]

    def scan(task):
        yield [task.focus(nfhil.Position(angle, 1)) for angle in angles]

    nfhil.train(write_bench(simulation=DIRECT | {"at": [40, 1], "snr_db": 60}), strategy=scan, out="run")
    cut_short(3)
    angles[2:] = [40, 50]
    with pytest.raises(nfhil.InputError, match="may not choose what is run"):
        nfhil.train(resume="run")
    assert "From measurement 2 on" in nfhil.train(resume="run", strategy=scan).warnings[0]
    assert nfhil.load_run("run").powers.argmax() == 2
    assert [event["n"] for event in read_events(JOURNAL) if event["event"] == "reading"] == [0, 1, 2, 2, 3]


@pytest.mark.system
@pytest.mark.parametrize(("budget", "recorded"), [(None, 17), (16, 15), (16, 16), (200, 150)])
def test_adaptive_builds_on_recorded_readings_of_probes_that_it_would_not_choose(budget, recorded):
    meter = Meter(spherical_wave(21, 2), 15)
    whole = nfhil.train("lab64", strategy="adaptive", budget=budget, measure=meter, out="run")
    cut_short(recorded)
    before, plan = nfhil.load_run("run").powers.tolist(), Path("run/run.json")
    plan.write_text(json.dumps(json.loads(plan.read_text()) | {"seed": 9}))
    resumed = nfhil.train(resume="run", measure=meter)
    assert nfhil.load_run("run").powers[:recorded].tolist() == before
    assert resumed.measurements <= (budget or whole.measurements + 2)
    assert meter.gain(resumed.weights) > 0.95
    assert resumed.power == pytest.approx(64, rel=0.3)
    assert resumed.details.get("power_is_estimated", False) is (recorded == budget)
    assert not resumed.warnings


@pytest.mark.parametrize("recorded", [15, 16])
def test_adaptive_does_not_run_out_of_budget_on_recorded_readings_of_another_final_beam(recorded):
    meter = Meter(spherical_wave(21, 2), 25)
    whole = nfhil.train("lab64", strategy="adaptive", budget=16, measure=meter, out="run")
    cut_short(recorded)
    events = list(read_events(JOURNAL))
    for event in events:
        if event.get("stage") == "confirm":
            event["codes"][0][0] ^= 1
    JOURNAL.write_text("".join(json.dumps(event) + "\n" for event in events))
    resumed = nfhil.train(resume="run", measure=meter)
    assert (resumed.measurements, resumed.warnings) == (16, [])
    assert resumed.estimate.angle_deg == pytest.approx(whole.estimate.angle_deg, abs=0.05)


def test_a_reading_is_on_disk_before_the_strategy_sees_it():
    def watchful(task):
        (power,) = yield np.ones(16)
        assert nfhil.load_run("run").powers.tolist() == [power]
        raise RuntimeError("mine")

    with pytest.raises(RuntimeError, match="mine"):
        nfhil.train(write_bench(), strategy=watchful, measure=lambda weights: 0.1 + 0.2, out="run")
    assert nfhil.load_run("run").status == "failed"


@pytest.mark.system
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGKILL", None)])
def test_a_signal_keeps_the_data_and_the_run_goes_on(number):
    with served(small_bench(training={"grid": [35, 2]}, simulation={"wire_time": True})) as lab:
        command = [*NFHIL, "train", "served.toml", "--strategy", "exhaustive", "--out", "run"]
        hearing = {
            "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        }  # a shell's & ignores it
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **hearing) as process:
            wait_for(lambda: JOURNAL.exists() and JOURNAL.read_text().count('"reading"') >= 5)
            process.send_signal(number)
            said = process.stderr.read()
        before = nfhil.load_run("run")
        powers = before.powers
        if number != signal.SIGKILL:
            assert (process.returncode, before.status) == (130, "interrupted")
            assert "--resume" in said
            assert is_scattered(lab)
        assert nfhil.train(resume="run").measurements == 70
        assert lab.loss_db() < 1
    assert nfhil.load_run("run").powers[: len(powers)].tolist() == powers.tolist()


def test_a_run_is_never_overwritten():
    first = nfhil.train(write_bench(simulation=DIRECT), out="run")
    journal = JOURNAL.read_bytes()
    with pytest.raises(nfhil.InputError, match="never overwrites"):
        nfhil.train("bench.toml", out="run")
    assert nfhil.train(resume="run").estimate == first.estimate
    assert JOURNAL.read_bytes() == journal
    assert nfhil.train("bench.toml").run_dir != nfhil.train("bench.toml").run_dir


def test_the_folder_stands_alone_and_repeats_the_run():
    Path("lab").mkdir()
    Path("lab/s.csv").write_text("state,phase_deg,loss_db\n0,0,0\n1,-80,1\n2,-170,2\n3,-260,1\n")
    array = {"states": "s.csv", "phase_bits": 2}
    bench = write_bench("lab/b.toml", array=array, simulation=DIRECT | {"snr_db": 25, "phase_error_deg": 180})
    nfhil.calibrate(bench, at=(0, 1), out="lab/cal.json")
    first = nfhil.train(bench, calibration="lab/cal.json", seed=4, out="run")
    shutil.rmtree("lab")
    shutil.move("run", "moved")
    run = nfhil.load_run("moved")
    assert (run.info["seed"], run.info["versions"]["nfhil"], run.status) == (4, nfhil.__version__, "done")
    assert nfhil.train("moved/bench.toml", seed=4).weights == pytest.approx(first.weights)


def test_exports_hold_the_readings_and_keep_text_inert():
    result = nfhil.train(write_bench(simulation=DIRECT), out="run")
    JOURNAL.write_text(JOURNAL.read_text().replace("layer 1", "=1+1"))
    assert (
        cli("export", "run", "--out", "r.csv").exit_code
        == cli("export", "run", "--out", "r.mat").exit_code
        == 0
    )
    run, saved = nfhil.load_run("run"), scipy.io.loadmat("r.mat")
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert [float(row["power"]) for row in rows] == saved["power"].ravel().tolist() == run.powers.tolist()
    assert (len(rows), rows[0]["stage"]) == (result.measurements, "'=1+1")
    assert np.exp(-2j * np.pi * np.array(rows[3]["codes"].split(), int) / 64) / 4 == pytest.approx(
        saved["weights"][3]
    )


def test_a_newer_format_and_a_damaged_line_are_named():
    nfhil.train(write_bench(simulation=DIRECT), out="run")
    JOURNAL.write_text(JOURNAL.read_text().replace('"n":3,', '"n":3,,'))
    with pytest.raises(nfhil.InputError, match="line 5"):
        nfhil.load_run("run")
    Path("run/run.json").write_text('{"version": 4}')
    with pytest.raises(nfhil.InputError, match="Upgrade nfhil"):
        nfhil.load_run("run")


@pytest.mark.system
@given(
    st.lists(
        st.dictionaries(st.sampled_from("abc"), st.text() | st.floats(allow_nan=False, allow_infinity=False))
    ),
    st.floats(0, 1),
)
def test_a_journal_cut_anywhere_keeps_its_whole_lines_and_takes_more(entries, share):
    path = Path("journal")
    path.unlink(missing_ok=True)
    with closing(Journal()) as journal:
        journal.open(path, "note", {"a": "first"})
        for entry in entries:
            journal.write("note", entry)
    kept = path.read_bytes()[: int(share * path.stat().st_size)]
    path.write_bytes(kept)
    with closing(Journal()) as journal:
        journal.open(path, "note", {"a": "last"})
    found = [{key: event[key] for key in event.keys() - {"event", "time"}} for event in read_events(path)]
    assert found == [*[{"a": "first"}, *entries][: kept.count(b"\n")], {"a": "last"}]


def test_a_damaged_journal_gives_only_our_own_error():
    nfhil.train(write_bench(simulation=DIRECT), budget=4, out="run")
    whole = JOURNAL.read_bytes()

    @given(
        st.integers(0, 1500),
        st.integers(0, 30),
        st.binary(max_size=8) | st.sampled_from([b"9999", b"-", b"[]"]),
    )
    def check(at, size, junk):
        JOURNAL.write_bytes(whole[:at] + junk + whole[at + size :])
        try:
            assert len(nfhil.load_run("run").weights) <= 4
        except nfhil.InputError as error:
            assert "damaged" in error.cause

    check()


def test_a_loaded_run_is_a_snapshot_of_one_in_progress():
    seen = []

    def watchful(task):
        yield np.ones((3, 16))
        seen.append(nfhil.load_run("run"))
        assert len(seen[0].powers) == 3
        yield np.ones((2, 16))

    nfhil.train(write_bench(), strategy=watchful, measure=lambda weights: 1.0, out="run")
    seen[0].export("r.npz")
    assert {len(seen[0].weights), len(seen[0].times_s), len(np.load("r.npz")["power"])} == {3}


@pytest.mark.parametrize("name", ["r.npz", "r.mat"])
def test_array_exports_keep_the_aim_and_the_clipping(name):
    nfhil.train(write_bench(simulation=DIRECT), out="run")
    JOURNAL.write_text(JOURNAL.read_text().replace('"clipped":false', '"clipped":true', 1))
    nfhil.load_run("run").export(name)
    saved = np.load(name) if name.endswith("npz") else scipy.io.loadmat(name)
    assert saved["aim"].tolist() == [event["aim"] for event in read_events(JOURNAL) if "aim" in event]
    assert np.flatnonzero(saved["clipped"]).tolist() == [0]
