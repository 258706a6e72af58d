import numpy as np
import pytest

from nfhil.codebook import cache
from nfhil.codebook.tree import ROOT, Tree
from nfhil.strategies.hierarchical import tree_for
from tests.support import small_bench


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.setenv("NFHIL_CACHE", str(tmp_path / "cache"))
    cache.memory.clear()
    return tree_for(small_bench().task(0))


def test_a_second_process_would_design_nothing(tree, monkeypatch):
    first = tree.beams(0, ROOT)
    cache.memory.clear()
    monkeypatch.setattr(Tree, "theoretical", lambda *_: pytest.fail("designed again"))
    assert np.array_equal(tree.beams(0, ROOT).weights, first.weights)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:200], lambda data: data[:300] + b"\xff" + data[301:]]
)
def test_a_damaged_cache_is_rebuilt(tree, tmp_path, damage):
    first = tree.beams(0, ROOT)
    (path,) = (tmp_path / "cache").rglob("*.npz")
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    cache.memory.clear()
    assert np.array_equal(tree.beams(0, ROOT).codes, first.codes)
    assert path.read_bytes() != damaged


def test_a_cache_that_cannot_be_written_only_costs_time(tree, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    assert len(tree.beams(0, ROOT)) > 1


def test_the_key_holds_all_that_affects_a_codeword():
    changes = [
        {},
        {"array": {"frequency_hz": 27e9}},
        {"array": {"phase_bits": 5}},
        {"array": {"spacing_m": 0.005}},
        {"array": {"rf_chains": 2}},
        {"array": {"rf_chains": 2, "connection": "sub"}},
        {"array": {"feed_m": [0, 0, 1]}},
        {"region": {"range_m": [0.2, 1.1]}},
        {"training": {"layers": [[4, 1], [4, 2]]}},
        {"training": {"range_spacing": "metres"}},
        {"simulation": {"profile": "adar1000"}},
    ]
    assert len({tree_for(small_bench(**change).task(0)).key for change in changes}) == len(changes)
