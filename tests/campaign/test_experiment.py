import csv
import json

import pytest

import nfhil
from tests.campaign.turntable import Turntable, bench
from tests.support import cli, write_bench


def straight_ahead(task):
    yield task.focus(nfhil.Position(0, 1))


@pytest.mark.system
def test_each_training_finds_its_place_and_set_up_is_measured_once():
    result = nfhil.experiment(
        bench(), angle_deg=-20, range_m=[0.3, 0.6], budget=[24, 32], repeats=2, **Turntable().devices
    )
    assert len(result.results) == 2 * 2 * 2 * 2
    for row in result.results:
        assert abs(row["angle_error_deg"]) < 0.5
        assert row["measurements"] <= row["budget"]
        assert row["power_db"] == pytest.approx(row["focused_db"], abs=0.3)
    assert [event["event"] for event in nfhil.load_run(result.run_dir).events].count("signal") == 1
    assert cli("report", result.run_dir, "--plots", "png").exit_code == 0
    assert {path.stem for path in (result.run_dir / "plots").iterdir()} >= {"distance", "overhead", "errors"}


@pytest.mark.system
def test_it_resumes_only_with_the_users_own_code_named_again():
    lab, strategies = Turntable(fail_at_move=2), ["adaptive", straight_ahead]
    with pytest.raises(KeyboardInterrupt):
        nfhil.experiment(
            bench(), strategies=strategies, angle_deg=[0, 10, 20], range_m=0.5, out="run", **lab.devices
        )
    before = nfhil.load_run("run").rows
    with pytest.raises(nfhil.InputError, match="may not choose"):
        nfhil.experiment(resume="run", **lab.devices)
    results = nfhil.experiment(resume="run", strategies=strategies, **lab.devices).results
    assert [row["power_db"] for row in results[:-2]] == [row["power_db"] for row in before]
    assert results[-1]["angle_error_deg"] is None
    assert cli("report", "run").exit_code == 0


def test_a_strategy_that_cannot_run_is_refused_before_anything_moves():
    lab = Turntable()
    with pytest.raises(nfhil.InputError, match="switched off"):
        nfhil.experiment(bench(), strategies=["two-stage"], angle_deg=0, range_m=0.5, **lab.devices)
    assert lab.log == []


def test_the_command_gives_rows_as_json_and_as_csv():
    direct = write_bench(simulation={"link": "direct"})
    done = cli(
        "experiment",
        direct,
        "--strategies",
        "adaptive",
        "--angle-deg=-9,9",
        "--range-m=0.5",
        "--out",
        "run",
        "--json",
    )
    assert [
        round(row["angle_deg"] + row["angle_error_deg"]) for row in json.loads(done.stdout)["results"]
    ] == [-9, 9]
    cli("export", "run", "--out", "rows.csv")
    with open("rows.csv") as file:
        assert [row["strategy"] for row in csv.DictReader(file)] == ["adaptive"] * 2
