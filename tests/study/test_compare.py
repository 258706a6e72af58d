import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import exp1

import nfhil
from nfhil.bench.load import load_bench
from nfhil.model.geometry import Position
from nfhil.sim.lab import seeded_channel
from nfhil.study.paper import cell_beams, convergence
from nfhil.study.settings import study_of
from nfhil.study.time_delay import rainbow_for, read_pilots
from tests.support import cli, write_bench


def test_the_perfect_beam_has_the_rate_of_rayleigh_fading():
    (row,) = nfhil.compare("paper", strategies=["perfect"], trials=1500, jobs=1)
    assert row["rate"] == pytest.approx(
        np.exp(1 / 512) * exp1(1 / 512) / np.log(2), abs=1.5 * row["rate_ci95"]
    )
    assert row["rate_ci95"] == pytest.approx(1.96 * 1.8 / np.sqrt(1500), rel=0.1)
    assert row["gain"] == pytest.approx(1)


@pytest.mark.system
def test_the_paper_schemes_rank_as_the_reference_does():
    rows = nfhil.compare(
        "paper", strategies=["exhaustive", "hierarchical", "far-exhaustive"], trials=40, jobs=1
    )
    assert [row["measurements"] for row in rows] == [8192, 268, 512]
    exhaustive, hierarchical, far = gains = [row["gain"] for row in rows]
    assert exhaustive > hierarchical > far
    assert gains == pytest.approx([0.75, 0.57, 0.40], abs=0.12)


@pytest.mark.system
def test_results_do_not_depend_on_the_workers_or_on_the_other_strategies():
    options = {"trials": 30, "snr_db": [10], "budget": 8}
    both = nfhil.compare(write_bench(), strategies=["hierarchical", "adaptive"], jobs=2, **options)
    assert nfhil.compare("bench.toml", strategies=["adaptive"], jobs=1, **options) == both[1:]


def test_two_strategies_of_one_name_are_kept_apart():
    def repeating(count):
        def repeat(task):
            yield np.ones((count, 16))

        return repeat

    rows = nfhil.compare(write_bench(), strategies=[repeating(2), repeating(3)], trials=2)
    assert [(row["strategy"].split(".")[-1], row["measurements"]) for row in rows] == [
        ("repeat", 2),
        ("repeat#2", 3),
    ]


def test_the_bound_on_the_angle_is_the_closed_form_for_two_beams():
    def flanks(task):
        for _ in range(10):
            yield [task.focus(Position(angle, 50)) for angle in (-4, 4)]
        return Position(4, 50)

    bench = write_bench(region={"range_m": [50, 50]}, simulation={"at": [0, 50], "snr_db": 30})
    (row,) = nfhil.compare(bench, strategies=[flanks], trials=2)
    off = np.sin(np.radians(4)) + np.array([-1e-5, 1e-5])
    slope = np.diff(np.sin(8 * np.pi * off) / np.sin(np.pi * off / 2) / 4)[0] / 2e-5
    assert row["angle_crb_deg"] == pytest.approx(np.degrees(np.sqrt(1e-3 / 2 / 20) / abs(slope)), rel=0.03)
    assert row["angle_rmse_deg"] == pytest.approx(4)


@pytest.mark.system
def test_adaptive_comes_near_the_bound_and_a_far_field_search_has_no_range():
    ours, far = nfhil.compare("lab64", strategies=["adaptive", "far-exhaustive"], trials=12, jobs=1)
    assert 0.5 < ours["angle_rmse_deg"] / ours["angle_crb_deg"] < 2
    assert 0.4 < ours["range_rmse_m"] / ours["range_crb_m"] < 2.5
    assert far["range_rmse_m"] is None


def test_a_strategy_gets_no_truth_and_noise_on_every_repeat():
    seen = []

    def repeat(task):
        assert set(vars(task)) == {
            "array",
            "region",
            "rng",
            "budget",
            "noise_power",
            "settings",
            "codebook",
            "is_coherent",
            "evidence",
        }
        seen.extend((yield np.ones((5, 16))))

    assert nfhil.compare(write_bench(), strategies=[repeat], trials=2)[0]["measurements"] == 5
    assert len(set(seen)) == 10


@pytest.mark.system
@pytest.mark.parametrize(("key", "values"), [("snr_db", [-15, 10]), ("budget", [4, 40]), ("bits", [1, 4])])
def test_a_sweep_changes_what_it_names(key, values):
    worse, better = nfhil.compare(
        write_bench(), strategies=["hierarchical"], trials=10, jobs=1, **{key: values}
    )
    assert [worse[key], better[key]] == values
    assert worse["gain"] < better["gain"] - 0.1


def test_distance_hurts_only_near_the_array_and_chains_help_one_bit():
    near, far = nfhil.compare(
        write_bench(), strategies=["far-exhaustive"], trials=20, distance_m=[0.08, 5], jobs=1
    )
    assert near["gain"] < 0.6 < 0.85 < far["gain"]
    one, four = nfhil.compare(
        "bench.toml", strategies=["exhaustive"], trials=10, bits=1, rf_chains=[1, 4], jobs=1
    )
    assert one["gain"] < 0.6 < 0.75 < four["gain"]


@pytest.mark.parametrize(("bandwidth_hz", "span_s"), [(100e6, 5.1e-6), (500e6, 1.0e-6)])
def test_the_rainbow_finds_a_user_and_costs_delay(bandwidth_hz, span_s):
    bench = load_bench("paper").changed(simulation={"snr_db": 60})
    rainbow = rainbow_for(bench, study_of(), bandwidth_hz, None)
    channel = seeded_channel(bench, 0, Position(-37, 30))
    found = Position.at(rainbow.locate(read_pilots(rainbow, channel, False, np.random.default_rng(0))))
    assert (found.angle_deg, found.range_m) == (pytest.approx(-37, abs=0.15), pytest.approx(30, rel=0.15))
    assert (rainbow.pilots, np.ptp(rainbow.delays_s[0])) == (16, pytest.approx(span_s, rel=0.04))
    assert np.ptp(rainbow_for(bench, study_of(delay_limit_s=2e-7), bandwidth_hz, None).delays_s[0]) <= 2e-7


def test_the_convergence_figure_falls():
    bench = load_bench("paper")
    errors = convergence(bench, cell_beams(bench)[0], 0)
    assert np.diff(errors).max() < 1e-4
    assert errors[:, 0].min() > 0.9
    assert 0 < errors[:, -1].max() < 0.4


def test_the_command_writes_json_csv_and_plots():
    arguments = ["--strategies", "hierarchical,time-delay", "--snr-db", "-5,5", "--trials", 3, "--jobs", 1]
    results = json.loads(cli("compare", write_bench(), *arguments, "--out", "study", "--json").stdout)[
        "results"
    ]
    assert [(row["strategy"], row["snr_db"]) for row in results[:3]] == [
        ("hierarchical", -5),
        ("hierarchical", 5),
        ("time-delay", -5),
    ]
    rows = csv.DictReader(Path("study/results.csv").read_text().splitlines())
    assert [float(row["rate"]) for row in rows] == [row["rate"] for row in results]
    assert Path("study/by-snr.png").read_bytes().startswith(b"\x89PNG")
