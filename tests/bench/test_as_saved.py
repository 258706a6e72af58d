"""Patterns, manifolds and positions as field solvers, instruments and spreadsheets save them."""

import codecs
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import nfhil
from tests.support import DATA, LIGHT, small_bench, spherical_wave

SAVED = DATA / "as-saved"
ANGLES = np.array([30, 45, 60])
PLANAR = {"elements": [4, 4]}


def cosine_db(angle_deg, exponent=3):
    return 10 * np.log10(np.maximum(np.cos(np.radians(angle_deg)), 1e-3) ** exponent)


def levels_db(path, **array):
    bench = small_bench(array={"element_pattern": str(path)} | array, region={"elevation_deg": [0, 0]})
    return 20 * np.log10(bench.array.geometry.element_pattern.amplitude(np.cos(np.radians(ANGLES))))


def table(header, rows, name="table.csv"):
    lines = [header, *(",".join(f"{value:.7g}" for value in row) for row in rows)]
    Path(name).write_text("\n".join(lines) + "\n")
    return Path(name)


def msi(vertical_exponent=3):
    lines = ["NAME patch", "FREQUENCY 28000", "GAIN 6 dBi"]
    for name, exponent in (("HORIZONTAL", 3), ("VERTICAL", vertical_exponent)):
        lines += [f"{name} 360", *(f"{angle} {-cosine_db(angle, exponent) + 0:.2f}" for angle in range(360))]
    Path("patch.msi").write_text("\n".join(lines) + "\n")
    return Path("patch.msi")


def resaved(path, separator):
    """With a byte-order mark, CR LF and a title, and with decimal commas beside semicolons."""
    lines = path.read_text().splitlines()
    for number, line in enumerate(lines):
        if line[0] in "-0123456789 " and "--" not in line:
            line = separator.join(line.replace(",", " ").split())
            lines[number] = line.replace(".", ",") if separator == ";" else line
        elif path.suffix == ".txt":
            lines[number] = line.strip().replace("]", "]" + separator)
        else:
            lines[number] = line.replace(" " if path.suffix == ".msi" else ",", separator)
    copy = Path("again" + path.suffix)
    copy.write_bytes(codecs.BOM_UTF8 + "\r\n".join(["Patch, Theta [deg] cut", "", *lines]).encode())
    return copy


@pytest.mark.parametrize("separator", [None, ",", ";", "\t", " "])
@pytest.mark.parametrize(
    "name",
    [
        "pattern-plain.csv",
        "hfss-cut.csv",
        "hfss-two-frequencies.csv",
        "hfss-long.csv",
        "cst-farfield.txt",
        "msi",
    ],
)
def test_each_layout_gives_the_same_pattern(name, separator):
    path = msi() if name == "msi" else SAVED / name
    assert levels_db(resaved(path, separator) if separator else path) == pytest.approx(
        cosine_db(ANGLES), abs=0.02
    )


@pytest.mark.parametrize("name", ["hfss-two-frequencies.csv", "hfss-long.csv"])
def test_the_benchs_frequency_is_taken(name):
    for frequency_hz, exponent in ((24e9, 1), (26e9, 2)):
        found = levels_db(SAVED / name, frequency_hz=frequency_hz)
        assert found == pytest.approx(cosine_db(ANGLES, exponent), abs=0.02)
    with pytest.raises(nfhil.InputError, match=r"at 24 GHz, 28 GHz, and array\.frequency_hz is 60 GHz"):
        levels_db(SAVED / name, frequency_hz=60e9)


def test_a_peak_at_90_degrees_is_asked_about():
    path = SAVED / "pattern-boresight-90.csv"
    with pytest.raises(nfhil.InputError, match=r"(?s)Which way.*element_boresight_deg = 90"):
        levels_db(path)
    assert levels_db(path, element_boresight_deg=90) == pytest.approx(cosine_db(ANGLES), abs=0.02)
    with pytest.raises(nfhil.InputError, match="feed_boresight_deg = 90"):
        small_bench(array={"feed_m": [0, 0, 0.3], "feed_pattern": str(path)})


def test_a_line_takes_the_azimuth_cut_and_a_plane_the_mean_of_the_cuts():
    assert levels_db(msi(5)) == pytest.approx(cosine_db(ANGLES, 3), abs=0.02)
    assert levels_db(msi(5), **PLANAR) == pytest.approx(cosine_db(ANGLES, 4), abs=0.02)


def test_a_whole_sphere_of_an_antenna_that_faces_along_y():
    theta, phi = (each.ravel() for each in np.meshgrid(np.arange(0, 181, 5), np.arange(0, 360, 5)))
    gain = 10 ** ((cosine_db(phi - 90, 3) + cosine_db(theta - 90, 5)) / 10)
    path = table(
        '"Phi [deg]","Theta [deg]","GainTheta []","GainTotal []"',
        zip(phi, theta, 0 * gain, gain, strict=True),
    )
    assert levels_db(path, element_boresight_deg=90) == pytest.approx(cosine_db(ANGLES, 3), abs=0.02)
    assert levels_db(path, element_boresight_deg=90, **PLANAR) == pytest.approx(
        cosine_db(ANGLES, 4), abs=0.02
    )


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("Theta [deg],dB(GainTotal) [] - w='1mm',dB(GainTotal) [] - w='2mm'", "design variable"),
        ("Theta [deg],dB(GainTheta) [],dB(GainPhi) []", "total gain"),
        ("angle_deg,gain,phase_deg", "whether its column 'gain' is in decibels"),
    ],
)
def test_a_pattern_that_could_mean_two_things_is_refused(header, words):
    with pytest.raises(nfhil.InputError, match=words):
        levels_db(table(header, [(0, 6, 6), (45, 2, 4), (90, 0, 1)]))


# Four elements of unequal gain, seen from an arc at 0.4 m.
ARC = np.arange(-50.0, 51, 5)
WAVES = np.array([spherical_wave(angle, 0.4, 4) * [1, 0.5j, -0.8, 0.3] for angle in ARC]) / 20
X, Z = 0.4 * np.sin(np.radians(ARC)), 0.4 * np.cos(np.radians(ARC))
POLAR = np.stack([20 * np.log10(abs(WAVES)), np.angle(WAVES, deg=True)], axis=2).reshape(len(ARC), -1)


def require_waves(path):
    geometry = small_bench(array={"elements": None, "manifold": str(path)}).array.geometry
    found = geometry.field(nfhil.Position(22, 0.4).point)
    wanted = spherical_wave(22, 0.4, 4) * [1, 0.5j, -0.8, 0.3]
    assert found / found[0] == pytest.approx(wanted / wanted[0], abs=0.01)


@pytest.mark.parametrize(
    "names", ["mag{}_db,phase{}_deg", "S21 {} (dB),S21 {} (°)", "dB_{},deg_{}", "Amp {},Phase {}"]
)
@pytest.mark.parametrize(
    ("place", "values"),
    [("angle_deg", [ARC]), ("x,y,z", [X, 0 * X, Z]), ("X [mm],Z [mm]", np.round([1000 * X, 1000 * Z], 1))],
)
def test_a_manifold_in_decibels_and_degrees_at_angles_or_coordinates(names, place, values):
    header = ",".join([place, *(names.format(element, element) for element in range(1, 5))])
    path = table(header, np.column_stack([*values, POLAR]))
    require_waves(path)
    require_waves(resaved(path, ";"))


def test_a_manifold_of_two_matrices():
    savemat("m.mat", {"x_m": X, "z_m": Z, "mag_dB": POLAR[:, ::2].T, "phase_deg": POLAR[:, 1::2].T})
    require_waves("m.mat")


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("x,z,mag0_db,phase0_deg", "in which unit"),
        ("x_m,y_m,mag0_db,phase0_deg", "Give z_m"),
        ("x_mm,z_mm,mag0,phase0_deg", "whether 'mag0' is in decibels"),
        ("x_mm,z_mm,mag0_db,phase0", "the unit of 'phase0'"),
    ],
)
def test_a_manifold_that_could_mean_two_things_is_refused(header, words):
    with pytest.raises(nfhil.InputError, match=words):
        require_waves(table(header, [(-50, 400, 1, 0), (50, 400, 1, 2)]))


PLACES = np.array([[-1.6, 0.1, 0], [-0.5, 0, 0], [0.4, -0.1, 0], [1.5, 0, 0]]) * LIGHT / 28e9 / 2


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("p.npy", lambda name: np.save(name, PLACES)),
        ("p.npy", lambda name: np.save(name, 1000 * PLACES.T[:2])),
        ("p.npz", lambda name: np.savez(name, x_cm=100 * PLACES[:, 0], y_cm=100 * PLACES[:, 1])),
        ("p.mat", lambda name: savemat(name, {"positions_mm": 1000 * PLACES.T, "fc": 28e9})),
        ("p.csv", lambda name: table("x (mm),y (mm),z (mm)", 1000 * PLACES, name)),
        ("p.csv", lambda name: table("X,Y,Z\nmm,mm,mm", 1000 * PLACES, name)),
        ("again.csv", lambda _: resaved(table("x,y,z", 1000 * PLACES), "\t")),
    ],
)
def test_positions_in_each_form(name, save):
    save(name)
    bench = small_bench(array={"elements": None, "positions": name}, region={"elevation_deg": [0, 0]})
    assert pytest.approx(PLACES, abs=1e-8) == bench.array.geometry.xyz_m.T


@pytest.mark.parametrize(
    ("places", "words"),
    [
        (100 * PLACES, "name the unit"),
        (np.roll(PLACES, 2, axis=1) * [0, 0, 1], "x-y plane"),
        (PLACES * np.nan, "no number"),
        (1e300 * PLACES, "from the origin"),
    ],
)
def test_positions_that_could_mislead_are_refused(places, words):
    np.save("p.npy", places)
    with pytest.raises(nfhil.InputError, match=words):
        small_bench(array={"elements": None, "positions": "p.npy"})
