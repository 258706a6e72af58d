"""A stream's times, on the fake lab's clock, where they are exact."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

import nfhil
from nfhil.devices.radio.receiver import Receiver
from nfhil.devices.radio.settings import ReceiverSettings
from tests.fake_lab.jobs import job_in_lab
from tests.fake_lab.lab import BEAM_S

WINDOW_S = 0.005


def test_a_long_delay_is_measured_and_overlapped(monkeypatch):
    job = job_in_lab(monkeypatch, "search", "stream")
    job.lab.delay_s = 0.4
    assert job.flaws(job.start(strategy="exhaustive")) == []
    run = nfhil.load_run("run")
    timing = next(event for event in run.events if event["event"] == "timing")
    assert 0.39 < timing["earliest_s"] <= 0.4 <= timing["guard_s"] < 0.42
    assert np.median(np.diff(run.times_s)) < 3 * (BEAM_S + WINDOW_S)  # one at a time, each would take 0.4 s


def test_a_reading_is_dated_by_when_its_beam_was_on_and_not_by_when_its_samples_came(monkeypatch):
    job, asked_s = job_in_lab(monkeypatch, "search", "stream"), []
    job.lab.delay_s = 0.25

    def timed(task):
        asked_s.append(job.lab.clock.now_s)
        yield task.focus(nfhil.Position(*job.lab.place))

    job.start(strategy=timed)
    middle_s = asked_s[-1] + BEAM_S + WINDOW_S / 2
    assert nfhil.load_run("run").times_s[0] == pytest.approx(middle_s, abs=WINDOW_S / 2)


def test_a_guard_that_falls_short_by_part_of_a_window_is_refused_with_the_right_value(monkeypatch):
    job = job_in_lab(monkeypatch, "search", "stream", receiver={"guard_s": 0.04, "window_s": 0.02})
    job.lab.delay_s = 0.055
    with pytest.raises(nfhil.SignalError, match=r"guard_s is 0\.04 s") as refusal:
        job.start()
    assert 0.055 <= float(re.search(r"needs ([\d.]+) s", str(refusal.value))[1]) < 0.065  # with its margin


def test_a_rate_that_is_a_little_off_is_named_in_the_result(monkeypatch):
    job, deliveries = job_in_lab(monkeypatch, "search", "stream"), []

    def listener(settings, deliver):
        deliveries.append(deliver)
        return SimpleNamespace(crash=None, disconnections=0)

    monkeypatch.setattr("nfhil.devices.radio.receiver.Listener", listener)
    receiver = Receiver(ReceiverSettings(address="tcp://127.0.0.1:1", sample_rate_hz=100_000))
    for _ in range(400):
        job.lab.clock.wait(1000 / 100_400)
        items = job.lab.rng.normal(0, 0.1, 2000).astype(np.float32)
        deliveries[0]([items.tobytes()], job.lab.clock.now_s)
    job.lab.rate_mismatch = receiver.rate_mismatch()
    (warning,) = job.start().warnings
    assert "about 100,400 items a second" in warning
