"""A designed beam in a file, on the board, in a scan and in a notebook."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure

import nfhil
from tests.fake_lab.jobs import job_in_lab
from tests.fake_lab.lab import Lab
from tests.support import DATA, ROOT, Meter, cli, require, spherical_wave, write_bench

DIRECT = {"link": "direct"}
TARGETS = {"cover": [(10, 0.5), nfhil.Sector((-40, -25), (0.4, np.inf))], "avoid": [(30, 0.5)]}


def test_a_dict_is_a_bench_and_is_left_as_it_was():
    tables = {
        "array": {"elements": np.int64(16), "frequency_hz": 28e9, "phase_bits": 6, "feed_m": None},
        "region": {"angle_deg": (-50, 50), "range_m": np.array([0.2, 1.0])},
    }
    before = repr(copy.deepcopy(tables))
    by_dict, by_file = (
        nfhil.train(bench, measure=Meter(spherical_wave(10, 0.5, 16)), out=out)
        for bench, out in ((tables, "a"), (write_bench(), "b"))
    )
    assert (by_dict.codes.tolist(), repr(tables)) == (by_file.codes.tolist(), before)
    assert nfhil.load_run("a").result.codes.tolist() == by_dict.codes.tolist()
    with pytest.raises(nfhil.InputError, match=r"Unknown key 'array\.element'"):
        nfhil.train({"array": {"element": 16}})
    with pytest.raises(nfhil.InputError, match="is no bench"):
        nfhil.train(16)


@pytest.mark.system
@pytest.mark.parametrize("name", ["beam.npz", "beam.mat", "beam.json"])
@pytest.mark.parametrize("chains", [1, 3])
def test_a_saved_beam_comes_back_whole(name, chains):
    bench = write_bench(array={"rf_chains": chains})
    beam = nfhil.design(bench, **TARGETS, sidelobe_db=-40)
    beam.save(name)
    loaded = nfhil.load_beam(name, bench)
    for key in ("weights", "codes", "digital", "ideal_weights"):
        assert np.array_equal(getattr(loaded, key), getattr(beam, key))
    assert (loaded.targets, loaded.warnings, repr(loaded)) == (beam.targets, beam.warnings, repr(beam))
    assert loaded.warning_codes


@pytest.mark.parametrize("name", ["beam.npz", "beam.json"])
def test_the_stored_format_still_opens(name):
    beam = nfhil.load_beam(DATA / "format-3" / name, "lab64")
    on_board = np.exp(-2j * np.pi * beam.codes / 64)
    assert abs(spherical_wave(10, 2) @ on_board) > 300 * abs(spherical_wave(13, 2) @ on_board)
    assert [target["name"] for target in beam.targets] == ["(10 deg, 2 m)", "(13 deg, 2 m)"]


def test_a_codeword_with_only_its_arrays_is_a_beam():
    np.savez("old.npz", codes=np.full((1, 16), 16, np.uint16), digital=[1 + 0j], weights=np.full(16, -0.25j))
    done = cli("steer", write_bench(simulation=DIRECT), "--beam", "old.npz", "--json")
    assert json.loads(done.stdout)["codes"] == [16] * 16


def test_a_beam_for_another_array_or_a_damaged_one_is_refused():
    nfhil.design(write_bench(), **TARGETS).save("beam.json")
    for array, words in (
        ({"frequency_hz": 27e9}, "frequency_hz differs"),
        ({"phase_bits": 7}, "other weights"),
    ):
        assert words in cli("steer", write_bench(array=array), "--beam", "beam.json").stderr
    content = json.loads(Path("beam.json").read_text())
    for change, words in (
        ({"version": 2}, "Upgrade"),
        ({"codes": [[-1] * 16]}, "damaged"),
        ({"weights": []}, "damaged"),
    ):
        Path("bad.json").write_text(json.dumps(content | change))
        with pytest.raises(nfhil.InputError, match=words):
            nfhil.load_beam("bad.json")
    cli("design", write_bench(), "--out", "book.npz")
    assert "no single beam" in cli("steer", write_bench(), "--beam", "book.npz").stderr


@pytest.mark.system
def test_the_command_designs_what_python_does_and_steers_to_it():
    bench = write_bench(simulation=DIRECT)
    targets = ["--cover=10,0.5", "--cover=-40:-25,0.4:inf", "--avoid=x=0.25,z=0.4:0.45", "--levels-db=0,-3"]
    printed = json.loads(cli("design", bench, *targets, "--out", "beam.mat", "--json").stdout)
    beam = nfhil.design(bench, cover=TARGETS["cover"], avoid=nfhil.Box(0.25, (0.4, 0.45)), levels_db=[0, -3])
    assert printed["targets"] == beam.targets
    assert scipy.io.loadmat("beam.mat")["codes"].tolist() == [beam.codes.tolist()]
    assert (
        json.loads(cli("steer", bench, "--beam", "beam.mat", "--json").stdout)["codes"] == beam.codes.tolist()
    )
    cli("design", bench, *targets, "--out", "beam.txt")
    assert Path("beam.txt").read_text().strip() == "SET " + ",".join(map(str, beam.codes))
    assert "needs something to cover" in cli("design", bench, "--avoid=0,1", "--out", "b.npz").stderr
    assert "either --at or --beam" in cli("steer", bench).stderr


def test_gain_codes_reach_the_board_from_a_beam_from_weights_and_from_steer():
    class Board:
        def set_gains(self, codes):
            self.gains = list(codes)

        def set_codes(self, codes):
            pass

        def read_power(self):
            return 1.0

    board, bench = Board(), write_bench(array={"gain_steps_db": [-12, -6, 0]}, simulation=DIRECT)
    beam = nfhil.design(bench, cover=(10, 0.5), sidelobe_db=-22)
    with nfhil.open_bench(bench, board=board, meter=board) as session:
        session.set_beam(beam)
        assert board.gains == beam.gain_codes.tolist() != [2] * 16
        session.set_beam([1, 2, 4, 4] * 4)
        assert board.gains == [0, 1, 2, 2] * 4
    beam.save("beam.json")
    assert (
        json.loads(cli("steer", bench, "--beam", "beam.json", "--json").stdout)["gain_codes"]
        == beam.gain_codes.tolist()
    )
    for name in ("beam.csv", "beam.txt"):
        cli("design", bench, "--cover=10,0.5", "--sidelobe-db=-22", "--out", name)
        assert ",".join(map(str, beam.gain_codes)) in Path(name).read_text()
    nfhil.train(bench, out="run")
    run = nfhil.load_run("run")
    assert run.result.gain_codes.tolist() == run.gain_codes[0].tolist() == [2] * 16


def test_a_scan_measures_the_designed_null_and_reports_it(monkeypatch):
    lab = Lab(monkeypatch, board="user's object with a channel map")
    nfhil.design(lab.bench, cover=(22, 0.5), avoid=(33, 0.5)).save("beam.npz")
    scan = nfhil.scan(
        lab.bench, beam="beam.npz", angle_deg=[11, 22, 33], positioner=lab.positioner, **lab.devices
    )
    side, focus, null = scan.points
    assert (side["gain_db"], focus["gain_db"]) == pytest.approx(
        (side["designed_db"], focus["designed_db"]), abs=0.5
    )
    assert (side["gain_db"] > -20, null["gain_db"] < -35, null["designed_db"] < -40) == (True, True, True)
    run = nfhil.load_run(scan.run_dir)
    assert "designed" in run.write_report().read_text()
    for shown in (scan, run):
        measured, designed = shown.plot(Figure().subplots()).lines
        assert (measured.get_ydata()[2], designed.get_ydata()[2]) == (null["gain_db"], null["designed_db"])


@pytest.mark.parametrize("out", [None, "run"])
def test_the_plot_of_a_result_is_brightest_on_the_receivers_line(out):
    result = nfhil.train(write_bench(), measure=Meter(spherical_wave(-30, 0.5, 16)), out=out)
    (image,) = result.plot(Figure().subplots()).images
    levels, (left, right, _, top) = image.get_array(), image.get_extent()
    row = len(levels) // 2
    x = left + (levels[row].argmax() + 0.5) / levels.shape[1] * (right - left)
    assert np.degrees(np.arctan2(x, top / 2)) == pytest.approx(-30, abs=1)


def test_an_experiment_is_plotted_by_place_and_a_track_in_the_room(monkeypatch):
    experiment = job_in_lab(monkeypatch, "experiment").start()
    (marks,) = experiment.plot(Figure().subplots()).lines
    assert marks.get_xydata().tolist() == [[row["angle_deg"], row["power_db"]] for row in experiment.results]
    shutil.rmtree("run")
    x, z = (
        job_in_lab(monkeypatch, "tracking").start(seconds=0.3).plot(Figure().subplots()).lines[0].get_data()
    )
    assert np.degrees(np.arctan2(x[-1], z[-1])) == pytest.approx(23, abs=2)


@pytest.mark.system
def test_a_notebook_gets_a_summary_with_the_warnings_and_a_plot():
    beam = nfhil.design(write_bench(), cover=(10, 0.5), avoid=(10, 0.5))
    nfhil.train(write_bench(), measure=Meter(spherical_wave(-30, 0.5, 16)), out="a&b")
    pages = beam._repr_html_(), nfhil.load_run("a&b")._repr_html_()
    assert all("image/png" in page for page in pages)
    assert ("reaches only 0.0 dB" in pages[0], "a&amp;b, done" in pages[1]) == (True, True)
    beam.save("beam.npz")
    assert "image/png" not in nfhil.load_beam("beam.npz")._repr_html_()


@pytest.mark.system
def test_the_shipped_notebook_runs():
    try:
        import nbclient
        import nbformat
    except ImportError:
        require(False, "nbclient")
    notebook = nbformat.read(ROOT / "examples" / "near_field.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, startup_timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in json.dumps(output) for output in outputs) == 6
    assert "its readings support" in json.dumps(outputs[-1])
