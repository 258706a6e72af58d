import numpy as np
import pytest

from nfhil.sim.lab import seeded_channel
from nfhil.sim.true_array import TrueArray
from tests.support import LIGHT, small_bench

POINTS = np.column_stack([np.linspace(-0.9, 0.9, 50), np.zeros((50, 2))])


def against_the_model(elements=256, **flaws):
    bench = small_bench(array={"elements": elements}, simulation=flaws)
    return TrueArray(bench).field(POINTS) / bench.array.response(POINTS)


def test_ripple_has_the_stated_depth_and_changes_with_angle():
    levels_db = 20 * np.log10(abs(against_the_model(pattern_ripple_db=3)))
    assert levels_db.std() == pytest.approx(3, rel=0.1)
    assert levels_db.std(axis=0).mean() > 2


def test_two_elements_couple_as_a_closed_form_says():
    expected = 1 - 0.1 * np.exp(1j * np.pi * POINTS[:, 0])  # half a wavelength away, so reversed
    assert against_the_model(2, coupling_db=-20)[:, 0] == pytest.approx(expected, abs=1e-5)


def test_position_errors_turn_the_phases():
    deviation_rad = np.angle(against_the_model(position_error_m=1e-4)).std()
    assert deviation_rad == pytest.approx(2 * np.pi * 1e-4 * 28e9 / LIGHT, rel=0.1)


def test_the_taper_reaches_its_level_at_the_edge():
    sizes = abs(against_the_model(feed_taper_db=10)[0])
    assert 20 * np.log10(sizes.max() / sizes[0]) == pytest.approx(10, abs=0.1)


def test_the_bypass_is_against_the_best_beam():
    channel = seeded_channel(small_bench(simulation={"bypass_db": -6}), 0)
    assert channel.power(np.zeros(16)) == pytest.approx(16 / 3.98, rel=0.01)
