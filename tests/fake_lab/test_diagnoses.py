"""A bench with one thing wrong is told of that thing, and one that only looks wrong still trains."""

import math
import shlex
from types import SimpleNamespace

import numpy as np
import pytest

import nfhil
from tests.fake_lab.lab import ARRAYS, Array, Lab, PowerMeter


def volts(lab):
    """A log detector's: 25 mV less for each decibel."""
    meter = PowerMeter(lab)
    return lambda: 1.2 - 0.25 * math.log10(meter.read_power() + 1e-2)


def train(lab, read_power=None, **options):
    devices = lab.devices | ({"meter": SimpleNamespace(read_power=read_power)} if read_power else {})
    return nfhil.train(lab.bench, **devices, **options)


@pytest.mark.parametrize("array", ["line", "planar", "one-bit surface", "hybrid"])
@pytest.mark.parametrize("unit", ["dBm", "watts"])
def test_a_detectors_volts_are_not_taken_for_power(monkeypatch, array, unit):
    lab = Lab(monkeypatch, array)
    read = volts(lab)
    with pytest.raises(
        nfhil.SignalError, match=r"(?s)contrast.*far too small.*Check the meter's unit"
    ) as caught:
        train(lab, read if unit == "watts" else lambda: 10 ** (read() / 10))
    if unit == "dBm":
        assert float(caught.value.cause.split("about ")[1].split()[0]) == pytest.approx(-0.025, rel=0.2)


def test_a_detectors_slope_with_the_wrong_sign_is_refused(monkeypatch):
    lab = Lab(monkeypatch, reader="log detector")
    profile = lab.bench.with_name("detector.toml")
    profile.write_text(profile.read_text().replace("-0.025", "0.025"))
    with pytest.raises(nfhil.SignalError, match=r"by about -(0\.[89]\d?|1|1\.[12]) dB for each true decibel"):
        train(lab)


@pytest.mark.system
@pytest.mark.parametrize("direct_path", [25, 60j])
def test_a_surface_whose_direct_path_leaves_little_contrast_still_trains(monkeypatch, direct_path):
    lab = Lab(monkeypatch, "one-bit surface")
    result = train(lab, lambda: abs(PowerMeter(lab).sample() + direct_path) ** 2, strategy="adaptive")
    reflected = lab.channel() @ result.weights
    assert (reflected * np.conj(direct_path)).real / abs(direct_path) > 0.8 * math.sqrt(lab.best_power())


def test_a_noise_floor_that_leaves_little_contrast_still_trains(monkeypatch):
    lab = Lab(monkeypatch)
    assert lab.loss_db(train(lab, lambda: PowerMeter(lab).read_power() + 100).weights) < 1


def slowly(lab, read_power):
    return lambda: (lab.clock.wait(6), read_power())[1]


def test_a_slow_meter_is_told_of_at_once_and_spared(monkeypatch):
    lab, heard = Lab(monkeypatch), []
    started_s = lab.clock.now_s

    def progress(now):
        heard.append((lab.clock.now_s - started_s, now))

    result = train(lab, slowly(lab, PowerMeter(lab).read_power), strategy="adaptive", progress=progress)
    told_s, notice = next((at_s, now.stage) for at_s, now in heard if "takes 6.0 s" in now.stage)
    set_up_s = next(at_s for at_s, now in heard if now.measurements) - 6
    assert told_s < 7
    assert set_up_s < 80
    assert float(notice.split("set-up will take about ")[1].split()[0]) == pytest.approx(set_up_s, abs=7)
    assert lab.loss_db(result.weights) < 1


def test_check_says_how_long_a_slow_meter_will_take(monkeypatch):
    lab, heard = Lab(monkeypatch), []
    meter = SimpleNamespace(read_power=slowly(lab, PowerMeter(lab).read_power))
    assert nfhil.check(lab.bench, board=lab.devices["board"], meter=meter, progress=heard.append)["ok"]
    assert "takes 6.0 s" in heard[0].stage


def test_a_slow_meter_that_is_stale_is_still_refused_before_the_search(monkeypatch):
    lab, held, counts = Lab(monkeypatch), [1.0], []

    def read_the_last():
        held.append(PowerMeter(lab).read_power())
        return held[-2]

    with pytest.raises(nfhil.SignalError, match="stale"):
        train(lab, slowly(lab, read_the_last), progress=lambda now: counts.append(now.measurements))
    assert max(counts) == 0


def let_it_fade(lab, phase):
    hear = lab.hear

    def fading(times_s, **options):
        samples, clipped = hear(times_s, **options)
        swing_db = 1.8 * np.sin(2 * np.pi * times_s / 1.3 + phase) + 1.2 * np.sin(2 * np.pi * times_s / 0.8)
        return samples * 10 ** (swing_db / 20), clipped

    lab.hear = fading


@pytest.mark.system
@pytest.mark.parametrize("reader", ["stream", "power meter"])
@pytest.mark.parametrize("phase", range(4))
def test_fading_is_named_once_and_as_nothing_else(monkeypatch, reader, phase):
    lab = Lab(monkeypatch, reader=reader)
    let_it_fade(lab, phase)
    result = train(lab)
    assert result.warning_codes == ["fading"]
    assert lab.loss_db(result.weights) < 1


def test_fading_is_taken_out_of_a_streams_readings(monkeypatch):
    lab = Lab(monkeypatch, reader="stream")
    let_it_fade(lab, 0)
    run = nfhil.load_run(train(lab, strategy="exhaustive").run_dir)
    true = abs(run.weights @ lab.channel()) ** 2
    errors_db = 10 * np.log10(run.powers / true)[true > 0.02 * true.max()]
    assert np.ptp(errors_db) < 1


def test_fading_is_still_taken_out_after_a_restart_at_another_gain(monkeypatch):
    lab = Lab(monkeypatch, reader="stream")
    let_it_fade(lab, 0)

    def restart(now):
        if now.measurements == 8 and not lab.restarts:
            lab.restart_reader(12)

    run = nfhil.load_run(train(lab, strategy="exhaustive", progress=restart).run_dir)
    true = abs(run.weights @ lab.channel()) ** 2
    errors_db = 10 * np.log10(run.powers / true)[true > 0.005 * true.max()]
    assert (lab.restarts, np.ptp(errors_db) < 1.5) == (1, True)


def test_fading_is_not_taken_for_a_new_gain_after_a_restart(monkeypatch):
    lab = Lab(monkeypatch, reader="stream")
    let_it_fade(lab, 0)
    result = train(
        lab, progress=lambda now: now.measurements == 20 and not lab.restarts and lab.restart_reader(0)
    )
    assert (lab.restarts, result.warning_codes) == (1, ["fading"])


def test_the_command_that_resumes_a_run_can_be_pasted(monkeypatch):
    lab = Lab(monkeypatch, board="profile", reader="stream")
    with pytest.raises(KeyboardInterrupt) as caught:
        train(lab, out="Bob's runs/try 1", progress=lambda now: now.measurements == 5 and lab.press_ctrl_c())
    command = next(note for note in caught.value.__notes__ if "--resume" in note).partition("nfhil ")[2]
    assert shlex.split(command) == [
        "train",
        "--resume",
        str(lab.bench.absolute().parent / "Bob's runs/try 1"),
    ]


def test_an_array_too_small_for_the_test_of_the_unit_is_warned_of(monkeypatch):
    monkeypatch.setitem(ARRAYS, "small", Array(columns=4))
    lab = Lab(monkeypatch, "small")
    read = volts(lab)
    assert "low-contrast" in train(lab, lambda: 10 ** (read() / 10)).warning_codes
