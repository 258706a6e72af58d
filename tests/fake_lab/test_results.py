"""On a sound bench, a result is what it says."""

import functools
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.fake_lab.jobs import job_in_lab
from tests.fake_lab.lab import ARRAYS, Array

COHERENT = ["coherent meter", "mirrored coherent meter"]


@pytest.mark.system
@pytest.mark.parametrize("reader", COHERENT)
@pytest.mark.parametrize("array", ["one-bit surface", "one-bit line", "line"])
@pytest.mark.parametrize("job", ["calibration", "manifold scan"])
def test_elements_are_measured_rightly_whichever_way_the_meters_phase_runs(monkeypatch, job, array, reader):
    monkeypatch.setitem(ARRAYS, "one-bit line", Array(bits=1, region={"angle_deg": [5, 50]}))
    job = job_in_lab(monkeypatch, job, reader, array)
    result = job.start()
    assert (job.flaws(result), set(result.warning_codes) - job.usual_codes) == ([], set())


@pytest.mark.system
@pytest.mark.parametrize("reader", COHERENT)
@pytest.mark.parametrize("job", ["calibration", "manifold scan"])
def test_a_mirror_that_the_readings_cannot_tell_is_warned_of(monkeypatch, job, reader):
    job = job_in_lab(monkeypatch, job, reader, "one-bit surface")
    job.lab.give_errors(phase_deg=180)  # so the nominal array is no guide
    assert "mirror-unconfirmed" in job.start().warning_codes


@pytest.mark.parametrize("array", ["line", "manifold"])
def test_a_scans_measured_and_designed_gains_both_leave_out_the_spreading(monkeypatch, array):
    job = job_in_lab(monkeypatch, "scan", array=array)
    points = job.start(angle_deg=22, range_m=[0.5, 1.0]).points
    assert [row["power_db"] - points[0]["power_db"] for row in points] == pytest.approx([0, -6], abs=0.3)
    for key in ("gain_db", "designed_db"):
        assert [row[key] for row in points] == pytest.approx([0, 0], abs=0.3), key


def look(task, angle_deg):
    yield task.focus(nfhil.Position(angle_deg, 0.5))


def looking_at(angle_deg):
    return lambda task: look(task, angle_deg)


ALIKE = {
    "closures": [looking_at(22), looking_at(-30)],
    "partials": [functools.partial(look, angle_deg=22), functools.partial(look, angle_deg=-30)],
}


@pytest.mark.parametrize("is_resumed", [False, True])
@pytest.mark.parametrize("kind", ALIKE)
def test_two_strategies_of_one_name_both_get_rows_in_an_experiment(monkeypatch, kind, is_resumed):
    job = job_in_lab(monkeypatch, "experiment")
    if is_resumed:
        job.start_and_stop(strategies=ALIKE[kind], angle_deg=22)
        rows = job.resume(strategies=ALIKE[kind]).results
    else:
        rows = job.start(strategies=ALIKE[kind], angle_deg=22).results
    assert [row["power_db"] > row["focused_db"] - 1 for row in rows] == [True, False]
    assert rows[0]["strategy"] != rows[1]["strategy"]


@pytest.mark.parametrize("kind", ALIKE)
def test_two_strategies_of_one_name_both_get_rows_in_a_comparison(monkeypatch, kind):
    bench = job_in_lab(monkeypatch, "search").lab.bench
    first, second = nfhil.compare(bench, strategies=ALIKE[kind], trials=3, jobs=1)
    assert first["strategy"] != second["strategy"]


@pytest.mark.system
@pytest.mark.parametrize("reader", ["stream", "power meter"])
def test_a_track_that_ends_while_it_looks_round_leaves_the_focused_beam(monkeypatch, reader):
    def track_with_a_poor_fit(seconds):
        job = job_in_lab(monkeypatch, "tracking", reader)
        job.turning_deg_s = 0
        job.at(1, lambda: setattr(job.lab, "flutter", 0.1))
        return job.lab, job.start(seconds=seconds)

    Path("rehearsal").mkdir()
    with chdir("rehearsal"):
        lab, result = track_with_a_poor_fit(seconds=2)
    run = nfhil.load_run(result.run_dir)
    is_locked = np.array(run.stages) == "locked"
    is_wide = np.array([lab.loss_db(weights) > 8 for weights in run.weights])
    looks_s = run.times_s[is_locked & is_wide] - run.times_s[is_locked][0]
    assert len(looks_s), "it never looked round, so this test needs a poorer fit"

    lab, result = track_with_a_poor_fit(seconds=looks_s[0] - 0.002)  # it looks at the same moments
    assert result.path[-1]["state"] == "locked"
    assert lab.loss_db(lab.weights) < 1
