"""Finding the part of a signal that follows the beam, and reading only that."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

from nfhil.acquire.stream.agc import has_agc_between_packets, has_agc_droop, has_dc_transients
from nfhil.acquire.stream.survey import survey
from tests.acquire.stream.synthetic import RATE, STATUS, Scene, agc, gate, noise, product, tone

TONE, WIDEBAND = tone(25_000), noise(0, 20_000, 80_000)
DC = product(tone(0, 15), lambda times, rng: 1 + 0.06 * np.sin(3.7 * times))
NEIGHBOUR = product(tone(-60_000, 6), gate(0.002, 0.047))
AMPLITUDES = np.tile([1, 0.03, 0.5, 0.1, 0.9, 0.25], 12)
SCENES = {
    "clean": (TONE, ()),
    "tone on DC": (tone(0), ()),
    "tone at the band's edge": (tone(-99_500), ()),
    "DC": (TONE, (DC,)),
    "huge DC": (TONE, (tone(0, 40),)),
    "DC beside the tone": (tone(5000), (DC,)),
    "spurs": (TONE, (tone(-25_000, 10), tone(41_300, 20), tone(33_000, 0))),
    "neighbour": (TONE, (NEIGHBOUR,)),
    "loud neighbour": (TONE, (product(tone(50_000, 25), gate(0.005, 0.023)),)),
    "long neighbour": (TONE, (product(tone(-10_000, 10), gate(0.04, 0.13)),)),
    "wideband neighbour": (TONE, (product(noise(10, -50_000, 60_000), gate(0.01, 0.03)),)),
    "neighbour on the tone": (TONE, (product(tone(25_500, 6), gate(0.002, 0.047)),)),
    "noise bursts": (TONE, (product(noise(15), gate(0.002, 0.031)),)),
    "long noise bursts": (TONE, (product(noise(10), gate(0.008, 0.09)),)),
    "wander": (tone(25_000, wander_hz=4000), ()),
    "fast wander": (tone(40_000, wander_hz=15_000), (DC,)),
    "packets": (product(TONE, gate(0.003, 0.011)), ()),
    "short packets": (product(TONE, gate(0.001, 0.007)), ()),
    "sparse packets": (product(TONE, gate(0.002, 0.02)), ()),
    "dense packets": (product(TONE, gate(0.009, 0.012)), ()),
    "packets and all": (product(TONE, gate(0.003, 0.011)), (DC, NEIGHBOUR)),
    "packets and bursts": (product(TONE, gate(0.003, 0.011)), (product(noise(12), gate(0.001, 0.037)),)),
    "white": (noise(), ()),
    "wideband": (WIDEBAND, ()),
    "wideband and DC": (WIDEBAND, (DC,)),
    "white and all": (noise(), (DC, NEIGHBOUR)),
    "white and bursts": (noise(), (product(noise(10), gate(0.002, 0.047)),)),
    "wideband packets": (product(WIDEBAND, gate(0.004, 0.011)), (DC,)),
}


def worst_error(name, seed):
    """Of a reading's amplitude, as a share of the best beam's. Also checks the guard."""
    scene = Scene(*SCENES[name], seed=seed)
    found = scene.survey()
    assert found.timing.earliest_s < scene.delay_s < found.timing.guard_s
    assert found.timing.late_edge_s <= scene.delay_s + 1e-4
    read = scene.read(found.signal, AMPLITUDES)
    return abs(read / np.median(read[::6]) - AMPLITUDES).max()


@pytest.mark.system
@pytest.mark.parametrize("name", SCENES)
def test_readings_are_those_of_the_beam(name):
    is_noise_like = name.startswith(("white", "wideband")) and "neighbour" not in name
    assert worst_error(name, seed=2) < (0.13 if is_noise_like else 0.03)


def test_noise_bursts_are_left_out_though_the_survey_heard_one_under_the_strong_beam_alone():
    scene = Scene(noise_db=-32)
    burst_s = scene.now_s + 0.06
    scene.others = (product(noise(10), lambda times, rng: abs(times - burst_s) < 0.001),)
    signal = scene.survey().signal
    scene.others = (product(noise(15), gate(0.002, 0.013)),)
    assert scene.read(signal, np.ones(100)) == pytest.approx(1, abs=0.02)


def test_a_tone_reads_its_own_power_and_is_named_with_what_is_left_out():
    scene = Scene(others=(DC, NEIGHBOUR))
    signal = scene.survey().signal
    assert scene.read(signal, [0.5]) == pytest.approx(0.5, rel=0.01)
    assert signal.tone_hz == pytest.approx(25_000, abs=30)
    assert "tone at +25.0 kHz" in signal.words()
    assert "at -60." in signal.words() or "at -59." in signal.words()
    assert ", 0 Hz" in signal.words()


@pytest.mark.system
@pytest.mark.parametrize("others", [(), (DC,), (NEIGHBOUR,), (product(noise(10), gate(0.03, 0.1)),)])
def test_nothing_is_found_where_nothing_follows_the_beam(others):
    assert [Scene(others=others, seed=seed).survey(strong=0.03) for seed in range(5)] == [None] * 5


@pytest.mark.parametrize(
    ("transmitter", "keys", "wins"),
    [
        (TONE, {"tone_hz": 25_100}, True),
        (TONE, {"tone_hz": 22_000, "tone_width_hz": 8000}, True),
        (WIDEBAND, {"tone_hz": 30_000}, True),
        (lambda *at: TONE(*at) + tone(-40_000, -6)(*at), {"tone_hz": -40_000}, True),
        (TONE, {"tone_hz": 24_300}, False),
        (TONE, {"tone_hz": 22_000}, False),
        (TONE, {"tone_hz": -25_000}, False),
        (WIDEBAND, {"tone_hz": -70_000}, False),
    ],
)
def test_a_stated_tone_wins_unless_it_is_plainly_wrong(transmitter, keys, wins):
    assert (Scene(transmitter, keys=keys).survey().signal.stated_hz is not None) is wins


def test_the_late_edge_shows_a_guard_that_is_a_millisecond_short():
    for seed in range(5):
        assert 0.049 < Scene(delay_s=0.05 + seed * 1e-4, seed=seed).survey().timing.late_edge_s < 0.0505


@pytest.mark.system
@pytest.mark.parametrize("time_constant_s", [0.002, 0.01, 0.03, 0.1, 0.3, 1.0])
@pytest.mark.parametrize("transmitter", [TONE, noise()])
def test_agc_shows_at_any_time_constant(time_constant_s, transmitter):
    scene = Scene(transmitter, radio=agc(time_constant_s))
    assert has_agc_droop(scene.switch(dwell_s=0.35, turns=5))
    assert time_constant_s > 0.05 or (
        has_agc_droop(scene.switch()) and has_agc_droop(scene.switch(0.03, 0.35))
    )


@pytest.mark.system
@pytest.mark.parametrize("beam", [1, 2, 3, 4])
def test_slow_agc_shows_though_a_busy_computer_misdates_one_edge(beam):
    recording = Scene(radio=agc(1.0)).switch(dwell_s=0.35, turns=5)
    recording.acknowledged[beam] -= 0.008 / recording.step_s
    assert has_agc_droop(recording)


def heard_late(recording):
    recording.acknowledged[1:] += np.array([0.014, 0, 0.05, 0.008]) / recording.step_s
    return recording


def test_fast_agc_shows_though_a_busy_computer_hears_most_acknowledgements_late():
    assert has_agc_droop(heard_late(Scene(radio=agc(0.002)).switch(dwell_s=0.35, turns=5)))


@pytest.mark.system
@pytest.mark.parametrize("name", ["packets", "short packets", "sparse packets", "dense packets"])
def test_late_acknowledgements_do_not_make_packets_look_like_agc(name):
    scenes = (Scene(*SCENES[name], seed=seed) for seed in range(3))
    assert not any(has_agc_droop(heard_late(scene.switch(dwell_s=0.35, turns=5))) for scene in scenes)


@pytest.mark.system
@pytest.mark.parametrize("seed", [1, 18, 22])
def test_packets_that_keep_step_with_the_rises_are_not_taken_for_agc(seed):
    assert not has_agc_droop(Scene(*SCENES["packets"], seed=seed).switch(dwell_s=0.35 + seed / 1000, turns=5))


@pytest.mark.system
@pytest.mark.parametrize("name", SCENES)
def test_no_other_habit_is_taken_for_agc(name):
    scene = Scene(*SCENES[name])
    recording = scene.switch(dwell_s=0.35, turns=5)
    assert not has_agc_droop(recording)
    if re.search("packets|neighbour|bursts", name):
        assert not has_agc_between_packets(recording, survey(recording, scene.settings, STATUS))


@pytest.mark.system
@pytest.mark.parametrize("time_constant_s", [0.002, 0.03, 0.3])
@pytest.mark.parametrize("packets", [(0.003, 0.011), (0.01, 0.03)])
def test_agc_shows_between_packets(time_constant_s, packets):
    scene = Scene(product(TONE, gate(*packets)), radio=agc(time_constant_s))
    recording = scene.switch(dwell_s=0.35, turns=5)
    assert has_agc_between_packets(recording, survey(recording, scene.settings, STATUS))


@pytest.mark.parametrize(("time_constant_s", "dwell_s"), [(0.001, 0.03), (0.02, 0.12), (0.1, 0.35)])
def test_a_tone_that_dc_correction_takes_out_shows(time_constant_s, dwell_s):
    pull = 1 / (time_constant_s * RATE)
    scene = Scene(tone(0), radio=lambda samples: samples - lfilter([pull], [1, pull - 1], samples))
    assert has_dc_transients(scene.switch(dwell_s=dwell_s, turns=5))


@pytest.mark.parametrize(
    "scene",
    [
        Scene(noise_db=-60),
        Scene(tone(0), radio=agc(0.002)),
        Scene(product(tone(0), gate(0.003, 0.011))),
        Scene(others=(DC,)),
    ],
)
def test_nothing_else_is_taken_for_a_tone_at_dc(scene):
    assert not has_dc_transients(scene.switch())


def test_agc_shows_between_packets_though_the_survey_has_failed():
    scene = Scene(product(TONE, gate(0.003, 0.011)), radio=agc(0.03))
    assert has_agc_between_packets(scene.switch(dwell_s=0.35, turns=5), None)
