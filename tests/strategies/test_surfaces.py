"""A one-bit surface with a path round it. The channel shares no code with nfhil."""

import json
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.support import LIGHT, write_bench

BENCH = "opensource-ris"


class Surface:
    """Both of its hops spread, so it has a taper that the bench does not state."""

    def __init__(self, level_db, seed):
        self.rng = rng = np.random.default_rng(seed)
        row, column = np.divmod(np.arange(256), 16)
        elements = np.column_stack([(column - 7.5) * 0.020, (7.5 - row) * 0.013, 0 * row])
        self.place = rng.uniform([-5, -17, 0.9], [45, 17, 2.8])
        azimuth, elevation = np.radians(self.place[:2])
        towards = [
            np.cos(elevation) * np.sin(azimuth),
            np.sin(elevation),
            np.cos(elevation) * np.cos(azimuth),
        ]
        paths = [
            np.linalg.norm(elements - end, axis=1)
            for end in (self.place[2] * np.array(towards), [-0.3, 0, 0.5])
        ]
        self.row = np.exp(-2j * np.pi * sum(paths) * 5.53e9 / LIGHT) / np.prod(paths, axis=0)
        self.direct = 0
        self.row /= self.best()
        self.direct = 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random())

    def best(self):
        signs = np.sign((np.exp(2j * np.pi * np.arange(360) / 360)[:, None] * self.row).real)
        return abs(signs @ self.row / 16 + self.direct).max()

    def __call__(self, weights):
        return abs(self.row @ weights + self.direct + self.rng.normal(size=2) @ [0.02, 0.02j]) ** 2

    def loss_db(self, weights):
        return 20 * np.log10(self.best() / abs(self.row @ weights + self.direct))


@pytest.mark.system
@pytest.mark.parametrize("level_db", [-14, -5, 2])
@pytest.mark.parametrize("strategy", ["hierarchical", "adaptive", "exhaustive", "far-hierarchical"])
def test_every_strategy_ends_in_phase_with_it(strategy, level_db):
    surface = Surface(level_db, seed=level_db % 2)
    result = nfhil.train(BENCH, strategy=strategy, measure=surface)
    assert surface.loss_db(result.weights) < 0.7
    assert result.details["constant_path_db"] == pytest.approx(level_db, abs=2.5)


def test_a_strategy_of_ones_own_ends_in_phase_with_it_within_its_budget():
    surface = Surface(-6, 4)

    def told(task):
        place = nfhil.Position(*surface.place[[0, 2, 1]])
        yield task.focus(place)
        return place

    result = nfhil.train(BENCH, strategy=told, measure=surface, budget=20)
    assert surface.loss_db(result.weights) < 0.7
    assert result.measurements <= 20


def test_with_no_such_path_a_baseline_keeps_its_own_answer():
    result = nfhil.train(BENCH, strategy="far-exhaustive", measure=Surface(-200, 1))
    assert result.estimate.range_m is None


def test_calibration_tells_it_from_the_elements():
    bench = write_bench(
        array={"elements": 12, "phase_bits": 2, "feed_m": [0.05, 0, 0.3]},
        simulation={"bypass_db": -3, "link": "direct"},
    )
    result = nfhil.calibrate(bench, at=(20, 0.5), out="cal.json")
    saved = json.loads(Path("cal.json").read_text())
    assert saved["constant_path_db"] == pytest.approx(-3, abs=1)
    assert abs(np.array(saved["phase_deg"])).max() < 12
    assert result.loss_db < 0.2
