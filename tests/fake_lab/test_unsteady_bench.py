"""A bench that drifts, falls silent or never settles in mid-run."""

from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.fake_lab.jobs import job_in_lab, with_readers

VERIFIED = ["search", "calibration", "scan", "manifold scan", "experiment"]
READERS = ["stream", "power meter"]


def progress_at_the_end(monkeypatch, job, reader):
    done = []
    Path("rehearsal").mkdir()
    with chdir("rehearsal"):
        job_in_lab(monkeypatch, job, reader).start(
            progress=lambda progress: done.append(progress.measurements)
        )
    return max(done)


@pytest.mark.system
@pytest.mark.parametrize(("job", "reader"), with_readers(VERIFIED, READERS))
def test_one_drift_is_warned_of_once(monkeypatch, job, reader):
    end = progress_at_the_end(monkeypatch, job, reader)
    job = job_in_lab(monkeypatch, job, reader)
    job.at(end, lambda: job.lab.change_gain(3))
    result = job.start()
    assert [code for code in result.warning_codes if code not in job.usual_codes] == ["drift"], (
        result.warnings
    )
    assert float(result.warnings[0].split(" dB")[0].split()[-1]) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("reader", READERS)
def test_a_level_that_rises_and_falls_back_is_not_told_as_two_opposite_drifts(monkeypatch, reader):
    end = progress_at_the_end(monkeypatch, "search", reader)
    job = job_in_lab(monkeypatch, "search", reader)
    job.at(1, lambda: job.lab.change_gain(7))
    job.at(end, lambda: job.lab.change_gain(-3))
    result = job.start()
    assert result.warning_codes.count("drift") == 1, result.warnings


@pytest.mark.system
@pytest.mark.parametrize("job", VERIFIED)
def test_a_bench_that_spoils_every_attempt_is_given_up(monkeypatch, job):
    job, delays_s, done = job_in_lab(monkeypatch, job, "stream"), [], [0]

    def lag_more_in_each_attempt(progress):
        if done[-1] < job.midway <= progress.measurements:
            job.lab.delay_s += 0.004
            delays_s.append(job.lab.delay_s)
            assert len(delays_s) <= 5, "it starts afresh for ever"
        done.append(progress.measurements)

    with pytest.raises(nfhil.SignalError, match="delay grew"):
        job.start(progress=lag_more_in_each_attempt)


@pytest.mark.system
@pytest.mark.parametrize("lost_at", [1, 4, 7])
@pytest.mark.parametrize("reader", READERS)
def test_a_spell_with_no_signal_in_mid_scan_is_retaken_or_refused(monkeypatch, reader, lost_at):
    job = job_in_lab(monkeypatch, "scan", reader)
    job.at(lost_at, lambda: job.lab.silence(job.spell_s))
    try:
        result = job.start()
    except nfhil.SignalError:
        job.lab.mend()
        result = job.resume()
    assert job.flaws(result) == []


@pytest.mark.parametrize("reader", READERS)
def test_a_true_null_in_a_pattern_is_not_taken_for_a_lost_signal(monkeypatch, reader):
    job = job_in_lab(monkeypatch, "scan", reader)
    nulls_deg = np.degrees(np.arcsin(np.sin(np.radians(22)) + np.array([-1, 1]) / 8)).round(2)
    result = job.start(angle_deg=[22, *nulls_deg], range_m=0.5)
    assert [row["gain_db"] < -28 for row in result.points] == [True, False, True]
    assert result.warnings == []


@pytest.mark.system
@pytest.mark.parametrize("lost_at", [3, 5])
@pytest.mark.parametrize("reader", [*READERS, "measure="])
def test_a_spell_that_hides_the_receiver_from_a_search_is_retaken_or_told(monkeypatch, reader, lost_at):
    job = job_in_lab(monkeypatch, "search", reader)
    job.at(lost_at, lambda: job.lab.silence(job.spell_s))
    with suppress(nfhil.SignalError):
        result = job.start()
        assert not job.flaws(result) or {"dropout", "missed-receiver", "model-misfit"} & set(
            result.warning_codes
        )
