import re
from pathlib import Path

import pytest

import nfhil
from nfhil.report.page import write_report
from tests.store.test_folder import DIRECT, JOURNAL, cut_short
from tests.support import write_bench


def page_of(formats=()):
    return write_report(Path("run"), list(formats))[0].read_text("utf-8")


def sections(page):
    return re.findall(r'<section id="([^"]+)"', page)


@pytest.mark.system
def test_the_outcome_comes_first_and_the_page_needs_no_other_file():
    bench = write_bench(simulation=DIRECT | {"snr_db": 25, "dead_elements": [2]})
    nfhil.calibrate(bench, at=(0, 1), out="cal.json")
    result = nfhil.train(bench, calibration="cal.json", out="run")
    page = page_of(["svg"])
    assert page.index(f"{result.estimate.angle_deg:.2f} deg") < page.index("<section")
    assert sections(page) == [
        "pattern",
        "layers",
        "progress",
        "phases",
        "calibration",
        "wiring",
        "states",
        "time",
        "warnings",
        "set-up",
    ]
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "Azimuth (degrees)" in Path("run/plots/pattern.svg").read_text("utf-8")


@pytest.mark.system
@pytest.mark.parametrize(("readings", "plotted"), [(0, False), (5, True)])
def test_a_run_cut_short_has_a_page_in_which_text_stays_text(readings, plotted):
    nfhil.train(write_bench(simulation=DIRECT), out="run")
    cut_short(readings)
    JOURNAL.write_text(JOURNAL.read_text().replace("layer 1", "$x^$"))
    Path("run/run.json").write_text(Path("run/run.json").read_text().replace('"hierarchical"', '"<script>"'))
    page = page_of()
    assert "no result yet" in page
    assert ("pattern" in sections(page)) is plotted
    assert "<script>" not in page
    assert "&lt;script&gt;" in page


@pytest.mark.system
def test_a_surface_is_drawn_in_azimuth_and_elevation():
    array, region = {"elements": [4, 4], "feed_m": [0, 0, 0.1]}, {"elevation_deg": [-20, 20]}
    nfhil.train(write_bench(array=array, region=region, simulation=DIRECT), strategy="adaptive", out="run")
    assert "layers" not in sections(page_of(["svg", "pdf"]))
    assert "Elevation (degrees)" in Path("run/plots/pattern.svg").read_text("utf-8")
    assert Path("run/plots/phases.pdf").read_bytes().startswith(b"%PDF")
