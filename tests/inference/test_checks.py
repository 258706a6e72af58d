import numpy as np
import pytest

import nfhil
from nfhil.bench.load import load_bench
from nfhil.sim.lab import seeded_channel
from tests.support import Meter, spherical_wave, write_bench

pytestmark = pytest.mark.parametrize("strategy", ["hierarchical", "adaptive"])


def warnings(meter, strategy, bench="lab64", **options):
    return " ".join(nfhil.train(bench, strategy=strategy, measure=meter, **options).warnings)


@pytest.mark.system
@pytest.mark.parametrize("knows_noise", [False, True])
def test_noise_alone_gives_a_guess_and_says_so(strategy, knows_noise):
    meter = Meter(np.zeros(64), 0, seed=int(knows_noise))
    assert "No clear signal" in warnings(meter, strategy, noise_power=1.0 if knows_noise else None)


@pytest.mark.system
@pytest.mark.parametrize("power", [0.0, 3.0])
def test_a_constant_power_is_no_signal(strategy, power):
    assert "No clear signal" in warnings(lambda weights: power, strategy)


@pytest.mark.system
@pytest.mark.parametrize("knows_noise", [False, True])
def test_unknown_element_phases_ask_for_calibration(strategy, knows_noise):
    meter = Meter(np.exp(2j * np.pi * np.random.default_rng(int(knows_noise)).random(64)), 20)
    assert "calibration" in warnings(meter, strategy, budget=80, noise_power=0.01 if knows_noise else None)


@pytest.mark.system
@pytest.mark.parametrize("angle", [-64, 80])
def test_a_receiver_outside_the_region_is_not_passed_off_as_found(strategy, angle):
    for budget in (20, 40, None):
        meter = Meter(spherical_wave(angle, 2), 25)
        result = nfhil.train("lab64", strategy=strategy, measure=meter, budget=budget)
        is_right = meter.gain(result.weights) > 0.8 and abs(result.estimate.angle_deg - angle) < 1
        told = " ".join(result.warnings)
        assert (
            is_right or "region" in told or (budget == 20 and "do not settle" in told)
        )  # too few to say why


@pytest.mark.system
@pytest.mark.parametrize("bench", ["opensource-ris", "cn0566"])
def test_a_clean_run_on_a_coarse_array_raises_no_alarm(strategy, bench):
    for seed in range(3):
        found = warnings(Meter(seeded_channel(load_bench(bench), seed).row, 20), strategy, bench)
        assert found == ""


def test_readings_that_the_stated_noise_could_give_are_no_signal_however_well_they_fit(strategy):
    assert "No clear signal" in warnings(
        Meter(spherical_wave(10, 2), 40), strategy, noise_power=64, budget=80
    )


def test_a_grating_lobe_outside_the_region_raises_no_alarm(strategy):
    bench = write_bench(array={"spacing_m": 0.0107}, region={"angle_deg": [-25, 25], "range_m": [0.5, 1.5]})
    for angle in (-20, -9, 13, 22):
        channel = seeded_channel(load_bench(bench), 0, nfhil.Position(angle, 0.8))
        assert warnings(Meter(channel.row, 15), strategy, bench) == ""


def test_a_mirror_image_is_named(strategy):
    bench = write_bench(array={"phase_bits": 1}, region={"range_m": [20, 30]})
    assert "ambiguous" in warnings(Meter(spherical_wave(27, 25, 16), 30), strategy, bench)


@pytest.mark.system
def test_most_losses_in_a_room_are_warned_of_and_lose_their_deviations(strategy):
    rng, is_told = np.random.default_rng(0), []
    for seed in range(6):
        paths = [
            spherical_wave(rng.uniform(-58, 58), 3) * np.exp(2j * np.pi * rng.random()) for _ in range(8)
        ]
        meter = Meter(sum(paths) / np.sqrt(8), 15, seed=seed)
        noise_power = meter.noise_power if seed % 2 else None
        result = nfhil.train("lab64", strategy=strategy, measure=meter, budget=48, noise_power=noise_power)
        if meter.gain(result.weights) < 0.5:
            is_told.append("not fit" in " ".join(result.warnings) and result.estimate.angle_std_deg is None)
    assert len(is_told) > 3
    assert sum(is_told) >= len(is_told) - 1


@pytest.mark.system
def test_a_guess_keeps_its_place_and_loses_its_deviations(strategy):
    for meter, noise_power in (
        (lambda weights: 0.0, None),
        (Meter(np.zeros(64), 0), None),
        (Meter(np.zeros(64), 0), 1),
    ):
        result = nfhil.train("lab64", strategy=strategy, measure=meter, budget=48, noise_power=noise_power)
        found = result.estimate
        assert result.details["model_fits"] is False
        assert (found.angle_std_deg, found.elevation_std_deg, found.range_std_m) == (None, None, None)


@pytest.mark.parametrize(("range_m", "is_resolved"), [(1.2, True), (40, False)])
def test_a_clean_run_fits_and_says_whether_its_range_means_anything(strategy, range_m, is_resolved):
    bench = write_bench(array={"elements": 64}, region={"range_m": [range_m / 1.2, 4 * range_m]})
    result = nfhil.train(bench, strategy=strategy, measure=Meter(spherical_wave(10, range_m), 20))
    assert result.details["model_fits"] is True
    assert (result.estimate.range_resolved is not False) == is_resolved


def test_the_loss_that_a_warning_names_is_near_the_true_one(strategy):
    meter = Meter(spherical_wave(10, 2) * np.exp(1j * np.random.default_rng(1).uniform(-1.7, 1.7, 64)), 25)
    result = nfhil.train("lab64", strategy=strategy, measure=meter, budget=48)
    assert ("does not fit" in result.warnings[0]) != result.details["model_fits"]
    named_db = float(result.warnings[0].split("about ")[1].split()[0])
    assert named_db == pytest.approx(-10 * np.log10(meter.gain(result.weights)), abs=3)
