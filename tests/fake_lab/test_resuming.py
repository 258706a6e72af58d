"""What happened before a stop, or during it, is not forgotten by the resumed run."""

from contextlib import suppress

import pytest

import nfhil
from tests.fake_lab.jobs import job_in_lab, with_readers

RESUMABLE = ["search", "calibration", "scan", "manifold scan", "experiment"]
STOPS = {"stream": "Ctrl-C", "power meter": "kill", "measure=": "kill"}  # how a run with each is stopped


def lose_signal_and_stop(job, lost_at, stop_at, how="Ctrl-C"):
    job.at(lost_at, job.lab.silence)
    with suppress(nfhil.SignalError):  # it may notice by itself, before the user does
        job.start_and_stop(stop_at, how)
    job.actions.clear()
    job.lab.mend()


@pytest.mark.system
@pytest.mark.parametrize(("job", "reader"), with_readers(RESUMABLE, STOPS))
def test_readings_taken_with_a_dead_signal_do_not_count_once_it_is_mended(monkeypatch, job, reader):
    job = job_in_lab(monkeypatch, job, reader)
    lose_signal_and_stop(job, job.midway, job.later, STOPS[reader])
    assert job.flaws(job.resume()) == []


@pytest.mark.parametrize("reader", ["stream", "power meter"])
def test_a_resumed_scan_retakes_its_dead_places_and_keeps_the_sound_ones(monkeypatch, reader):
    job = job_in_lab(monkeypatch, "scan", reader)
    lab, visited = job.lab, []
    job.at(6, lambda: visited.extend(lab.moves))
    lose_signal_and_stop(job, 6, 8)
    dead = set(lab.moves) - set(visited)
    lab.moves.clear()
    assert job.flaws(job.resume()) == []
    assert dead and dead <= set(lab.moves)
    assert len(set(visited) & set(lab.moves)) <= 2  # of six: that of the reference, and one to check


@pytest.mark.system
@pytest.mark.parametrize("reader", ["coherent meter", "mirrored coherent meter"])
@pytest.mark.parametrize("array", ["line", "one-bit surface"])
@pytest.mark.parametrize("job", ["calibration", "manifold scan"])
def test_fields_are_tied_across_a_move_of_the_meters_phase_reference(monkeypatch, job, array, reader):
    job = job_in_lab(monkeypatch, job, reader, array)
    job.start_and_stop()
    job.lab.change_gain(0, phase_deg=120)
    result = job.resume()
    assert job.flaws(result) == []
    assert "started-afresh" not in result.warning_codes


@pytest.mark.parametrize("reader", ["power meter", "coherent meter", "measure="])
def test_a_calibration_is_tied_across_two_stops_with_a_change_at_each(monkeypatch, reader):
    job = job_in_lab(monkeypatch, "calibration", reader)
    job.start_and_stop(6)
    job.lab.change_gain(5, phase_deg=120)
    job.at(12, job.lab.press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        job.resume()
    job.lab.change_gain(-8, phase_deg=-70)
    assert job.flaws(job.resume()) == []


@pytest.mark.system
@pytest.mark.parametrize(("job", "reader"), with_readers(RESUMABLE, ["stream", "power meter"]))
def test_clipping_before_a_stop_is_still_told_after_it(monkeypatch, job, reader):
    """The overload flag is set while the readings stay right, so only the journal can tell of it."""
    job = job_in_lab(monkeypatch, job, reader)
    job.lab.is_overloaded = True
    job.start_and_stop(how=STOPS[reader])
    job.lab.is_overloaded = False
    assert "clipping" in job.resume().warning_codes
