"""What both kinds of rig owe a run: retakes, one scale, and the final check."""

import numpy as np
import pytest

import nfhil
from nfhil.acquire.rig import Reference, StartAgain
from tests.acquire.desk import WAVE, WIRE_S
from tests.support import spherical_wave

BEST_POWER = 0.25


@pytest.fixture(params=["stream_rig", "meter_rig"])
def rig(desk, request):
    rig = getattr(desk, request.param)()
    rig.prepare()
    return rig


def test_a_sound_bench_is_read_once_and_passes(desk, rig):
    played, read_backs = desk.played, desk.read_backs
    assert [reading.retakes for reading in desk.read_rightly(rig)] == [0] * 12
    assert desk.played == played + 12 and desk.read_backs <= read_backs + 1
    assert desk.verify(rig, BEST_POWER).power == pytest.approx(BEST_POWER, rel=0.01)
    assert rig.warnings == []
    (found,) = desk.noted("verification")
    assert found["high_power"] > 100 * found["low_power"]
    assert desk.played - 12 <= rig.setup_readings <= desk.played + 6


@pytest.mark.parametrize("beam", [1, 5, 12])
def test_a_reading_during_which_the_board_reset_is_taken_again(desk, rig, beam):
    desk.at_beam(beam, desk.reset)
    read_backs = desk.read_backs
    assert sum(reading.retakes for reading in desk.read_rightly(rig)) == 1
    assert "It rebooted" in desk.noted("retake")[0]["cause"]
    assert desk.read_backs > read_backs


def test_a_board_that_keeps_resetting_is_given_up(desk, rig):
    for beam in range(1, 30):
        desk.at_beam(beam, desk.reset)
    with pytest.raises(nfhil.DeviceError, match=r"It rebooted\. That spoilt 6 tries"):
        desk.read_rightly(rig)


def test_a_level_is_not_taken_across_a_reset(desk, rig):
    desk.at_beam(1, desk.reset)
    beam = desk.probes(1)
    assert rig.level(beam).power == pytest.approx(abs(beam.weights[0] @ WAVE) ** 2, rel=0.01)


def test_a_stream_of_beams_leaves_out_what_a_reset_spoilt(desk, rig):
    list(rig.read(desk.probes(1)))  # the first beam of a run is read back in any case
    desk.at_beam(5, desk.reset)
    read_backs = desk.read_backs
    heard = list(rig.stream(iter(desk.probes())))
    assert 8 <= len(heard) < 12 and desk.read_backs == read_backs + 1
    for beam, reading in heard:
        assert reading.power**0.5 == pytest.approx(abs(beam.weights[0] @ WAVE), abs=1e-3)


def test_the_last_beam_is_read_back_and_set_again_if_it_was_lost(desk, rig):
    beam, played, read_backs = desk.probes(1), desk.played, desk.read_backs
    for times in (1, 2):
        rig.leave(beam)
        assert (desk.played, desk.read_backs) == (played + 1, read_backs + times)
    desk.reset()
    rig.leave(beam)
    assert desk.played == played + 2


@pytest.mark.parametrize(("drift_db", "words"), [(1.3, ""), (-1.3, ""), (1.7, "+1.7 dB"), (-4, "-4.0 dB")])
def test_drift_is_told_from_one_and_a_half_decibels(desk, rig, drift_db, words):
    desk.gain = 10 ** (drift_db / 20)
    desk.verify(rig)
    assert len(rig.warnings) == bool(words) and words in "".join(rig.warnings)


def test_a_signal_that_has_gone_fails_the_final_check(desk, rig):
    desk.gain = 0
    with pytest.raises(nfhil.SignalError, match="does not follow the beam"):
        desk.verify(rig)


def test_a_best_beam_that_is_no_better_than_a_weak_one_fails_it_too(desk, rig):
    with pytest.raises(nfhil.SignalError, match="The search failed"):
        rig.verify(desk.probes()[1], [desk.probes()[0]], None)


def references(desk):
    beams = desk.bench.array.realise(np.array([spherical_wave(angle, 0.5, 16).conj() for angle in (14, 18)]))
    return [Reference(beam, abs(beam.weights[0] @ WAVE) ** 2) for beam in beams]


@pytest.mark.parametrize(("change_db", "is_rescaled"), [(0.3, False), (0.8, True), (-6, True)])
def test_a_resumed_run_scales_a_new_gain_out(desk, change_db, is_rescaled):
    desk.gain, rig = 10 ** (change_db / 20), desk.meter_rig()
    rig.prepare()
    rig.rejoin(references(desk))
    level = desk.verify(rig)
    assert level.power == pytest.approx(BEST_POWER * (1 if is_rescaled else desk.gain**2), rel=0.01)
    assert [f"{change_db:+.1f} dB" in warning for warning in rig.warnings] == [True] * is_rescaled
    assert [fields["change_db"] for fields in desk.noted("rescale")] == pytest.approx(
        [change_db] * is_rescaled, abs=0.01
    )


def test_a_resumed_run_in_another_scene_starts_again(desk, rig):
    earlier, desk.wave = references(desk), spherical_wave(17, 0.5, 16) / 8
    with pytest.raises(StartAgain, match="since the run stopped"):
        rig.rejoin(earlier)
    desk.wave = WAVE
    desk.read_rightly(rig)


@pytest.mark.parametrize(("to_flowgraph", "wait_s"), [(None, 0.1), (lambda weights: None, 0.12)])
def test_a_meter_waits_its_settling_time_and_dates_its_reading(desk, to_flowgraph, wait_s):
    rig = desk.meter_rig(to_flowgraph, settle_s=0.1)
    rig.prepare()
    assert "readings are fresh" in desk.noted("signal")[0]["words"]
    began_s = desk.now_s
    assert desk.read_rightly(rig, 1)[0].taken_s - began_s == pytest.approx(WIRE_S + wait_s + 0.0015)


@pytest.mark.parametrize("turn", [0, 2.5, np.pi])
def test_a_meters_phase_is_used_only_if_it_is_steady(desk, turn):
    desk.read_complex = lambda: desk.read_power() ** 0.5 * np.exp(1j * turn * desk.played)
    rig = desk.meter_rig()
    rig.prepare()
    assert rig.is_coherent == desk.noted("phase")[0]["is_steady"] == (not turn)
    (reading,) = desk.read_rightly(rig, 1)
    assert abs(reading.field) ** 2 == pytest.approx(reading.power)


@pytest.mark.parametrize("gain", [1e-3, 1e3])
@pytest.mark.parametrize(("share", "words"), [(1, "hands back the previous"), (0.4, "mixes previous beams")])
def test_a_stale_meter_is_told_from_an_averaging_one_on_any_scale(desk, share, words, gain):
    amplitudes, fresh = [0], desk.read_power
    desk.read_power = lambda: (
        amplitudes.append(gain * fresh() ** 0.5) or np.dot(amplitudes[-2:], [share, 1 - share]) ** 2
    )
    with pytest.raises(nfhil.SignalError, match=words):
        desk.meter_rig().prepare()


def test_a_signal_that_fails_in_the_middle_of_a_meters_check_is_not_called_agc(desk):
    rig = desk.meter_rig()
    rig.prepare()
    desk.at_beam(8, gain=0)
    with pytest.raises(nfhil.SignalError, match="does not follow"):
        desk.verify(rig)


def test_a_meter_that_hears_only_noise_at_first_is_not_said_to_be_fresh(desk):
    desk.gain = 0
    desk.meter_rig().prepare()
    assert "no clear signal" in desk.noted("signal")[0]["words"]


def test_a_meter_that_always_reads_the_same_is_refused_at_once(desk):
    desk.read_power = lambda: 2.0
    with pytest.raises(nfhil.SignalError, match="does not follow"):
        desk.meter_rig().prepare()
