import numpy as np
import pytest

import nfhil
from nfhil.acquire import meter_rig
from nfhil.acquire.freshness import SWITCHING, compare_with_held, fit_response
from tests.devices.own_devices import Lab
from tests.support import write_bench


@pytest.fixture(autouse=True)
def without_waiting(monkeypatch):
    monkeypatch.setattr(meter_rig, "_CATCH_UP_S", 0)


def train(lab, **options):
    return nfhil.train(write_bench(), board=lab, meter=lab, **options)


@pytest.mark.parametrize("angle_deg", [-41, -7, 20, 33])
@pytest.mark.parametrize(
    "memory", [(0, 1), (0, 0, 1), (0, 0, 0, 1), (0.5, 0.5), (0.8, 0.2), (0.25,) * 4], ids=str
)
def test_a_meter_that_hands_back_earlier_beams_is_told_so_before_the_search(memory, angle_deg):
    with pytest.raises(nfhil.SignalError, match=r"previous beam.*stale"):
        train(Lab(angle_deg, memory), out="run")
    assert not len(nfhil.load_run("run").powers)


@pytest.mark.parametrize("queued", [1, 4, 7])
def test_a_queue_of_old_readings_is_stale_too(queued):
    lab = Lab()
    queue, fresh = [0.0] * queued, lab.read_power
    lab.read_power = lambda: (queue.append(fresh()), queue.pop(0))[1]
    with pytest.raises(nfhil.SignalError, match="stale"):
        train(lab)


def test_a_meter_that_turns_stale_during_the_run_fails_the_final_check():
    lab = Lab(memory=(1, 0))
    with pytest.raises(nfhil.SignalError, match="stale"):
        nfhil.train(
            write_bench(),
            board=lab,
            meter=lab,
            progress=lambda now: now.measurements > 20 and setattr(lab, "memory", (0, 1)),
        )


@pytest.mark.parametrize("noise", [0, 0.02, 1])
def test_no_signal_is_not_called_stale(noise):
    with pytest.raises(nfhil.SignalError, match="does not follow the beam"):
        train(Lab(noise=noise, errors=0))


@pytest.mark.system
@pytest.mark.parametrize("noise", [0, 0.01, 0.05, 0.1])
def test_a_fresh_meter_is_seldom_refused_however_noisy(noise):
    rng = np.random.default_rng(0)
    responses = [fit_response(0.3 + SWITCHING + rng.normal(0, noise, len(SWITCHING))) for _ in range(1000)]
    assert sum(response[:2] != (True, 0) for response in responses) <= 3


def test_a_gain_that_takes_back_each_step_is_called_agc():
    lab, level = Lab(), [1.0]

    def levelled():
        power, before = abs(lab.field()) ** 2, level[0]
        level[0] += 0.5 * (power - level[0])
        return power / (before + 30)

    lab.read_power = levelled
    with pytest.raises(nfhil.SignalError, match="AGC"):
        train(lab)


def test_a_stale_meter_is_not_called_agc_where_the_weak_beam_is_the_stronger():
    assert fit_response(1.3 - np.roll(SWITCHING, 1)).late_share == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_share_that_comes_late_is_that_of_the_step_between_held_beams(scale):
    held = scale * np.full(6, 1.3), scale * np.full(6, 0.3)
    assert compare_with_held(scale * (0.3 + 0.6 * SWITCHING), *held).late_share == pytest.approx(0.4)
