"""Designed beams, judged by spherical waves that share no code with nfhil."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import nfhil
from nfhil.bench.load import load_bench
from nfhil.shaping import cost
from nfhil.shaping.targets import Target, Targets
from tests.support import LIGHT, spherical_wave


def line(elements=64, **array):
    return {
        "array": {"elements": elements, "frequency_hz": 28e9, "phase_bits": 6} | array,
        "region": {"angle_deg": (-60, 60), "range_m": (0.3, 8)},
    }


def tapered_wave(angle_deg, range_m, elements=64, frequency_hz=28e9):
    x, angle = (np.arange(elements) - (elements - 1) / 2) * LIGHT / frequency_hz / 2, np.radians(angle_deg)
    taper = range_m / np.hypot(range_m * np.sin(angle) - x, range_m * np.cos(angle))
    return taper * spherical_wave(angle_deg, range_m, elements, frequency_hz)


def gain_db(weights, angle_deg, range_m, frequency_hz=28e9):
    waves = tapered_wave(
        np.reshape(angle_deg, (-1, 1)), np.reshape(range_m, (-1, 1)), len(weights), frequency_hz
    )
    return 20 * np.log10(abs(waves @ weights))


def box_db(weights):
    x, z = np.random.default_rng(9).uniform([-5, 55], [15, 75], (2000, 2)).T
    return gain_db(weights, np.degrees(np.arctan2(x, z)), np.hypot(x, z), LIGHT / 0.005)


def test_the_response_is_the_spherical_wave_over_that_at_the_centre():
    angles, ranges = np.array([[-40.0], [5.0]]), np.array([0.7, 3.0, 9.0])
    expected = tapered_wave(angles[..., None], ranges[:, None]) * np.exp(
        2j * np.pi * ranges[:, None] * 28e9 / LIGHT
    )
    assert nfhil.response(line(), angle_deg=angles, range_m=ranges) == pytest.approx(expected, abs=1e-4)
    far = nfhil.response(line(), angle_deg=30, range_m=np.inf)
    assert far[1:] / far[:-1] == pytest.approx(1j, abs=1e-4)


def test_a_pattern_takes_weights_on_any_scale_and_holds_the_elements_own():
    weights = 1e-3 * spherical_wave(20, 1).conj()
    found = nfhil.pattern(line(), weights, angle_deg=[20, 24], range_m=1)
    assert found == pytest.approx(gain_db(weights * 125, [20, 24], 1), abs=0.01)
    off_axis = nfhil.pattern(line(element_pattern=2), spherical_wave(60, 50).conj(), angle_deg=60, range_m=50)
    assert off_axis == pytest.approx(10 * np.log10(64 / 4), abs=0.05)


def test_a_null_at_the_same_angle_and_another_range_survives_six_bits():
    beam = nfhil.design("lab256", cover=[(10, 2)], avoid=[(10, 2.6)])
    on_board = np.exp(-2j * np.pi * beam.codes / 64) / 16
    focus, null = gain_db(on_board, 10, [2, 2.6])
    assert (focus > 10 * np.log10(256) - 0.7, focus - null > 60, beam.warnings) == (True, True, [])
    assert beam.weights == pytest.approx(on_board)
    assert beam.gain_lost_db == pytest.approx(
        20 * np.log10(abs(tapered_wave(10, 2, 256)).sum() / 16) - focus, abs=0.02
    )


@pytest.mark.parametrize("levels_db", [[0, 0, 0], [3, -3, -15]])
def test_foci_share_the_power_as_their_levels_say(levels_db):
    beam = nfhil.design("lab256", cover=[(10, 1.5), (10, 4), (-25, 2.5)], levels_db=levels_db)
    powers = 10 ** (np.array(levels_db) / 10)
    short_db = 10 * np.log10(256 * powers / powers.sum()) - gain_db(
        beam.weights, [10, 10, -25], [1.5, 4, 2.5]
    )
    assert short_db.max() < 0.7
    assert np.ptp(short_db) < 0.3


@pytest.mark.system
@pytest.mark.parametrize(("chains", "least_db"), [(100, 7.0), (1, 6.5)])
def test_the_papers_box_comes_near_the_bound_that_energy_sets(chains, least_db):
    bench = line(512, frequency_hz=LIGHT / 0.005, phase_bits=5, rf_chains=chains)
    beam = nfhil.design(bench, cover=nfhil.Box(x_m=(-5, 15), z_m=(55, 75)))
    reached_db = np.percentile(box_db(beam.weights), 5)
    assert least_db < reached_db < 7.6
    assert beam.targets[0]["gain_db"] == pytest.approx(reached_db, abs=0.15)


def test_the_papers_method_lights_its_sector_from_a_random_start_and_uses_every_chain():
    sector, angles = nfhil.Sector((10, 30), (0.3, 8)), np.linspace(-90, 90, 721)
    first, second = (
        nfhil.design(line(rf_chains=8), cover=sector, method="paper", seed=seed) for seed in (0, 1)
    )
    powers = 10 ** (gain_db(first.weights, angles, 3) / 10) * np.cos(np.radians(angles))
    assert powers[(angles > 8) & (angles < 32)].sum() > 0.9 * powers.sum()
    assert first.codes.shape == (8, 64)
    assert abs(np.vdot(first.weights, first.ideal_weights)) > 0.99
    assert abs(np.vdot(first.weights, second.weights)) < 0.9


def test_a_null_over_an_area_holds_between_the_designs_points():
    beam = nfhil.design(line(), cover=(0, 2), avoid=nfhil.Sector((6, 12), (1, 4)), null_db=-35)
    angles, ranges = np.random.default_rng(3).uniform([6, 1], [12, 4], (2000, 2)).T
    worst_db = gain_db(beam.weights, angles, ranges).max() - gain_db(beam.weights, 0, 2)[0]
    assert worst_db < -34.5
    assert beam.targets[1]["reached_db"] == pytest.approx(worst_db, abs=1.5)


def highest_sidelobe_db(weights):
    angles = np.linspace(-90, 90, 3601)
    levels = gain_db(weights, angles, 2)
    return levels[abs(angles - 10) > 2.9].max() - levels.max()


@pytest.mark.parametrize(
    ("array", "ceiling_db"),
    [({}, -17), ({"rf_chains": 8, "connection": "sub"}, -22), ({"rf_chains": 4}, -30)],
)
def test_sidelobes_keep_below_a_ceiling(array, ceiling_db):
    beam = nfhil.design(line(**array), cover=(10, 2), sidelobe_db=ceiling_db)
    assert (highest_sidelobe_db(beam.weights) < ceiling_db + 0.3, beam.warnings) == (True, [])


@pytest.mark.system
@pytest.mark.parametrize("array", [{}, {"rf_chains": 2, "connection": "sub"}], ids=["one chain", "two"])
def test_gain_steps_taper_the_array(array):
    levels_db = -0.5 * np.arange(32)
    bench = line(32, gain_steps_db=levels_db, **array)
    nfhil.design(bench, cover=(10, 2), sidelobe_db=-30).save("beam.mat")
    beam, angles = nfhil.load_beam("beam.mat", bench), np.linspace(-90, 90, 3601)
    on_board = 10 ** (levels_db[beam.gain_codes] / 20) * np.exp(-2j * np.pi * beam.codes / 64)
    levels = gain_db(on_board * np.repeat(beam.digital, 32 // len(beam.digital)), angles, 2)
    assert (levels[abs(angles - 10) > 5.8].max() < levels.max() - 29.5, beam.warnings) == (True, [])
    assert beam.gain_lost_db < 5  # a Dolph-Chebyshev taper costs one chain 4 dB


def test_a_ceiling_out_of_reach_gives_the_figure_that_was_reached():
    beam = nfhil.design(line(), cover=(10, 2), sidelobe_db=-30)
    reached_db = beam.targets[-1]["reached_db"]
    assert reached_db == pytest.approx(highest_sidelobe_db(beam.weights), abs=0.3)
    assert (reached_db < -17, beam.warning_codes) == (True, ["sidelobes-missed"])
    assert f"{reached_db:.1f} dB" in beam.warnings[0]


@pytest.mark.parametrize(
    ("targets", "code"),
    [
        ({"cover": (10, 2), "avoid": (10, 2)}, "null-missed"),
        ({"cover": (10, 2), "avoid": (10.4, 2)}, "limits-costly"),
        ({"cover": [(10, 2), (10, 2.01)], "levels_db": [0, -10]}, "level-missed"),
        ({"cover": nfhil.Sector((0, 20), 3), "avoid": (10, 3), "method": "paper"}, "null-missed"),
    ],
)
def test_what_cannot_be_met_is_told_and_does_not_take_the_beam_with_it(targets, code):
    beam = nfhil.design(line(), **targets)
    assert code in beam.warning_codes
    assert "method" in targets or gain_db(beam.weights, 10, 2) > 5


def test_a_pattern_from_a_table_is_followed():
    angles = np.linspace(5, 45, 81)
    cosecant_db = -20 * np.log10(np.sin(np.radians(angles)))
    rows = [
        f"{angle};3;{level:.2f}".replace(".", ",") for angle, level in zip(angles, cosecant_db, strict=True)
    ]
    dark = [f"{angle};3;-99" for angle in range(-40, -10)]
    Path("shape.csv").write_text("\n".join(["Angle (deg);Range (m);Level (dB)", *rows, *dark]))
    beam = nfhil.design(line(rf_chains=4), cover="shape.csv")
    between = angles[:-1] + 0.25
    errors_db = gain_db(beam.weights, between, 3) + 20 * np.log10(np.sin(np.radians(between)))
    assert (np.ptp(errors_db) < 1, beam.warnings) == (True, [])
    assert gain_db(beam.weights, np.arange(-40, -10), 3).max() < gain_db(beam.weights, 5, 3) - 30


def test_lossy_and_uneven_states_are_chosen_as_they_are():
    phases_deg, losses_db = np.array([0, 35, 80, 140, 170, 215, 250, 290]), np.linspace(0, -4, 8)
    rows = [f"{state},{phases_deg[state]},{losses_db[state]}" for state in range(8)]
    Path("states.csv").write_text("\n".join(["state,phase_deg,gain_db", *rows]))
    bench = line(phase_bits=3, states=Path("states.csv"))
    beam = nfhil.design(bench, cover=(10, 2), avoid=[(12.6, 2), (-30, 1)])
    on_board = (10 ** (losses_db / 20) * np.exp(1j * np.radians(phases_deg)))[beam.codes] / 8
    focus, *nulls = gain_db(on_board, [10, 12.6, -30], [2, 2, 1])
    assert (focus > 14.5, focus - max(nulls) > 35) == (True, True)
    assert nfhil.pattern(bench, beam.weights, angle_deg=10, range_m=2) == pytest.approx(focus, abs=0.01)


def test_a_calibration_is_designed_through_and_stays_with_the_beam():
    errors_deg = np.random.default_rng(0).uniform(-180, 180, 64).round(1)
    rows = [f"{element},0,{error}" for element, error in enumerate(errors_deg)]
    Path("errors.csv").write_text("\n".join(["element,gain_db,phase_deg", *rows]))
    beam = nfhil.design(line(), cover=(10, 2), avoid=(12.6, 2), calibration="errors.csv")
    focus, null = gain_db(beam.weights * np.exp(1j * np.radians(errors_deg)), [10, 12.6], 2)
    assert (focus > 17, focus - null > 45) == (True, True)
    assert nfhil.pattern(line(), beam, angle_deg=10, range_m=2) == pytest.approx(focus, abs=0.01)
    with pytest.raises(nfhil.InputError, match="same --calibration"):
        nfhil.scan(line(), beam=beam, angle_deg=10)


def test_a_one_bit_surface_cancels_its_direct_path():
    here, there = nfhil.response("opensource-ris", angle_deg=[20, 40], elevation_deg=[5, -10], range_m=2)
    beam = nfhil.design("opensource-ris", cover=[np.append(here, 4j)], avoid=[np.append(there, 3)])
    on_board, null = (1 - 2 * beam.codes) / 16, {"A_eq": [there.real, there.imag], "b_eq": [-3, 0]}
    # No weights between the two states can do better than this linear programme.
    bound = max(
        (4j * turn).real - linprog(-(here * turn).real, bounds=(-1 / 16, 1 / 16), **null).fun
        for turn in np.exp(-1j * np.linspace(1, 2, 5))
    )
    assert abs(here @ on_board + 4j) > 0.93 * bound
    assert abs(there @ on_board + 3) < 0.1


def test_a_direct_path_that_only_a_calibration_knows_is_warned_of():
    bench = line(16, phase_bits=2, feed_m=[0, 0, 0.1]) | {
        "simulation": {"link": "direct", "snr_db": 30, "bypass_db": -10}
    }
    nfhil.calibrate(bench, at=(20, 1), out="cal.json")
    beam = nfhil.design(bench, cover=(20, 1), avoid=(40, 1), calibration="cal.json")
    assert "direct-path-unknown" in beam.warning_codes
    assert f"{json.loads(Path('cal.json').read_text())['constant_path_db']:.0f} dB" in " ".join(beam.warnings)


def test_a_planar_array_fills_a_box_with_height():
    bench = line([12, 12])
    bench["region"]["elevation_deg"] = (-30, 30)
    beam = nfhil.design(bench, cover=nfhil.Box(x_m=(0, 0.5), y_m=(0.2, 0.6), z_m=(1, 1.2)))
    row, column = np.divmod(np.arange(144), 12)
    elements = np.column_stack([column - 5.5, 5.5 - row, 0 * row]) * LIGHT / 28e9 / 2
    places = np.random.default_rng(0).uniform([0, 0.2, 1], [0.5, 0.6, 1.2], (300, 1, 3))
    inside, mirrored = (
        abs(np.exp(-2j * np.pi * 28e9 / LIGHT * np.linalg.norm(spots - elements, axis=2)) @ beam.weights) ** 2
        for spots in (places, places * [1, -1, 1])
    )
    assert np.quantile(inside, 0.05) > max(8, 5 * mirrored.mean())


def test_targets_too_large_to_hold_get_a_chirp_and_say_so(monkeypatch):
    monkeypatch.setattr(cost, "_MOST_WEIGHTS", 1 << 12)
    beam = nfhil.design("lab256", cover=nfhil.Sector((-20, 20), (3, 8)))
    angles, ranges = np.random.default_rng(0).uniform([-19, 3], [19, 8], (500, 2)).T
    assert "target-too-large" in beam.warning_codes
    assert np.percentile(gain_db(beam.weights, angles, ranges), 5) > 0


def test_the_costs_gradient_is_its_slope():
    rng, place = np.random.default_rng(0), nfhil.Position
    cover = [Target("", nfhil.Sector((0, 20), (1, 2))), Target("", place(-30, 1), -6)]
    targets = Targets(cover, [Target("", place(40, 1))], place(50, 2).point[None], -30, -15)
    function = cost.Cost(load_bench(line(16)).array, targets)
    weights, step = rng.normal(size=(2, 16, 2)) @ [1, 1j] * [[0.2], [1e-6]]
    rise = function(function.rows @ (weights + step)) - function(function.rows @ (weights - step))
    assert (function.with_gradient(weights)[1] @ step).real == pytest.approx(rise / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"cover": []}, "nothing to cover"),
        ({"cover": [(100, 2)]}, "not in front"),
        ({"cover": [(10, 5, 2)]}, "cannot steer in elevation"),
        ({"cover": ["x=0:1,y=1:2,z=1:2"]}, "cannot steer in elevation"),
        ({"cover": ["20:10,2"]}, "lower end first"),
        ({"cover": ["x=0:1"]}, "is no target"),
        ({"cover": ["missing.csv"]}, "no such file"),
        ({"cover": [None]}, "is no target"),
        ({"cover": [np.ones(63, complex)]}, "channel of 64 elements"),
        ({"cover": [np.zeros(64, complex)]}, "all zero"),
        ({"cover": [np.ones(64, complex)], "sidelobe_db": -20}, "has no place"),
        ({"cover": [np.ones(64, complex)], "method": "paper"}, "only places and areas"),
        ({"cover": (0, 2), "levels_db": [0, 1]}, "2 levels for 1"),
        ({"cover": (0, 2), "sidelobe_db": 20}, "less than 0"),
        ({"cover": (0, 2), "method": "best"}, "no method"),
    ],
)
def test_wrong_targets_are_refused(arguments, words):
    with pytest.raises(nfhil.InputError, match=words):
        nfhil.design(line(), **arguments)
