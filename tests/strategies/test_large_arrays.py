"""Very large arrays, and readings that a search did not choose. The channels share no code with nfhil."""

import numpy as np
import pytest

import nfhil
from benchmarks import large_arrays
from nfhil.bench.load import load_bench
from nfhil.sim.lab import noise_source, seeded_channel
from nfhil.strategies.protocol import Probes
from nfhil.strategies.registry import find_strategy
from nfhil.strategies.runner import drive
from tests.support import Meter, spherical_wave, write_bench


def line(elements):
    array = {"elements": elements, "frequency_hz": 60e9, "phase_bits": 5}
    return write_bench(array=array, region={"angle_deg": [-60, 60], "range_m": [20, 100]})


def wave(angle_deg, range_m, elements):
    """With the spreading across the aperture."""
    x = (np.arange(elements) - (elements - 1) / 2) * 299_792_458 / 120e9
    distances = np.hypot(range_m * np.sin(np.radians(angle_deg)) - x, range_m * np.cos(np.radians(angle_deg)))
    return spherical_wave(angle_deg, range_m, elements, 60e9) * range_m / distances


@pytest.mark.system
@pytest.mark.parametrize("user", [1046, 1189])
def test_a_few_repeats_that_agree_by_chance_do_not_start_the_long_fit(user):
    bench, noise = large_arrays.line(1024), noise_source(user)
    channel = seeded_channel(bench, user)

    def read(probes):
        assert not probes.stage.startswith("whole channel")
        return channel.read(probes.beams.weights, noise)

    drive(find_strategy("adaptive"), bench.task(user), read)


@pytest.mark.system
@pytest.mark.parametrize(("elements", "most"), [(1024, 36), (16_384, 60)])
def test_a_long_line_is_trained_in_a_few_dozen_readings(elements, most):
    meter = Meter(wave(-37, 31, elements), 0)
    result = nfhil.train(line(elements), strategy="adaptive", measure=meter, noise_power=1.0)
    assert (meter.gain(result.weights) > 0.97, result.measurements <= most, result.warnings) == (
        True,
        True,
        [],
    )
    assert result.estimate.angle_deg == pytest.approx(-37, abs=4 * result.estimate.angle_std_deg)
    assert result.estimate.range_m == pytest.approx(31, abs=4 * result.estimate.range_std_m)


@pytest.mark.system
def test_hierarchical_descends_a_long_line_on_chirps():
    meter = Meter(wave(48, 24, 2048), 0)
    assert meter.gain(nfhil.train(line(2048), measure=meter).weights) > 0.95


def test_a_second_strong_path_is_found_and_added_without_fitting_every_element():
    first, second = wave(-20, 40, 2048), wave(33, 70, 2048)
    meter = Meter(first + 0.9j * second, 5)
    result = nfhil.train(line(2048), strategy="adaptive", measure=meter, noise_power=meter.noise_power)
    assert meter.gain(result.weights) > 0.95 > 0.7 > meter.gain(first.conj() / 2048**0.5)
    assert result.measurements < 80


def test_the_cost_of_fitting_every_element_is_told_before_it_starts():
    meter, seen = Meter(np.exp(2j * np.pi * np.random.default_rng(0).random(16)), 25), []
    nfhil.train(write_bench(), strategy="adaptive", measure=meter, progress=seen.append)
    assert "up to 160 readings and 1 s of computing" in next(
        each.stage for each in seen if "whole" in each.stage
    )


@pytest.mark.system
def test_a_calibration_that_is_only_partly_right_is_found_out():
    gains = []
    for seed in (1, 3):
        room, change = np.random.default_rng(seed).normal(0, 0.35**0.5, (2, 64, 2)) @ [1, 1j]
        direct = 0.3**0.5 * spherical_wave(0, 2)
        nfhil.calibrate("lab64", at=(0, 2), out=f"{seed}.json", measure=Meter(direct + room, 30))
        meter = Meter(direct + 0.8 * room + 0.6 * change, 15, seed=seed)
        result = nfhil.train("lab64", strategy="adaptive", calibration=f"{seed}.json", measure=meter)
        gains.append(meter.gain(result.weights))
    assert np.mean(gains) > 0.93


@pytest.mark.parametrize("strategy", ["adaptive", "hierarchical"])
@pytest.mark.parametrize("spare", [0, 12])
def test_a_search_starts_from_any_readings_and_counts_them(strategy, spare):
    bench, meter = load_bench("lab64"), Meter(spherical_wave(-23, 1.6), 20)
    beams = bench.array.realise(np.exp(2j * np.pi * np.random.default_rng(1).random((40, 64))))

    def read(probes):
        return np.array([meter(weights) for weights in probes.beams.weights])

    given = Probes(beams, "earlier")
    outcome, used = drive(find_strategy(strategy), bench.task(0, 40 + spare), read, (given, read(given)))
    assert meter.calls == used <= 40 + spare
    assert (meter.gain(outcome.beam.weights[0]) > 0.95, outcome.warnings) == (True, ())


def test_a_rig_that_works_ahead_gets_the_same_beams_as_one_that_cannot():
    def played(works_ahead):
        meter, beams, waits = Meter(spherical_wave(41, 2.2), -4), [], []

        def read(probes):
            if works_ahead and probes.while_waiting:
                waits.append(probes.while_waiting())
            beams.extend(probes.beams.codes.tolist())
            return np.array([meter(weights) for weights in probes.beams.weights])

        drive(find_strategy("adaptive"), load_bench("lab64").task(0), read)
        return beams, len(waits)

    (eager, waits), (lazy, _) = played(True), played(False)
    assert (eager == lazy, waits > 2) == (True, True)
