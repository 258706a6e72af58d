"""Searches among stored beams, on a line array in closed form."""

import json
from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.watch.state import RunView
from tests.support import cli

AIMS_DEG = np.linspace(-60, 60, 241)
BENCH = {"array": {"beams": "beams.csv", "frequency_hz": 60e9}}
VIRTUAL = BENCH | {"simulation": {"link": "direct", "snr_db": 20}}


class Kit:
    """Its beams are numbered from 100, and its elements have errors that their maker did not know of."""

    def __init__(self, aims_deg=AIMS_DEG, elements=16):
        self.aims_deg, self._phases = aims_deg, np.pi * np.arange(elements)
        self._errors = np.exp(1j * np.random.default_rng(0).normal(0, 0.3, elements)) / elements

    def fields(self, angle_deg):
        sines = np.sin(np.radians(angle_deg)) - np.sin(np.radians(self.aims_deg))
        return np.exp(1j * np.outer(sines, self._phases)) @ self._errors

    def write_list(self):
        rows = [f"{number},{aim}" for number, aim in enumerate(self.aims_deg, 100)]
        Path("beams.csv").write_text("\n".join(["beam,angle_deg", *rows]))
        return self

    def write_table(self, order=slice(None)):
        header = ",".join(["angle_deg", *(f"beam{100 + row}_db" for row in range(len(self.aims_deg)))])
        rows = [[angle, *20 * np.log10(abs(self.fields(angle)[order]))] for angle in range(-60, 61, 2)]
        np.savetxt("beams.csv", rows, "%.2f", ",", header=header, comments="")
        return self

    def train(self, fields, silent=(), **options):
        """The result, and its share of the best beam's power. The `silent` readings hear only noise."""
        rng, count = np.random.default_rng(0), iter(range(10_000))

        def measure(beam):
            return (
                abs(fields[beam - 100] * (next(count) not in silent) + rng.normal(0, 0.01, 2) @ [1, 1j]) ** 2
            )

        result = nfhil.train(BENCH, measure=measure, **options)
        return result, abs(fields[result.beam - 100]) ** 2 / abs(fields).max() ** 2


@pytest.mark.parametrize("angle_deg", [-47.3, -12.9, 0.7, 33.1])
@pytest.mark.parametrize(
    ("write", "strategy", "most"),
    [
        (Kit.write_list, "exhaustive", 250),
        (Kit.write_list, "hierarchical", 60),
        (Kit.write_table, "adaptive", 24),
    ],
)
def test_it_finds_the_best_beam_and_the_angle(write, strategy, most, angle_deg):
    kit = write(Kit())
    result, gain = kit.train(kit.fields(angle_deg), strategy=strategy)
    assert (gain > 0.95, result.warnings, result.estimate.range_m) == (True, [], None)
    assert result.measurements <= most
    assert result.estimate.angle_deg == pytest.approx(angle_deg, abs=1.5)


def test_beams_that_do_not_overlap_are_all_read():
    kit = Kit(np.degrees(np.arcsin(np.arange(-27, 28, 2) / 32)), elements=32).write_list()
    for number, aim_deg in enumerate(kit.aims_deg, 100):
        assert kit.train(kit.fields(aim_deg))[0].beam == number


def test_a_wide_beam_that_is_listed_at_zero_hides_no_narrow_one():
    kit = Kit(np.append(0, np.linspace(-45, 45, 63))).write_list()
    fields = np.append(0.25, kit.fields(0)[1:])
    result, gain = kit.train(fields)
    assert (gain > 0.97, result.warnings) == (True, [])


def test_a_dropout_anywhere_costs_nothing_or_is_told():
    kit = Kit(np.linspace(-45, 45, 31)).write_list()
    for first in range(0, 24, 2):
        result, gain = kit.train(kit.fields(21), silent=range(first, first + 4))
        assert gain > 0.8 or result.warnings, first


@pytest.mark.parametrize("write", [Kit.write_list, Kit.write_table])
@pytest.mark.parametrize("angle_deg", [66, 75, -88])
def test_a_receiver_that_no_beam_points_at_is_told(write, angle_deg):
    kit = write(Kit())
    assert kit.train(kit.fields(angle_deg), strategy="adaptive")[0].warnings


@pytest.mark.parametrize("write", [Kit.write_list, Kit.write_table])
def test_noise_alone_is_told(write):
    assert write(Kit()).train(np.full(len(AIMS_DEG), 1e-9), strategy="adaptive")[0].warnings


def test_a_reflection_as_strong_as_the_direct_path_is_told():
    kit = Kit().write_list()
    result, gain = kit.train(kit.fields(-30) + 0.8 * kit.fields(25))
    assert (gain > 0.9, result.warning_codes) == (True, ["second-lobe"])


def test_a_table_of_other_beams_gives_no_position_and_with_no_budget_still_the_best_beam():
    kit = Kit().write_table(order=np.random.default_rng(0).permutation(len(AIMS_DEG)))
    result, gain = kit.train(kit.fields(14), strategy="adaptive")
    assert (gain > 0.9, result.estimate, result.warning_codes) == (True, None, ["table-misfit"])
    assert kit.train(kit.fields(14), strategy="adaptive", budget=32)[0].warnings


def test_a_list_in_angle_and_elevation_is_searched_in_both():
    aims = [(angle, elevation) for angle in range(-40, 41, 2) for elevation in range(-20, 21, 2)]
    rows = [f"{number},{angle},{elevation}" for number, (angle, elevation) in enumerate(aims)]
    Path("beams.csv").write_text("\n".join(["beam,angle_deg,elevation_deg", *rows]))
    result = nfhil.train(
        BENCH, measure=lambda beam: np.sinc(np.subtract(aims[beam], (22, -8)) / 14).prod() ** 2
    )
    assert (aims[result.beam], result.measurements < len(aims) / 5) == ((22, -8), True)


def test_tracking_comes_back_from_a_blockage():
    Kit(np.linspace(-45, 45, 31)).write_list()
    walk = {"speed_m_s": 0.3, "still_s": 1.0, "blockage": {"on_s": 0.5, "period_s": 4.0}}
    result = nfhil.track(VIRTUAL | {"simulation": VIRTUAL["simulation"] | walk}, seconds=6.5)
    errors = [row["angle_deg"] - row["true_angle_deg"] for row in result.path if row["state"] == "locked"]
    assert ([outage["kind"] for outage in result.outages], result.warnings) == (["blocked"], [])
    assert np.quantile(np.abs(errors), 0.95) < 2


@pytest.mark.system
def test_a_scanned_table_serves_a_training_and_both_have_a_report_and_a_live_page():
    Kit(np.linspace(-20, 20, 11)).write_list()
    nfhil.scan(VIRTUAL, manifold="table.csv", angle_deg="-20:20:2", range_m=5, out="scan")
    measured = VIRTUAL | {"array": BENCH["array"] | {"beams": "table.csv"}}
    result = nfhil.train(measured, strategy="adaptive", out="run")
    assert result.loss_db < 0.3
    assert result.estimate.angle_deg == pytest.approx(result.truth.angle_deg, abs=0.7)
    Path("table.csv").unlink()
    run = nfhil.load_run("run")
    run.export("run.npz")
    assert np.load("run.npz")["codes"][:, 0].tolist() == (100 + abs(run.weights).argmax(axis=1)).tolist()
    assert json.loads(Path("run/result.json").read_text())["beam"] == run.result.beam == result.beam
    assert RunView(Path("run")).state(None)["stored"] == {"beam": result.beam, "span": [100, 110]}
    assert "The stored beams" in run.write_report().read_text()
    assert "Each stored beam" in nfhil.load_run("scan").write_report().read_text()


def test_a_script_selects_by_number():
    Kit(np.linspace(-20, 20, 11)).write_list()
    with nfhil.open_bench(VIRTUAL, at=(8, 5)) as session:
        assert session.sweep(np.eye(11)).argmax() == 7
        session.select_beam(107)
        on_target = session.read_power()
        session.select_beam(101)
        assert on_target > 10 * session.read_power()
        with pytest.raises(nfhil.InputError, match=r"no beam 7\. It holds 11, numbered from 100 to 110"):
            session.select_beam(7)
        with pytest.raises(nfhil.InputError, match="cannot form weights"):
            session.set_beam(np.ones(11))


@pytest.mark.parametrize(
    "command",
    [
        "calibrate kit.toml --at=0,5 --out cal.json",
        "design kit.toml --out book.npz",
        "design kit.toml --cover=0,5 --out beam.npz",
        "scan kit.toml --layer 1",
        "train kit.toml --strategy two-stage",
        "train kit.toml --calibration cal.json",
        "train kit.toml --codebook book.npz",
        "compare kit.toml --strategies adaptive --bits 2",
    ],
)
def test_what_needs_phases_is_refused_before_a_run_begins(command):
    Kit().write_list()
    Path("kit.toml").write_text('[array]\nbeams = "beams.csv"\nfrequency_hz = 60e9\n')
    done = cli(*command.split())
    assert (done.exit_code, "only recalls stored" in done.stderr, Path("runs").exists()) == (2, True, False)
