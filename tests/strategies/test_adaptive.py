import numpy as np
import pytest

import nfhil
from nfhil.bench.load import load_bench
from nfhil.sim.lab import seeded_channel
from tests.support import Meter, spherical_wave, write_bench


def adaptive(meter, bench="lab64", **options):
    return nfhil.train(bench, strategy="adaptive", measure=meter, **options)


@pytest.mark.system
def test_64_readings_beat_the_exhaustive_search_on_the_paper_bench():
    (ours,) = nfhil.compare("paper", strategies=["adaptive"], budget=64, trials=4, seed=1, jobs=1)
    (sweep,) = nfhil.compare("paper", strategies=["exhaustive"], trials=4, seed=1, jobs=1)
    assert (ours["measurements"], sweep["measurements"]) == (64, 8192)
    assert ours["gain"] > max(sweep["gain"], 0.85)


@pytest.mark.parametrize("scale", [1e-18, 1, 1e12])
@pytest.mark.parametrize("knows_noise", [False, True])
def test_any_power_scale_serves(scale, knows_noise):
    meter = Meter(spherical_wave(-31, 1.7), 10, scale)
    result = adaptive(meter, budget=40, noise_power=meter.noise_power if knows_noise else None)
    assert meter.gain(result.weights) > 0.95
    assert result.power == pytest.approx(64 * scale, rel=0.3)


@pytest.mark.system
def test_it_stops_by_itself_and_its_deviations_cover_the_truth():
    misses = []
    for seed, (angle, distance) in enumerate(np.random.default_rng(2).uniform([-50, 1.1], [50, 3], (20, 2))):
        result = adaptive(Meter(spherical_wave(angle, distance), 10, seed=seed))
        found = result.estimate
        assert result.measurements < 50
        assert found.angle_std_deg < 0.3
        misses += [
            (found.angle_deg - angle) / found.angle_std_deg,
            (found.range_m - distance) / found.range_std_m,
        ]
    assert np.mean(np.abs(misses) < 3) > 0.9


def test_it_says_when_the_range_cannot_be_resolved():
    result = adaptive(Meter(spherical_wave(10, 30, 16), 20), write_bench(region={"range_m": [10, 50]}))
    assert result.estimate.range_resolved is False
    assert result.warnings == []
    assert adaptive(Meter(spherical_wave(10, 1.3), 20)).estimate.range_resolved is True


def test_two_bits_are_enough():
    meter = Meter(spherical_wave(33, 0.5, 16), 15)
    assert meter.gain(adaptive(meter, write_bench(array={"phase_bits": 2}), budget=24).weights) > 0.75


def test_it_finds_azimuth_and_elevation_with_a_one_bit_surface():
    channel = seeded_channel(load_bench("opensource-ris"), 0, nfhil.Position(31, 1.5, -12))
    found = adaptive(Meter(channel.row, 5), "opensource-ris", budget=48).estimate
    assert (found.angle_deg, found.elevation_deg) == pytest.approx((31, -12), abs=1.5)


@pytest.mark.system
def test_a_spare_budget_makes_reflections_add():
    rng, found, direct = np.random.default_rng(3), [], []
    for seed in range(4):
        path = spherical_wave(rng.uniform(-55, 55), rng.uniform(1.2, 5))
        echoes = [
            spherical_wave(rng.uniform(-70, 70), 7) * np.exp(2j * np.pi * rng.random()) for _ in range(6)
        ]
        meter = Meter((path + sum(echoes) / np.sqrt(6)) / np.sqrt(2), 10, seed=seed)
        found.append(meter.gain(adaptive(meter, budget=320).weights))
        direct.append(meter.gain(path.conj() / 8))
    assert np.mean(found) > 0.9 > 0.7 > np.mean(direct)


@pytest.mark.system
@pytest.mark.parametrize("budget", [20, 60, 200])
def test_it_never_hands_back_a_beam_that_read_worse(budget):
    channel = np.exp(2j * np.pi * np.random.default_rng(budget).random(64))  # no model fits this
    powers = []
    result = adaptive(lambda weights: powers.append(abs(channel @ weights) ** 2) or powers[-1], budget=budget)
    assert abs(channel @ result.weights) ** 2 == pytest.approx(max(powers))


def test_with_no_budget_it_fits_the_whole_channel_if_the_model_fails():
    meter = Meter(spherical_wave(10, 2) * np.exp(1j * np.random.default_rng(0).uniform(-1.6, 1.6, 64)), 15)
    result = adaptive(meter)
    assert meter.gain(result.weights) > 0.9
    assert (result.details["model_fits"], result.estimate.angle_std_deg, result.warnings) == (False, None, [])


@pytest.mark.system
@pytest.mark.parametrize("seed", range(3))
def test_a_weak_channel_that_no_path_fits_is_fitted_whole(seed):
    rng = np.random.default_rng(seed)
    meter = Meter(np.exp(2j * np.pi * rng.random(16)), 7)
    assert meter.gain(adaptive(meter, write_bench(), seed=seed).weights) > 0.7


@pytest.mark.system
def test_a_good_beam_that_owes_nothing_to_a_place_comes_with_no_position():
    meter = Meter(np.exp(2j * np.pi * np.random.default_rng(0).random(64)), 15)
    result = adaptive(meter)
    assert meter.gain(result.weights) > 0.9
    assert (result.details["model_fits"], result.estimate) == (False, None)


@pytest.mark.parametrize("seed", range(3, 6))
def test_a_plane_wave_from_beyond_the_region_has_a_finite_range(seed):
    meter = Meter(spherical_wave(-48, 2.2).conj(), 7, seed=seed)  # it even converges
    result = adaptive(meter, out="run")
    assert result.estimate is None or result.estimate.range_m < np.inf
    assert nfhil.load_run("run").status == "done"
