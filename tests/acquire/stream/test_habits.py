"""Trainings over the real drivers, on a virtual bench with the habits of a real one."""

import numpy as np
import pytest

import nfhil
from nfhil.devices.radio.decoder import StreamDecoder
from nfhil.report.page import write_report
from tests.engine.test_closed_loop import served, train_on
from tests.engine.test_faults import edit_served, events
from tests.support import RADIO, cli, small_bench

pytestmark = pytest.mark.system

DC = {"level_db": 15}
NEIGHBOUR = {"level_db": 6, "offset_hz": -30e3, "bursts": {"on_s": 0.002, "period_s": 0.047}}
NOISE_BURSTS = {"level_db": 10, "is_noise": True, "bursts": {"on_s": 0.002, "period_s": 0.061}}


def with_habits(receiver=None, faults=None, **habits):
    return small_bench(receiver=RADIO | (receiver or {}), simulation={"habits": habits, "faults": faults})


def trained(bench, **options):
    with served(bench) as lab:
        result = nfhil.train("served.toml", **options)
        assert lab.loss_db() < 1
    return result


def test_echoes_prompts_and_log_lines_are_journalled_and_a_reset_is_still_caught():
    result = train_on(with_habits(echo=True, prompt="rf> ", log_line="[dbg] t=41", faults={"reset": 35}))
    assert {event["kind"] for event in events(result, "skipped")} == {"echo", "prompt", "log line"}
    assert events(result, "fault")


def test_firmware_that_holds_a_full_usb_packet_is_steered():
    bench = small_bench(array={"elements": 30}, simulation={"habits": {"holds_full_packets": True}})
    with served(bench) as lab, nfhil.open_bench("served.toml") as session:
        session.set_beam(np.exp(-2j * np.pi * (np.arange(30) % 2) / 64))
        assert lab.air.codes[0].tolist() == [0, 1] * 15  # "SET 0,1,...,0,1" and its line end are 64 bytes


def test_dc_a_neighbour_and_noise_bursts_are_left_out_and_the_report_shows_it():
    result = train_on(with_habits(interferers=[DC, NEIGHBOUR, NOISE_BURSTS]))
    signal = events(result, "signal")[0]
    assert signal["tone_hz"] == pytest.approx(11_000, abs=200)
    assert "0 Hz, which does not follow" in signal["words"]
    assert '<section id="spectrum">' in write_report(result.run_dir, [])[0].read_text("utf-8")


@pytest.mark.parametrize(
    ("habits", "words"),
    [
        ({"packets": {"on_s": 0.003, "period_s": 0.011}}, "sends packets"),
        ({"wander_hz": 4000}, "the tone at"),
        ({"bandwidth_hz": 40_000, "interferers": DC}, "wideband signal"),
    ],
)
def test_a_transmitter_of_any_kind_needs_no_setting(habits, words):
    assert words in events(trained(with_habits(**habits), strategy="adaptive"), "signal")[0]["words"]


def test_a_stated_tone_that_is_off_is_overruled_and_the_right_value_told():
    (warning,) = train_on(with_habits({"tone_hz": 8000}, tone_hz=11_000), strategy="adaptive").warnings
    assert float(warning.split("Set it to ")[1].split(",")[0]) == pytest.approx(11_000, abs=100)


def test_a_radio_that_overflows_twice_a_second_is_read_rightly():
    assert events(train_on(with_habits(overflow={"on_s": 0.015, "period_s": 0.5})), "overflow")


@pytest.mark.parametrize("item", ["int8", "uint8"])
def test_bytes_train_and_are_not_taken_for_shorts(item):
    with served(with_habits({"item": item})) as lab:
        nfhil.train("served.toml", strategy="adaptive")
        assert lab.loss_db() < 1
        edit_served(f'"{item}"', '"int16"')
        edit_served("100000.0", "50000")
        with pytest.raises(nfhil.DeviceError, match=f"look like '{item}'"):
            nfhil.train("served.toml")


@pytest.mark.parametrize(("command", "agc_s"), [("train", 0.002), ("train", 1.0), ("check", 0.03)])
def test_agc_is_named(command, agc_s):
    with served(with_habits(agc_s=agc_s)):
        done = cli(command, "served.toml")
    assert (done.exit_code, "(AGC) is on" in done.stdout + done.stderr) == (1, True)


@pytest.mark.parametrize("pass_tags", [True, False])
def test_readings_after_a_louder_restart_are_scaled_to_those_before(pass_tags):
    bench = with_habits({"pass_tags": pass_tags}, {"radio-restart": 45}, restart_gain_db=10)
    with served(bench) as lab:
        scale = lab.sampler.scale
        result = nfhil.train("served.toml", strategy="exhaustive")
    run = nfhil.load_run(result.run_dir)
    expected = np.sqrt(lab.air.channel.power(run.weights))
    assert np.sqrt(run.powers) / scale == pytest.approx(expected, abs=0.03 * expected.max())
    assert events(result, "rescale")[0]["change_db"] == pytest.approx(10, abs=0.2)
    assert "scaled to match" in result.warnings[0]


def test_a_scene_that_changes_across_a_restart_gets_a_new_pair_and_a_fresh_search():
    with served(small_bench(simulation={"at": [35, 0.5]})) as lab:
        moves = [lab.air.channel.row[::-1].copy()]  # to the mirror image

        def move_once(progress):
            if progress.measurements >= 10 and moves:
                lab.faults.inject("radio-restart")
                lab.air.channel.row[:] = moves.pop()

        result = nfhil.train("served.toml", progress=move_once)
    assert result.estimate.angle_deg == pytest.approx(-35, abs=2)
    assert "started afresh" in result.warnings[0]


@pytest.mark.parametrize("stated", [{"tone_hz": 11_000}, {"guard_s": 0.05}])
def test_a_stated_setting_does_not_switch_off_the_comparison_with_the_start(stated):
    with served(with_habits(stated, {"drift": 29})):
        assert "during the run" in " ".join(nfhil.train("served.toml").warnings)


def test_a_listener_that_dies_is_not_taken_for_a_silent_radio(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(StreamDecoder, "decode", exhausted)
    with served(with_habits()), pytest.raises(nfhil.DeviceError, match=r"stopped reading.*MemoryError"):
        nfhil.train("served.toml")


@pytest.mark.parametrize(
    ("habits", "words"),
    [
        ({"tone_hz": 0, "dc_removal_s": 0.001}, "tone is at DC.*Tune the radio off"),
        ({"agc_s": 0.03, "packets": {"on_s": 0.003, "period_s": 0.011}}, r"\(AGC\) is on"),
    ],
)
def test_what_takes_a_change_of_beam_back_is_named(habits, words):
    with served(with_habits(**habits)), pytest.raises(nfhil.SignalError, match=f"(?s){words}"):
        nfhil.train("served.toml")


def test_big_buffers_are_read_rightly_with_several_beams_in_each():
    result = train_on(with_habits(buffer_s=0.131), strategy="exhaustive")
    assert np.median(np.diff(nfhil.load_run(result.run_dir).times_s)) < 0.131
