"""A bench that has been used before skips its set-up, and whatever has changed on it is still caught."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pytest

import nfhil
from nfhil.bench.simulation_settings import Habits
from nfhil.strategies.adaptive import adaptive
from tests.engine.test_closed_loop import misread, served
from tests.engine.test_faults import events
from tests.support import RADIO, small_bench


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """One that has been trained on once."""
    monkeypatch.setenv("NFHIL_CACHE", str(tmp_path / "cache"))
    with served(small_bench(receiver=RADIO)) as lab:
        assert not is_remembered(train())
        yield lab


def train(strategy="adaptive", **options):
    return nfhil.train("served.toml", strategy=strategy, **options)


def is_remembered(result):
    return events(result, "timing")[0]["remembered"]


def memory_file():
    (path,) = Path(os.environ["NFHIL_CACHE"], "benches").iterdir()
    return path


def misremember(**changes_s):
    content = json.loads(memory_file().read_text())
    for key, change_s in changes_s.items():
        content["timing"][key] += change_s
    memory_file().write_text(json.dumps(content))


def allow_for_a_busy_machine():
    misremember(guard_s=0.04, earliest_s=-0.04)


def take_up(lab, **habits):
    lab.sampler.habits = Habits(**habits)


def is_right(result, lab):
    return lab.loss_db() < 1 and not result.warnings and not misread(nfhil.load_run(result.run_dir), lab)


@pytest.mark.system
def test_the_second_run_plays_few_other_beams_even_at_another_gain(lab):
    allow_for_a_busy_machine()
    lab.sampler.scale *= 0.05
    before = lab.faults.beams
    result = train()
    assert is_remembered(result) and is_right(result, lab)
    assert lab.faults.beams - before <= result.measurements + 10 or events(result, "retake", "rewind")


@pytest.mark.system
def test_a_resumed_run_starts_on_the_cached_timing_too(lab):
    allow_for_a_busy_machine()
    Path(train(out="run").run_dir, "result.json").unlink()
    allow_for_a_busy_machine()
    timings = events(nfhil.train(resume="run"), "resume", "timing")
    assert timings[[event["event"] for event in timings].index("resume") + 1]["remembered"]


@pytest.mark.system
def test_a_transmitter_that_now_sends_packets_has_the_search_taken_again(lab):
    allow_for_a_busy_machine()
    take_up(lab, packets={"on_s": 0.003, "period_s": 0.011})
    result = train()
    assert events(result, "rewind") and lab.loss_db() < 1 and not result.warnings


@pytest.mark.system
def test_a_new_spur_is_not_taken_for_the_tone_in_the_final_reading(lab):
    allow_for_a_busy_machine()
    lab.sampler.scale /= 8
    clean = train().power
    allow_for_a_busy_machine()
    take_up(lab, interferers=[{"level_db": 15, "offset_hz": -4e3}])
    assert train().power == pytest.approx(clean, rel=0.1)


@pytest.mark.system
def test_agc_that_was_turned_on_since_is_named(lab):
    take_up(lab, agc_s=0.03)
    with pytest.raises(nfhil.SignalError, match="AGC"):
        train()


@pytest.mark.system
@pytest.mark.parametrize(("guard_s", "is_kept"), [(0.04, True), (-0.05, False)])
def test_unconfirmed_readings_are_resumed_only_if_the_bench_is_as_cached(lab, guard_s, is_kept):
    def interrupted(task):
        yield from adaptive(replace(task, budget=8))
        if not Path("again").exists():
            raise KeyboardInterrupt

    misremember(guard_s=guard_s, earliest_s=-0.06)
    with pytest.raises(KeyboardInterrupt):
        train(interrupted, out="run")
    first = nfhil.load_run("run").powers.tolist()
    Path("again").touch()
    result = nfhil.train(resume="run", strategy=interrupted)
    assert (nfhil.load_run("run").powers.tolist() == first) == is_kept
    assert ("started-afresh" in result.warning_codes) != is_kept


def test_a_damaged_memory_is_no_memory(desk):
    desk.with_stream().prepare()
    memory_file().write_text('{"signal": [')
    desk.with_stream(may_use_cache=True).prepare()
    assert not desk.noted("timing")[-1]["remembered"]
