"""What both kinds of ledger owe a run: retakes, one scale, and the final check."""

import numpy as np
import pytest

import nfhil
from nfhil.acquire.rig import Level
from tests.acquire.desk import WAVE, WIRE_S

BEST_POWER = 0.25


@pytest.fixture(params=["with_stream", "with_meter"])
def ledger(desk, request):
    ledger = getattr(desk, request.param)()
    ledger.prepare()
    return ledger


def test_a_sound_bench_is_read_once_and_passes(desk, ledger):
    played, read_backs = desk.played, desk.read_backs
    assert [reading.retakes for reading in desk.read_rightly(ledger)] == [0] * 12
    assert desk.played == played + 12 and desk.read_backs <= read_backs + 1
    assert desk.verify(ledger, BEST_POWER).power == pytest.approx(BEST_POWER, rel=0.01)
    assert ledger.warnings == []
    (found,) = desk.noted("verification")
    assert found["high_power"] > 100 * found["low_power"]
    assert desk.played - 12 <= ledger.rig.setup_readings


@pytest.mark.parametrize("beam", [1, 5, 12])
def test_a_reading_during_which_the_board_reset_is_taken_again(desk, ledger, beam):
    desk.at_beam(beam, desk.reset)
    read_backs = desk.read_backs
    assert sum(reading.retakes for reading in desk.read_rightly(ledger)) == 1
    assert "It rebooted" in desk.noted("retake")[0]["cause"]
    assert desk.read_backs > read_backs


def test_a_board_that_keeps_resetting_is_given_up(desk, ledger):
    for beam in range(1, 30):
        desk.at_beam(beam, desk.reset)
    with pytest.raises(nfhil.DeviceError, match=r"It rebooted\. That happened in 6 tries"):
        desk.read_rightly(ledger)


def test_a_level_is_not_taken_across_a_reset(desk, ledger):
    desk.at_beam(1, desk.reset)
    beam = desk.probes(1)
    assert ledger.level(beam).power == pytest.approx(abs(beam.weights[0] @ WAVE) ** 2, rel=0.01)


def test_a_stream_of_beams_leaves_out_those_that_a_reset_hit(desk, ledger):
    desk.read(ledger, desk.probes(1))  # the first beam of a run is read back in any case
    desk.at_beam(5, desk.reset)
    read_backs = desk.read_backs
    heard = list(ledger.stream(iter(desk.probes())))
    assert 8 <= len(heard) < 12 and desk.read_backs == read_backs + 1
    for beam, reading in heard:
        assert reading.power**0.5 == pytest.approx(abs(beam.weights[0] @ WAVE), abs=1e-3)


def test_the_last_beam_is_read_back_and_set_again_if_it_was_lost(desk, ledger):
    beam, played, read_backs = desk.probes(1), desk.played, desk.read_backs
    for times in (1, 2):
        ledger.leave(beam)
        assert (desk.played, desk.read_backs) == (played + 1, read_backs + times)
    desk.reset()
    ledger.leave(beam)
    assert desk.played == played + 2


@pytest.mark.parametrize(("drift_db", "words"), [(1.3, ""), (-1.3, ""), (1.7, "+1.7 dB"), (-4, "-4.0 dB")])
def test_drift_is_told_from_one_and_a_half_decibels(desk, ledger, drift_db, words):
    desk.gain = 10 ** (drift_db / 20)
    desk.verify(ledger)
    assert len(ledger.warnings) == bool(words) and words in "".join(map(str, ledger.warnings))


def test_a_signal_that_has_gone_fails_the_final_check(desk, ledger):
    desk.gain = 0
    with pytest.raises(nfhil.SignalError, match="does not follow the beam"):
        desk.verify(ledger)


def test_a_best_beam_that_is_no_better_than_a_weak_one_fails_it_too(desk, ledger):
    with pytest.raises(nfhil.SignalError, match="The search failed"):
        ledger.verify(desk.probes()[1], [desk.probes()[0]])


@pytest.mark.parametrize(("to_flowgraph", "wait_s"), [(None, 0.1), (lambda weights: None, 0.12)])
def test_a_meter_waits_its_settling_time_and_dates_its_reading(desk, to_flowgraph, wait_s):
    ledger = desk.with_meter(to_flowgraph, settle_s=0.1)
    ledger.prepare()
    assert "readings are fresh" in desk.noted("signal")[0]["words"]
    began_s = desk.now_s
    assert desk.read_rightly(ledger, 1)[0].taken_s - began_s == pytest.approx(WIRE_S + wait_s + 0.0015)


@pytest.mark.parametrize("turn", [0, 2.5, np.pi])
def test_a_meters_phase_is_used_only_if_it_is_steady(desk, turn):
    desk.read_complex = lambda: desk.read_power() ** 0.5 * np.exp(1j * turn * desk.played)
    ledger = desk.with_meter()
    ledger.prepare()
    assert ledger.rig.is_coherent == desk.noted("phase")[0]["is_steady"] == (not turn)
    (reading,) = desk.read_rightly(ledger, 1)
    assert abs(reading.field) ** 2 == pytest.approx(reading.power)


@pytest.mark.parametrize("gain", [1e-3, 1e3])
@pytest.mark.parametrize(("share", "words"), [(1, "hands back the previous"), (0.4, "mixes previous beams")])
def test_a_stale_meter_is_told_from_an_averaging_one_on_any_scale(desk, share, words, gain):
    amplitudes, fresh = [0], desk.read_power
    desk.read_power = lambda: (
        amplitudes.append(gain * fresh() ** 0.5) or np.dot(amplitudes[-2:], [share, 1 - share]) ** 2
    )
    with pytest.raises(nfhil.SignalError, match=words):
        desk.with_meter().prepare()


def test_a_signal_that_fails_in_the_middle_of_a_meters_check_is_not_called_agc(desk):
    ledger = desk.with_meter()
    ledger.prepare()
    desk.at_beam(8, gain=0)
    with pytest.raises(nfhil.SignalError, match="does not follow"):
        desk.verify(ledger)


def test_a_meter_that_hears_only_noise_at_first_is_not_said_to_be_fresh(desk):
    desk.gain = 0
    desk.with_meter().prepare()
    assert "no clear signal" in desk.noted("signal")[0]["words"]


def test_a_meter_that_always_reads_the_same_is_refused_at_once(desk):
    desk.read_power = lambda: 2.0
    with pytest.raises(nfhil.SignalError, match="does not follow"):
        desk.with_meter().prepare()


def test_a_change_of_level_counts_only_if_noise_cannot_explain_it():
    assert Level(power=4, spread=0.01).change_db(1) == pytest.approx(6.02, abs=0.01)
    assert Level(power=4, spread=0.5).change_db(1) == 0
