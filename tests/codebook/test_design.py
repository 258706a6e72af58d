import itertools

import numpy as np
import pytest

from nfhil.bench.load import load_bench
from nfhil.codebook import gerchberg_saxton
from nfhil.codebook.frontend import unit_norm
from nfhil.codebook.shifter import Shifter
from nfhil.codebook.tree import ROOT
from nfhil.model.grid import Region
from nfhil.strategies.hierarchical import tree_for
from tests.support import small_bench, spherical_wave


def test_code_c_is_a_delay():
    assert Shifter.ideal(2).states == pytest.approx([1, -1j, -1, 1j])
    assert Shifter.ideal(2, advances=True).states == pytest.approx([1, 1j, -1, -1j])


@pytest.mark.parametrize("bits", [1, 2, 3, 6])
def test_quantization_costs_what_theory_says(bits):
    array = small_bench(array={"elements": 1024, "phase_bits": bits}).array
    targets = unit_norm(np.exp(2j * np.pi * np.random.default_rng(0).random((8, 1024))))
    gain = abs(np.vecdot(targets, array.realise(targets).weights)) ** 2
    assert gain.mean() == pytest.approx(np.sinc(1 / 2**bits) ** 2, abs=0.03)


@pytest.mark.parametrize(("chains", "error_db"), [(2, -21), (4, -31), (100, -50)])
def test_algorithm_2_reaches_its_error(chains, error_db):
    bench = load_bench("paper").changed(array={"rf_chains": chains})
    targets = tree_for(bench.task(0)).theoretical(1, np.array([20, 0, 1]))
    beams = bench.array.realise(targets)
    formed = np.einsum("bk,bkn->bn", beams.digital, np.exp(-2j * np.pi * beams.codes / 32))
    assert beams.codes.shape[1] <= chains
    assert np.linalg.norm(formed, axis=1) == pytest.approx(1)
    assert 10 * np.log10((abs(formed - targets) ** 2).sum(axis=1).max()) < error_db


def test_a_sub_connected_chain_scales_only_its_own_elements():
    array = small_bench(array={"rf_chains": 2, "connection": "sub"}).array
    weights = array.realise(spherical_wave(20, 0.5, 16) * np.repeat([1, 0.25], 8)).weights[0]
    assert abs(weights) / abs(weights[0]) == pytest.approx(np.repeat([1, 0.25], 8), abs=0.01)


def test_algorithm_1_never_gets_worse():
    array = load_bench("paper").array
    rows = array.response(np.column_stack([np.linspace(0.1, 0.13, 30), np.zeros(30), np.full(30, 0.02)]))
    start = np.exp(2j * np.pi * np.random.default_rng(1).random((1, 1, 512)))
    sums = [
        amplitude.sum() for _, amplitude in itertools.islice(gerchberg_saxton.iterate(rows[None], start), 20)
    ]
    assert np.diff(sums).min() > -1e-3
    assert sums[-1] > 4 * sums[0]


@pytest.mark.parametrize("angles", [(-7, 7), (38, 60)])
def test_one_chain_fills_a_wide_cell_even_at_the_sector_edge(angles):
    array, cell = load_bench("lab64").array, Region(angles, (3, 3))
    weights = array.realise(gerchberg_saxton.design(array, cell.low[None], cell.high[None])).weights[0]
    scan = np.linspace(-90, 90, 721)
    level_db = 10 * np.log10([abs(spherical_wave(angle, 3) @ weights) ** 2 for angle in scan])
    inside, outside = (
        (scan >= angles[0]) & (scan <= angles[1]),
        (scan < angles[0] - 4) | (scan > angles[1] + 6),
    )
    assert np.quantile(level_db[inside], 0.05) > 4
    assert level_db[outside].max() < level_db[inside].mean() - 5


def test_a_wide_beam_of_a_large_array_leaves_no_hole_at_either_end_of_its_range():
    array = load_bench("paper").changed(array={"elements": 4096}).array
    low, high = np.array([[0, 0, 1 / 100]]), np.array([[0.03, 0, 1 / 60]])
    points = low + np.random.default_rng(0).random((400, 3)) * (high - low)
    gains = abs(array.response(points) @ gerchberg_saxton.design(array, low, high)[0]) ** 2
    assert gains.min() > 0.1 * np.median(gains)


def test_a_shifter_that_spans_264_degrees_is_used_as_it_is(tmp_path):
    phases = -264 * np.linspace(0, 1, 32) ** 2
    (tmp_path / "states.csv").write_text(
        "state,phase_deg\n" + "".join(f"{s},{p}\n" for s, p in enumerate(phases))
    )
    channel = spherical_wave(23, 0.5, 16)
    gains = [
        abs(channel @ np.exp(1j * np.radians(phases))[bench.array.realise(channel.conj()).codes[0, 0]] / 16)
        ** 2
        for bench in (
            small_bench(array={"phase_bits": 5, "states": states}) for states in ("states.csv", None)
        )
    ]
    assert gains[0] > 0.93
    assert gains[1] < 0.8


def test_the_paper_tree_has_its_sizes():
    tree = tree_for(load_bench("paper").task(0))
    assert [grid.size for grid in tree.grids] == [256, 2048, 8192]
    assert len(tree.children(0, ROOT)) == 256
