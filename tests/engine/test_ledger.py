"""Which readings count across a stop, and on what scale."""

from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.acquire.rig import SetUpChanged
from tests.acquire.desk import WAVE, Desk
from tests.support import spherical_wave


@pytest.fixture
def desk(monkeypatch, tmp_path):
    """Each ledger that it gives resumes the one before."""
    monkeypatch.setenv("NFHIL_CACHE", str(tmp_path / "cache"))
    desk = Desk(monkeypatch)
    desk.journal = Path("journal.jsonl")
    return desk


def codes_of(ledger):
    return [warning.code for warning in ledger.warnings]


@pytest.mark.parametrize("reader", ["with_stream", "with_meter"])
@pytest.mark.parametrize(("change_db", "codes"), [(0.3, []), (0.8, ["rescaled"]), (-6, ["rescaled"])])
def test_a_new_gain_is_scaled_out_on_resuming(desk, reader, change_db, codes):
    desk.read_rightly(getattr(desk, reader)())
    desk.gain = 10 ** (change_db / 20)
    resumed = getattr(desk, reader)()
    assert desk.verify(resumed).power == pytest.approx(0.25 * (1 if codes else desk.gain**2), rel=0.01)
    assert (resumed.count, codes_of(resumed)) == (12, codes)
    assert all(f"{change_db:+.1f} dB" in str(warning) for warning in resumed.warnings)


def test_a_resumed_ledger_has_the_gain_and_the_warnings_of_the_one_that_stopped(desk):
    stopped = desk.with_stream()
    desk.at_beam(40, epoch=1, gain=2.0)
    desk.read_rightly(stopped, 30)
    resumed = desk.with_stream()
    assert (resumed.count, resumed.warnings) == (30, stopped.warnings) and codes_of(resumed) == ["rescaled"]
    desk.read_rightly(resumed)
    assert len(desk.noted("rescale")) == 1


def test_a_meters_new_phase_reference_is_turned_back_on_resuming(desk):
    def with_phase(degrees):
        desk.read_complex = lambda: desk._weights[-1] @ WAVE * np.exp(1j * np.radians(degrees))
        return desk.with_meter()

    before = [reading.field for reading in desk.read_rightly(with_phase(0))]
    resumed = with_phase(120)
    assert [reading.field for reading in desk.read_rightly(resumed)] == pytest.approx(before)
    assert resumed.warnings == []


@pytest.mark.parametrize("reader", ["with_stream", "with_meter"])
def test_nothing_counts_from_before_a_change_of_scene(desk, reader):
    desk.read_rightly(getattr(desk, reader)())
    desk.wave, resumed = spherical_wave(17, 0.5, 16) / 8, getattr(desk, reader)()
    with pytest.raises(SetUpChanged, match="since the run stopped") as caught:
        resumed.prepare()
    resumed.reject(caught.value.cause)
    assert (resumed.count, list(resumed.records()), codes_of(resumed)) == (0, [], ["started-afresh"])


@pytest.mark.parametrize("reader", ["with_stream", "with_meter"])
def test_resuming_with_the_transmitter_off_is_refused_and_loses_nothing(desk, reader):
    desk.read_rightly(getattr(desk, reader)())
    desk.gain, resumed = 0, getattr(desk, reader)()
    with pytest.raises(nfhil.SignalError, match="does not follow"):
        resumed.prepare()
    assert (resumed.count, resumed.has_worked) == (12, False)


def test_a_resume_on_the_cached_timing_plays_few_other_beams(desk):
    desk.read_rightly(desk.with_stream())
    resumed, played = desk.with_stream(may_use_cache=True), desk.played
    desk.read_rightly(resumed)
    desk.verify(resumed)
    assert desk.played - played <= 12 + 15


def test_cached_timing_that_proves_wrong_costs_only_the_readings_that_went_by_it(desk):
    desk.read_rightly(desk.with_stream())
    desk.delay_s, resumed = 0.012, desk.with_stream(may_use_cache=True)
    desk.read(resumed, desk.probes(5))
    with pytest.raises(SetUpChanged) as caught:
        desk.verify(resumed)
    resumed.reject(caught.value.cause)
    assert (resumed.count, len(list(resumed.records())), resumed.warnings) == (12, 12, [])
    desk.read_rightly(resumed)
    desk.verify(resumed)


@pytest.mark.system
@pytest.mark.parametrize("change", [{"delay_s": 0.026}, {"delay_s": 0.013}, {"tone_hz": -9000}])
def test_readings_that_stopped_on_cached_timing_count_only_if_a_measurement_agrees(desk, change):
    desk.with_stream(window_s=0.02).prepare()
    desk.read_rightly(desk.with_stream(may_use_cache=True, window_s=0.02))
    journal = desk.journal.read_bytes()
    desk.verify(desk.with_stream(window_s=0.02))
    desk.journal.write_bytes(journal)
    vars(desk).update(change)
    with pytest.raises(SetUpChanged, match="no longer has"):
        desk.verify(desk.with_stream(window_s=0.02))


def test_a_restart_before_the_first_reading_is_not_taken_for_drift(desk):
    ledger = desk.with_stream()
    ledger.prepare()
    desk.epoch, desk.gain = 1, 2.0
    desk.read(ledger, desk.probes())
    desk.verify(ledger)
    assert "drift" not in codes_of(ledger)
