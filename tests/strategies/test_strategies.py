import numpy as np
import pytest

import nfhil
from tests.support import ROOT, Meter, spherical_wave, write_bench

PLACES = np.random.default_rng(5).uniform([-58, 1.1], [58, 5.8], (20, 2))


def gains(snr_db, places=PLACES, **options):
    meters = [Meter(spherical_wave(*place), snr_db, seed=seed) for seed, place in enumerate(places)]
    results = [nfhil.train("lab64", measure=meter, **options) for meter in meters]
    assert [result.measurements for result in results] == [meter.calls for meter in meters]
    return np.array(
        [meter.gain(result.weights) for meter, result in zip(meters, results, strict=True)]
    ), results


@pytest.mark.system
def test_hierarchical_has_no_bad_tail_and_raises_no_false_alarm():
    found, results = gains(15)
    assert found.min() > 0.85
    assert max(result.measurements for result in results) <= 100
    assert [result.warnings for result in results] == [[]] * len(PLACES)


@pytest.mark.system
@pytest.mark.parametrize(
    ("strategy", "count"),
    [("hierarchical", 268), ("far-hierarchical", 40), ("far-exhaustive", 512), ("two-stage", 24)],
)
def test_the_paper_bench_uses_the_published_overheads(strategy, count):
    meter = Meter(spherical_wave(60, 90, 512, 59.9584916e9))
    result = nfhil.train("paper", strategy=strategy, measure=meter)
    assert meter.calls == result.measurements == count
    assert result.estimate.angle_deg == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize("strategy", ["exhaustive", "exhaustive-inverse"])
def test_a_sweep_has_a_grid_fine_enough_for_most_of_the_gain(strategy):
    assert gains(40, PLACES[:3], strategy=strategy)[0].min() > 0.75


@pytest.mark.system
@pytest.mark.parametrize("strategy", ["hierarchical", "adaptive", "exhaustive", "far-hierarchical"])
@pytest.mark.parametrize("budget", [6, 17, 40])
def test_no_strategy_exceeds_its_budget(strategy, budget):
    assert gains(20, PLACES[:1], strategy=strategy, budget=budget)[1][0].measurements <= budget


def test_a_search_that_the_budget_cuts_short_says_so():
    assert "ran out" in gains(20, PLACES[:1], strategy="exhaustive", budget=10)[1][0].warnings[0]


def test_measure_gets_quantized_unit_norm_weights_and_no_folder_is_made(tmp_path):
    seen = []
    nfhil.train("lab64", measure=lambda weights: seen.append(weights) or 1.0)
    steps = np.angle(seen) / (2 * np.pi) * 64
    assert np.allclose(steps, steps.round(), atol=1e-4)
    assert np.allclose(abs(np.array(seen)), 1 / 8)
    assert not list(tmp_path.iterdir())


def test_two_phase_sweeps_the_angles_and_then_the_rings_at_three_of_them():
    meter = Meter(spherical_wave(10, 22, 512, 59.9584916e9))
    result = nfhil.train("paper", strategy="two-phase", measure=meter)
    assert result.measurements == 512 + 3 * 16
    assert (result.estimate.angle_deg, result.estimate.range_m) == pytest.approx((10, 22.5), abs=0.2)


def test_two_stage_needs_element_switches():
    meter = Meter(spherical_wave(20, 0.9, 16))
    with pytest.raises(nfhil.InputError, match="switched off"):
        nfhil.train(write_bench(), strategy="two-stage", measure=meter)
    result = nfhil.train(write_bench(array={"element_switches": True}), strategy="two-stage", measure=meter)
    assert meter.gain(result.weights) > 0.5


def test_the_example_strategy_runs_by_name_and_by_entry_point(tmp_path, monkeypatch):
    info = tmp_path / "mine-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[nfhil.strategies]\nzoom = zoom_strategy:zoom\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    for name in ("zoom", "zoom_strategy:zoom"):
        assert gains(30, PLACES[:3], strategy=name)[0].min() > 0.9
    assert nfhil.compare("lab64", strategies=["zoom"], trials=4)[0]["gain"] > 0.85


@pytest.mark.parametrize(
    ("strategy", "cause"),
    [
        ("adaptiv", "Did you mean 'adaptive'"),
        ("time-delay", "nfhil compare"),
        ("no_such_module:f", "Cannot load"),
        (lambda task: 3, "not a generator"),
        (lambda task: (yield np.ones(5)), r"shape \(1, 5\)"),
        (lambda task: (yield np.full(64, np.nan)), "not finite"),
    ],
)
def test_a_bad_strategy_is_named(strategy, cause):
    with pytest.raises(nfhil.InputError, match=cause):
        nfhil.train("lab64", strategy=strategy, measure=lambda weights: 1.0)


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (-40.0, nfhil.InputError),
        (1j, nfhil.InputError),
        (None, nfhil.InputError),
        (np.nan, nfhil.DeviceError),
    ],
)
def test_a_reading_that_is_no_power_is_refused(answer, error):
    with pytest.raises(error, match="measure"):
        nfhil.train("lab64", measure=lambda weights: answer)
