"""Positions, patterns and measured manifolds, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import nfhil
from nfhil.bench.load import load_bench
from tests.support import LIGHT, Meter, cli, small_bench, spherical_wave, write_bench

WAVELENGTH = LIGHT / 28e9
ERRORS = np.exp(2j * np.pi * np.random.default_rng(0).random(16)) * np.linspace(0.3, 1, 16)
ANGLES = np.sort(np.random.default_rng(1).uniform(-60, 60, 150)).round(3)


def truth(angle, distance=0.6):
    """Its elements are in reverse order, so the nominal array is no help."""
    return spherical_wave(-angle, distance, 16) * ERRORS


def rows_at(places):
    turns = np.exp(2j * np.pi * np.random.default_rng(2).random(len(places)))
    return np.array([truth(*place) * turn for place, turn in zip(places, turns, strict=True)])


def table_text(places=ANGLES[:, None], names=("angle_deg",)):
    header = [*names, *(f"{part}{n}" for n in range(16) for part in ("re", "im"))]
    numbers = np.column_stack([places, rows_at(places).view(float)])
    return (
        "\n".join([",".join(header), *(",".join(f"{value:.6f}" for value in row) for row in numbers)]) + "\n"
    )


def measured(text=None, name="m.csv", **array):
    if text is not None:
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return write_bench(array={"manifold": name} | array)


def likeness(geometry, row, *place):
    found = geometry.response(nfhil.Position(*place).point)
    return abs(np.vdot(found, row)) ** 2 / np.vdot(found, found).real / np.vdot(row, row).real


def test_rows_are_aligned_and_interpolated():
    geometry = load_bench(measured(table_text())).array.geometry
    assert min(likeness(geometry, truth(angle), angle, 5) for angle in np.linspace(-50, 50, 41)) > 0.98
    aperture = np.sqrt(3 * np.cov(np.arange(16), aweights=abs(ERRORS) ** 2, bias=True))
    assert geometry.resolving_power == pytest.approx([aperture, 0, 0], rel=0.1)


def test_rows_far_apart_serve_if_the_nominal_array_is_near_the_truth():
    angles = np.arange(-60, 61, 20.0)
    responses = [spherical_wave(angle, 0.6, 16) * ERRORS for angle in angles]
    np.savez("m.npz", angle_deg=angles, range_m=0.6, response=responses)
    geometry = load_bench(measured(name="m.npz")).array.geometry
    assert likeness(geometry, spherical_wave(31, 0.6, 16) * ERRORS, 31, 0.6) > 0.999


def test_three_places_are_enough_for_two_coordinates():
    places = np.array([(10, 0.5), (10.5, 0.5), (10, 0.6)])
    geometry = load_bench(measured(table_text(places, ("angle_deg", "range_m")))).array.geometry
    assert likeness(geometry, truth(10.2, 0.53), 10.2, 0.53) > 0.99


def test_a_table_over_ranges_gives_a_range():
    places = np.array(
        [(angle, distance) for angle in range(-50, 51, 2) for distance in (0.08, 0.1, 0.13, 0.2, 0.4)]
    )
    Path("m.csv").write_text(table_text(np.delete(places, 77, 0), ("angle_deg", "range_m")))
    bench = write_bench(array={"manifold": "m.csv"}, region={"range_m": None})
    meter = Meter(truth(21, 0.115), 35)
    result = nfhil.train(bench, strategy="adaptive", budget=22, measure=meter)
    assert (result.estimate.angle_deg, result.estimate.range_m) == pytest.approx((21, 0.115), rel=0.1)
    assert meter.gain(result.weights) > 0.98


@pytest.mark.parametrize("exponent", [0, 1], ids=["as a solver saves it", "as a scan measures it"])
def test_the_field_keeps_the_pattern_and_leaves_out_the_spreading_with_range(exponent):
    angles, ranges = np.array(
        [(angle, distance) for angle in range(-50, 51, 5) for distance in (0.3, 0.5, 1.2)]
    ).T
    amplitudes = np.cos(np.radians(angles)) / ranges**exponent
    waves = np.array([spherical_wave(*place, 16) for place in zip(angles, ranges, strict=True)])
    np.savez("m.npz", angle_deg=angles, range_m=ranges, response=amplitudes[:, None] * waves)
    geometry = load_bench(measured(name="m.npz")).array.geometry
    for angle, distance in [(0, 0.3), (0, 1.2), (2, 0.7), (45, 0.4), (-45, 1.0)]:
        expected = np.cos(np.radians(angle)) / np.cos(np.radians(25))  # against the table's median row
        assert abs(geometry.field(nfhil.Position(angle, distance).point)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("strategy", ["hierarchical", "adaptive", "exhaustive", "far-hierarchical"])
def test_each_strategy_uses_it_and_estimates_no_range(strategy):
    meter = Meter(truth(-33.3))
    result = nfhil.train(measured(table_text()), strategy=strategy, measure=meter)
    assert meter.gain(result.weights) > 0.8
    assert (result.estimate.angle_deg, result.estimate.range_m) == (pytest.approx(-33.3, abs=2), None)
    assert result.warnings == []


@pytest.mark.system
def test_the_run_folder_stands_alone_and_reports():
    done = cli("train", measured(table_text(), elements=None), "--out", "run")
    assert "range not estimated" in done.stdout
    Path("m.csv").unlink()
    assert nfhil.load_run("run").result.loss_db < 0.5
    assert cli("report", "run").exit_code == 0


SAVED_AS = {
    "excel": lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
    "tabs": lambda text: text.replace(",", "\t").upper().encode("utf-16"),
    "padded": lambda text: (
        "Chamber 2\n\n" + text.replace("re1,im1,", "re01,im01,").replace("angle_deg", "Angle (deg)")
    ),
    "gaps": lambda text: text + "3.5" + ",0.1" * 30 + ",,\n4.5" + ",NaN" * 32 + "\n170" + ",1" * 32 + "\n",
    "shuffled": lambda text: "\n".join([text.split("\n")[0], *text.split("\n")[:0:-1]]),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it_reads_the_same(form):
    clean = load_bench(measured(table_text())).array.key
    assert load_bench(measured(SAVED_AS[form](table_text()))).array.key == clean


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_arrays_read_the_same_on_any_scale(name):
    clean = load_bench(measured(table_text())).array.geometry.fingerprint
    np.savez("m.npz", angle_deg=ANGLES, response=1e-9 * rows_at(ANGLES[:, None]))
    savemat("m.mat", {"angle_deg": ANGLES, "H": rows_at(ANGLES[:, None]).T})
    assert load_bench(measured(name=name)).array.geometry.fingerprint == pytest.approx(clean, abs=2e-4)


@pytest.mark.parametrize(
    ("text", "array", "words"),
    [
        (table_text(), {"elements": 32}, "holds 16 elements, and array.elements is 32"),
        (table_text().replace("im7,", "note,"), {}, "'im7'"),
        (table_text().replace("angle_deg", "pan"), {}, "'angle_deg'"),
        (table_text(ANGLES[::25, None]), {}, "finer steps"),
        (table_text(ANGLES[:1, None]), {}, "fewer than two"),
        (table_text(ANGLES[:, None] / 10 + 70), {}, "region.angle_deg lies outside"),
    ],
    ids=range(6),
)
def test_a_bad_table_is_refused(text, array, words):
    with pytest.raises(nfhil.InputError, match=words):
        load_bench(measured(text, **array))


def test_steering_beyond_the_table_is_refused():
    assert "outside what array.manifold holds" in cli("steer", measured(table_text()), "--at=80,1").stderr


def test_the_simulators_truth_may_be_a_manifold_that_the_strategy_lacks():
    Path("m.csv").write_text(table_text())
    result = nfhil.train(write_bench(simulation={"manifold": "m.csv", "link": "direct"}))
    assert result.loss_db > 3
    assert "does not fit" in result.warnings[0]


def test_files_made_for_one_manifold_are_refused_with_another():
    bench = measured(table_text())
    assert cli("design", bench, "--out", "book.npz").exit_code == 0
    nfhil.calibrate(bench, at=(0, 0.6), out="cal.json", measure=Meter(truth(0)))
    assert load_bench(bench, codebook="book.npz").codebook
    Path("m.csv").write_text(table_text().replace("re0,im0", "im0,re0").replace("re9,im9", "im9,re9"))
    with pytest.raises(nfhil.InputError, match="model differs"):
        assert load_bench(bench, codebook="book.npz").codebook
    with pytest.raises(nfhil.InputError, match="another manifold"):
        load_bench(bench, "cal.json")


def test_given_positions_are_searched_in_three_dimensions():
    places = np.random.default_rng(3).uniform(-1, 1, (16, 3)) * [0.03, 0.02, 0.004]
    np.savetxt("e.csv", places, delimiter=",", header="x_m,y_m,z_m", comments="")
    azimuth, elevation = np.radians([25, -12])
    spot = 0.4 * np.array(
        [np.cos(elevation) * np.sin(azimuth), np.sin(elevation), np.cos(elevation) * np.cos(azimuth)]
    )
    paths_m = np.linalg.norm(places - spot, axis=1)
    row = np.exp(-2j * np.pi * paths_m / WAVELENGTH) / paths_m
    bench = write_bench(array={"positions": "e.csv", "elements": None}, region={"elevation_deg": [-20, 20]})
    assert likeness(load_bench(bench).array.geometry, row, 25, 0.4, -12) > 0.9999
    found = nfhil.train(bench, strategy="adaptive", measure=Meter(row)).estimate
    assert (found.angle_deg, found.elevation_deg) == pytest.approx((25, -12), abs=1)


@pytest.mark.parametrize("pattern", [3, "cut.csv"])
def test_an_element_pattern_weakens_the_field_to_the_side(pattern):
    cut = np.arange(-80, 81, 5)
    levels = np.column_stack([cut, 6 + 30 * np.log10(np.cos(np.radians(cut)))])
    np.savetxt("cut.csv", levels, delimiter=",", header="angle_deg,gain_db", comments="")
    geometry = small_bench(array={"element_pattern": pattern}).array.geometry
    assert abs(geometry.field(nfhil.Position(60, 1e4).point)) ** 2 == pytest.approx(1 / 8, rel=0.01)


def test_a_feed_pattern_tapers_the_surface():
    geometry = small_bench(array={"feed_m": [0, 0, 0.05], "feed_pattern": 4}).array.geometry
    cosines = 0.05 / np.hypot(0.05, (np.arange(16) - 7.5) * WAVELENGTH / 2)
    sizes = abs(geometry.response(nfhil.Position(0, 1).point))
    assert sizes / sizes.max() == pytest.approx(cosines**3 / cosines.max() ** 3, rel=0.01)


def test_a_spreadsheets_error_is_not_taken_for_a_comment():
    Path("e.csv").write_text("x_m,y_m\n0,0\n#DIV/0!,0\n0.01,0\n0.015,0\n")
    with pytest.raises(nfhil.InputError, match="line 3, x_m"):
        small_bench(array={"positions": "e.csv", "elements": None})
