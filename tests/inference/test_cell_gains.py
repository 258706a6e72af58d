"""Chirps and their closed-form gains, against plain sums over the elements."""

import numpy as np
import pytest

from nfhil.codebook.chirp import chirp_weights, covering_foci, fit_chirps
from nfhil.inference.cell_gains import Cells, ChirpGains, ExactGains, gains_for
from tests.support import small_bench, spherical_wave

ELEMENTS = 2048
FOCI = np.array([[0.3, 0, 0.03], [0.31, 0, 0.0], [0.28, 0, -0.02], [0.3, 0, 0.09]])


@pytest.fixture
def bench():
    return small_bench(
        array={"elements": ELEMENTS, "frequency_hz": 60e9, "phase_bits": 5}, region={"range_m": [60, 100]}
    )


def true_gains(points, weights):
    waves = [spherical_wave(np.degrees(np.arcsin(sine)), 1 / k, ELEMENTS, 60e9) for sine, _, k in points]
    return abs(np.array(waves) @ weights.T) ** 2 / ELEMENTS


@pytest.mark.parametrize("bits", [2, 5])
def test_a_chirp_is_recognised_from_its_quantized_weights(bench, bits):
    array = bench.changed(array={"phase_bits": bits}).array
    foci, amplitudes = fit_chirps(array, array.realise(chirp_weights(array, FOCI)).weights)
    assert (abs(foci - FOCI) * array.geometry.resolving_power).max() < 0.6 / 2**bits
    assert abs(amplitudes) == pytest.approx(np.sinc(2.0**-bits), abs=0.03)


def test_the_closed_form_follows_the_sum_in_light_and_shadow(bench):
    weights = bench.array.realise(chirp_weights(bench.array, FOCI)).weights
    points = np.column_stack([np.linspace(0.1, 0.5, 400), np.zeros(400), np.full(400, 0.015)])
    gains = gains_for(bench.array, bench.region, weights)
    gains.add(weights)
    true, predicted = (
        np.sqrt(true_gains(points, weights)),
        np.sqrt(gains.predict(Cells.of(points), slice(None)).gain),
    )
    assert isinstance(gains, ChirpGains)
    assert (np.sqrt(np.mean((predicted - true) ** 2, axis=0)) < 0.05 * true.max(axis=0)).all()


def test_a_coarse_cell_allows_for_a_narrow_beam_away_from_its_centre(bench):
    receiver = np.array([[0.303, 0, 0.015]])
    gains = ChirpGains(bench.array)
    gains.add(bench.array.focus(receiver).weights)
    predicted = gains.predict(Cells.of(np.array([[0.32, 0, 0.012]]), np.array([0.05, 0, 0.01])), slice(None))
    assert predicted.gain[0, 0] < 0.01
    assert np.sqrt(predicted.gain[0, 0]) + predicted.slack[0, 0] > 0.95


def test_beams_that_are_no_chirps_are_summed_exactly(bench):
    weights = bench.array.realise(np.exp(2j * np.pi * np.random.default_rng(0).random((6, ELEMENTS)))).weights
    gains, points = (
        gains_for(bench.array, bench.region, weights),
        np.array([[0.2, 0, 0.012], [-0.6, 0, 0.015]]),
    )
    gains.add(weights)
    assert type(gains) is ExactGains
    assert gains.predict(Cells.of(points), slice(None)).gain == pytest.approx(
        true_gains(points, weights), rel=0.02
    )


def test_a_covering_chirp_lights_all_of_its_cell(bench):
    low, high = np.array([[0.6, 0, 0.01]]), np.array([[0.65, 0, 0.05]])
    weights = chirp_weights(bench.array, covering_foci(bench.array.geometry, low, high)) / ELEMENTS**0.5
    gains = true_gains(np.random.default_rng(0).uniform(low, high, (100, 3)), weights)
    assert gains.min() > 0.2 * np.median(gains) > 0.3 / ELEMENTS
