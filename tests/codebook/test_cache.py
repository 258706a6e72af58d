from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest

from nfhil.codebook import cache
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.shifter import Shifter
from nfhil.codebook.tree import ROOT, Tree
from nfhil.model.geometry import Geometry
from nfhil.model.grid import Region
from nfhil.model.manifold import Manifold, Table
from nfhil.model.pattern import Pattern
from nfhil.strategies.hierarchical import tree_for
from tests.support import small_bench


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.setenv("NFHIL_CACHE", str(tmp_path / "cache"))
    cache.memory.clear()
    yield tree_for(small_bench().task(0))
    cache.memory.clear()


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


PATTERN = Pattern.cosine(2)
TABLE = Table(np.array([[-0.5, 0, 0], [0.5, 0, 0]]), np.ones((2, 16), complex))
# Another value for each field of each part of a codebook's model.
OTHER_VALUES = {
    Tree: {"layers": ((4, 1, 1), (4, 1, 2)), "range_spacing": "metres", "designed": []},
    Region: {"angle_deg": (-50, 51), "range_m": (0.2, 1.1), "elevation_deg": (0, 1)},
    FrontEnd: {"chains": 2, "chain_of_element": np.zeros(16, int), "element_gains": np.ones(16, complex)},
    Shifter: {"states": np.array([1, -1j]), "switchable": True},
    Geometry: {
        "rows": 2,
        "columns": 8,
        "wavelength_m": 0.01,
        "spacing_m": (0.005, 0.005),
        "feed_m": (0, 0, 1),
        "positions_m": ((0,) * 16,) * 3,
        "element_pattern": PATTERN,
        "feed_pattern": PATTERN,
    },
}


def each_change(part):
    """Copies of `part` that differ from it in one field, at any depth. A new field gets a marker."""
    for field in fields(part):
        value = getattr(part, field.name)
        others = (
            each_change(value) if is_dataclass(value) else [OTHER_VALUES[type(part)].get(field.name, "new")]
        )
        yield from (replace(part, **{field.name: other}) for other in others)


def test_the_key_changes_with_every_field_of_the_model(tree):
    changed = list(each_change(tree))
    assert len(changed) >= sum(map(len, OTHER_VALUES.values()))
    assert len({tree.key, *(other.key for other in changed)}) == len(changed) + 1


def test_the_key_changes_with_a_manifolds_table(tree):
    nominal = {field.name: getattr(tree.array.geometry, field.name) for field in fields(Geometry)}
    tables = [TABLE, TABLE._replace(points=TABLE.points / 2), TABLE._replace(responses=TABLE.responses * 1j)]
    arrays = [replace(tree.array, geometry=Manifold(**nominal, table=table)) for table in tables]
    assert len({array.key for array in [tree.array, *arrays]}) == 4


def test_a_board_with_no_switches_is_not_given_a_cached_off_code(tree):
    def codes(has_switches):
        array = small_bench(array={"element_switches": has_switches}).array
        return Tree(array, tree.region, tree.layers).beams(0, ROOT).codes

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Tree, "theoretical", lambda *_: np.arange(16)[None] % 2 + 0j)
        assert (codes(True).max(), codes(False).max() < 64) == (64, True)
