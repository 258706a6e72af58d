"""A stream rig's timing, on a clock of the test's own."""

import os
import time
from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.acquire.rig import SetUpChanged
from tests.acquire.desk import WAVE, WINDOW_S, WIRE_S
from tests.support import spherical_wave


def prepared(desk, **receiver):
    ledger = desk.with_stream(**receiver)
    ledger.prepare()
    return ledger


@pytest.mark.system
@pytest.mark.parametrize("delay_s", [0, 0.0123, 0.07, 0.25, 0.9, 1.5])
def test_any_delay_is_measured_closely_and_overlapped(desk, delay_s):
    desk.delay_s = delay_s
    ledger = prepared(desk)
    (timing,) = desk.noted("timing")
    assert delay_s - 0.008 < timing["earliest_s"] < delay_s - 0.001 < timing["guard_s"] < delay_s + 0.008
    began_s = desk.now_s
    readings = desk.read_rightly(ledger, 40)
    assert desk.now_s - began_s < delay_s + 40 * (WIRE_S + WINDOW_S + (0.003 if delay_s < 0.5 else 0.012))
    assert readings[0].taken_s == pytest.approx(began_s + WIRE_S + WINDOW_S / 2, abs=0.001)


def test_a_guard_that_was_measured_on_a_busy_computer_covers_a_late_latch_with_a_prompt_reply(desk):
    desk.slowness_s = 0.002
    ledger = prepared(desk)
    desk.slowness_s, desk.queue_s = 0, 0.01
    desk.read_rightly(ledger)


def test_beams_are_held_longer_once_a_prompt_message_has_made_the_timestamps_earlier(desk):
    ledger = prepared(desk)
    desk.clock_offset_s, desk.delay_s = desk.clock_offset_s - 0.012, desk.delay_s - 0.012
    assert not any(reading.retakes for reading in desk.read_rightly(ledger))


def test_a_long_batch_hands_over_readings_while_it_goes_on(desk):
    ledger = prepared(desk)
    before = desk.played
    assert (
        max(desk.played - before - done for done, _ in enumerate(ledger.read_unrecorded(desk.probes(30))))
        <= 3
    )


@pytest.mark.parametrize(("verify", "fewest", "most"), [("always", 12, 24), ("ends", 2, 4), ("never", 0, 0)])
def test_beams_are_read_back_as_the_bench_says(desk, verify, fewest, most):
    ledger = prepared(desk, tables={"board": {"profile": "text-serial", "port": "x", "verify": verify}})
    desk.read_backs = 0
    desk.read_rightly(ledger)
    ledger.leave(desk.probes()[11])
    assert fewest <= desk.read_backs <= most


def test_the_guard_covers_a_flowgraphs_weights_and_nothing_overlaps(desk):
    desk.flowgraph_s = 0.04
    hybrid = {"rf_chains": 2, "connection": "sub"}
    ledger = prepared(
        desk, tables={"array": hybrid, "digital": {"route": "flowgraph", "address": "tcp://127.0.0.1:2"}}
    )
    assert desk.noted("timing")[0]["guard_s"] > desk.delay_s + desk.flowgraph_s
    began_s = desk.now_s
    assert len(list(ledger.stream(iter(desk.probes())))) == 12
    assert desk.now_s - began_s > 12 * (WIRE_S + desk.delay_s + desk.flowgraph_s)


def test_samples_that_come_very_late_wait_to_see_whether_the_radio_has_restarted(desk, monkeypatch):
    ledger, sleep = prepared(desk), time.sleep
    restarts_s = desk.now_s + 0.4

    def waiting(seconds):
        sleep(seconds)
        if desk.now_s > restarts_s and not desk.epoch:
            desk.epoch, desk.lateness_s = 1, 0.0

    monkeypatch.setattr(time, "sleep", waiting)
    desk.lateness_s = 0.05
    assert desk.read_rightly(ledger, 1)[0].retakes == 1
    desk.lateness_s, began_s = 0.05, desk.now_s
    assert desk.read_rightly(ledger, 1)[0].retakes == 0
    assert 0.5 < desk.now_s - began_s < 1


def test_a_stated_guard_lets_a_run_begin_before_any_signal_is_heard(desk):
    desk.gain = 0
    ledger = prepared(desk, guard_s=0.03)
    desk.gain = 1
    desk.read_rightly(ledger)


def test_agc_that_was_turned_on_in_the_run_is_named_though_it_moves_the_level_little(desk):
    ledger = prepared(desk)
    desk.gain, desk.agc_s = 10 ** (-0.7 / 20), 1.0
    with pytest.raises(nfhil.SignalError, match="AGC"):
        desk.verify(ledger)


def test_a_window_that_may_have_ended_too_late_is_retaken_with_its_beam_held(desk):
    ledger = prepared(desk)
    desk.at_beam(4, lateness_s=0.006)
    assert sum(reading.retakes for reading in desk.read_rightly(ledger)) == 1
    assert "unevenly" in desk.noted("retake")[0]["cause"]
    desk.at_beam(4, lateness_s=0.02)
    beams = desk.probes()
    retaken = (
        beam for beam, reading in zip(beams, ledger.read_unrecorded(beams), strict=True) if reading.retakes
    )
    assert [np.array_equal(beam.codes, desk.codes) for beam in retaken] == [True]


def test_the_board_is_asked_whether_it_held_the_last_beam_only_once_its_window_has_passed(desk):
    desk.read_rightly(prepared(desk))
    assert desk.asked_s > desk.acknowledged_s + WINDOW_S


def test_a_tracker_gets_no_window_that_may_have_ended_too_late(desk):
    ledger = prepared(desk)
    desk.at_beam(4, lateness_s=0.006)
    heard = list(ledger.stream(iter(desk.probes(60))))
    assert 30 < len(heard) < 60
    assert np.sqrt([reading.power for _, reading in heard]) == pytest.approx(
        [abs(beam.weights[0] @ WAVE) for beam, _ in heard], abs=1e-3
    )


def test_a_restart_has_the_delay_measured_again_and_the_gain_scaled_out(desk):
    ledger = prepared(desk)
    desk.at_beam(5, epoch=1, delay_s=0.06, gain=2.0)
    desk.read_rightly(ledger)
    assert desk.noted("timing")[-1]["guard_s"] > 0.059
    desk.verify(ledger)
    assert ["+6.0 dB" in str(warning) for warning in ledger.warnings] == [True]


def test_a_restart_into_another_scene_starts_the_search_again(desk):
    ledger = prepared(desk)
    desk.at_beam(5, epoch=1, wave=spherical_wave(19, 0.5, 16) / 8)
    with pytest.raises(SetUpChanged, match="when the radio restarted"):
        desk.read_rightly(ledger)


def test_a_restart_after_which_another_wide_beam_is_the_strongest_starts_it_again(desk):
    ledger = prepared(desk)
    desk.read(ledger, ledger.rig.pair.strong)  # so that both references are one beam
    desk.epoch, desk.wave = 1, ledger.rig.pair.weak.weights[0].conj() / 2
    with pytest.raises(SetUpChanged, match="when the radio restarted"):
        ledger.prepare()


def test_a_search_for_the_signal_that_an_outage_cut_short_is_made_again(desk, monkeypatch):
    desk.gain = 0
    desk.at_beam(30, slips_s=(0.4,))
    ledger = desk.with_stream()
    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda s: sleep(s) or setattr(desk, "gain", len(desk.noted("retake"))))
    ledger.prepare()
    desk.read_rightly(ledger)


@pytest.mark.parametrize(("lost_s", "grown_s", "set_ups"), [(0.02, 0, 2), (0.02, 0.02, 3), (0.4, 0, 3)])
def test_only_short_losses_that_left_the_delay_alone_become_routine(desk, lost_s, grown_s, set_ups):
    ledger = prepared(desk)
    desk.at_beam(3, slips_s=(lost_s,), delay_s=0.02 + grown_s)
    desk.read_rightly(ledger)
    desk.at_beam(3, slips_s=(lost_s, 1.5 * lost_s))
    desk.read_rightly(ledger)
    assert len(desk.noted("timing")) == set_ups


@pytest.mark.parametrize("grown_s", [0.005, 0.05, 0.5])
def test_a_delay_that_grew_unseen_is_caught_by_the_final_check(desk, grown_s):
    ledger = prepared(desk)
    desk.delay_s += grown_s
    with pytest.raises(SetUpChanged, match="delay grew to") as caught:
        desk.verify(ledger)
    assert float(caught.value.remedy.split()[3]) > desk.delay_s
    ledger.reject(caught.value.cause)
    desk.read_rightly(ledger)


def test_a_tone_that_jumped_is_caught_by_the_final_check(desk):
    ledger = prepared(desk, window_s=0.02)
    desk.tone_hz = -9000
    with pytest.raises(SetUpChanged, match=r"from \+6.4 kHz to -9.0 kHz"):
        desk.verify(ledger)
    ledger.reject("It jumped.")
    desk.read_rightly(ledger)


def test_a_tone_that_moved_by_a_bin_or_two_has_not_jumped(desk):
    ledger = prepared(desk, window_s=0.02)
    desk.tone_hz += 1.5 * ledger.rig.signal.blocking.bin_hz
    assert desk.verify(ledger).power == pytest.approx(0.25, rel=0.2)


def test_a_wrong_sample_rate_is_told_once_with_its_latest_figure(desk):
    ledger = prepared(desk)
    for words in ("sample_rate_hz is 1% off.", "sample_rate_hz is 2% off."):
        desk.rate_mismatch = lambda words=words: words
        desk.verify(ledger)
    assert list(map(str, ledger.warnings)) == ["sample_rate_hz is 2% off."]


def test_a_stated_guard_is_kept_unless_it_is_too_short(desk):
    ledger = prepared(desk, guard_s=0.05)
    began_s = desk.now_s
    desk.read_rightly(ledger)
    assert 12 * (WIRE_S + 0.05 + WINDOW_S) < desk.now_s - began_s < 12 * (WIRE_S + 0.06)
    desk.delay_s = 0.06
    with pytest.raises(nfhil.SignalError, match=r"guard_s is 0\.05 s"):
        desk.verify(ledger)
    with pytest.raises(nfhil.SignalError, match=r"needs 0.06\d s"):
        prepared(desk, guard_s=0.05)


@pytest.mark.parametrize(("stated_hz", "warnings"), [(6400, 0), (-5000, 1)])
def test_a_stated_tone_is_overruled_only_if_it_is_off(desk, stated_hz, warnings):
    ledger = prepared(desk, tone_hz=stated_hz)
    desk.read_rightly(ledger)
    assert ["Set it to 6" in str(warning) for warning in ledger.warnings] == [True] * warnings


def remembered(desk, **changes):
    prepared(desk)
    vars(desk).update(changes)
    return prepared(desk, may_use_cache=True)


@pytest.mark.parametrize("change_s", [-0.001, 0, 0.001])
def test_a_bench_that_is_as_remembered_needs_ten_other_beams(desk, change_s):
    ledger = remembered(desk, delay_s=0.02 + change_s)
    before = desk.played
    desk.read_rightly(ledger)
    desk.verify(ledger)
    assert desk.played - before == 12 + 10
    assert [timing["remembered"] for timing in desk.noted("timing")] == [False, True, False]


@pytest.mark.parametrize("change", [{"delay_s": 0.016}, {"delay_s": 0.024}, {"delay_s": 0.5}])
def test_readings_on_a_remembered_delay_that_has_changed_are_thrown_out(desk, change):
    ledger = remembered(desk, **change)
    desk.read(ledger, desk.probes())
    with pytest.raises(SetUpChanged):
        desk.verify(ledger)
    ledger.reject("It differs.")
    assert (ledger.count, ledger.warnings) == (0, [])
    desk.read_rightly(ledger)
    desk.verify(ledger)


def test_readings_on_a_remembered_tone_that_has_moved_out_of_reach_are_thrown_out(desk):
    prepared(desk, window_s=0.02)
    desk.tone_hz, ledger = -9000, desk.with_stream(window_s=0.02, may_use_cache=True)
    desk.read(ledger, desk.probes())
    with pytest.raises(SetUpChanged):
        desk.verify(ledger)


def test_unconfirmed_readings_are_thrown_out_if_the_radio_restarts(desk):
    ledger = remembered(desk)
    desk.at_beam(5, epoch=1)
    with pytest.raises(SetUpChanged):
        desk.read_rightly(ledger)


def test_unconfirmed_readings_are_thrown_out_if_the_radio_restarts_in_the_final_check(desk):
    ledger = remembered(desk)
    desk.read_rightly(ledger)
    desk.at_beam(4, epoch=1)
    with pytest.raises(SetUpChanged):
        desk.verify(ledger)


def test_another_board_on_the_same_port_is_not_remembered(desk):
    remembered(desk, identity="another")
    assert not desk.noted("timing")[-1]["remembered"]


def test_drift_shows_on_a_remembered_bench_too(desk):
    ledger = remembered(desk)
    desk.read_rightly(ledger)
    desk.gain = 0.7
    desk.verify(ledger)
    assert "drifted by -3.1 dB" in str(ledger.warnings[0])


def test_a_long_search_does_not_wait_for_its_end_to_find_that_the_delay_has_changed(desk):
    ledger = remembered(desk, delay_s=0.1)
    with pytest.raises(SetUpChanged):
        for _ in range(100):
            desk.read(ledger, desk.probes(1))
    desk.delay_s = 0.02
    ledger, played = remembered(desk, delay_s=0.1), desk.played
    with pytest.raises(SetUpChanged):
        desk.read(ledger, desk.probes(200))
    assert desk.played - played < 50


def test_a_delay_that_keeps_changing_is_measured_first(desk):
    for delay_s, is_trusted in [(0.02, True), (0.04, True), (0.06, False), (0.06, True)]:
        desk.delay_s = delay_s
        prepared(desk)
        cache = {path: path.read_bytes() for path in Path(os.environ["NFHIL_CACHE"], "benches").iterdir()}
        prepared(desk, may_use_cache=True)
        assert desk.noted("timing")[-1]["remembered"] == is_trusted
        for path, content in cache.items():
            path.write_bytes(content)
