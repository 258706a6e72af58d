"""Arrays that are not what their bench says, in closed form. They share no code with nfhil."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.fake_lab.lab import Clock
from tests.support import DATA, LIGHT, Meter, cli, spherical_wave, write_bench

WAVELENGTH_M = LIGHT / 28e9
LINE = {
    "array": {"elements": 16, "frequency_hz": 28e9, "phase_bits": 4},
    "region": {"angle_deg": [-50, 50], "range_m": [0.2, 1.0]},
}
PLANE = {
    "array": LINE["array"] | {"elements": [4, 6]},
    "region": {"angle_deg": [-40, 40], "elevation_deg": [-30, 30], "range_m": [0.1, 0.5]},
}
SPOTS = [(-31, 0.3), (3, 0.2), (9, 0.25), (22, 0.5), (42, 0.2)]
SHUFFLED = np.random.default_rng(1).permutation(16)
COLUMNS = np.arange(24).reshape(6, 4).T.ravel()
SERPENTINE = np.array([*range(6), *range(11, 5, -1), *range(12, 18), *range(23, 17, -1)])
DELAYS = np.exp(-2j * np.pi * np.arange(16) / 16)
LOSSY = np.exp(-1j * np.radians(290) * np.linspace(0, 1, 16) ** 1.3) * (1 - 0.6 * np.hanning(16))


@pytest.fixture(autouse=True)
def own_clock(monkeypatch):
    Clock(monkeypatch)


class Array:
    """It is its own board, meter and positioner."""

    def __init__(self, bench=LINE, channels=None, states=DELAYS, error_deg=180, place=(25, 0.25), **flaws):
        self.bench, self.states, self.flaws, self.moves, self.readings = bench, states, flaws, [], 0
        rows, columns = np.append(1, bench["array"]["elements"])[-2:]
        row, column = np.divmod(np.arange(rows * columns), columns)
        self.xy = np.array([column - (columns - 1) / 2, (rows - 1) / 2 - row]) * WAVELENGTH_M / 2
        self.channels = np.arange(len(row)) if channels is None else channels
        self.rng, self.digital = np.random.default_rng(0), np.ones(1)
        self.errors = np.exp(1j * np.radians(error_deg) * self.rng.uniform(-1, 1, len(row)))
        self.wave = self.wave_from(*place)

    def wave_from(self, angle_deg, range_m, elevation_deg=0.0):
        angle, up = np.radians([angle_deg, elevation_deg])
        x, y, z = range_m * np.array([np.cos(up) * np.sin(angle), np.sin(up), np.cos(up) * np.cos(angle)])
        path_m = np.sqrt((x - self.xy[0]) ** 2 + (y - self.xy[1]) ** 2 + z**2)
        return self.errors * np.exp(-2j * np.pi * path_m / WAVELENGTH_M) * 0.25 / path_m / len(path_m)

    def move_to(self, angle_deg, range_m, elevation_deg=0.0):
        self.moves.append((angle_deg, range_m))
        off = self.flaws.get("misplacement", 0) * (-1) ** len(self.moves)
        self.wave = self.wave_from(angle_deg + 0.3 * off, range_m + 0.02 * off, elevation_deg)

    def set_codes(self, codes):
        self.weights = self.states[codes[self.channels]]

    def read_power(self):
        self.readings += 1
        if self.readings == self.flaws.get("stops_at"):
            raise KeyboardInterrupt
        power = abs(self.wave @ self.weights + self.rng.normal(0, 0.012, 2) @ [1, 1j]) ** 2
        return power / (1 + self.flaws.get("knee", 0) * power)

    @property
    def devices(self):
        return {"board": self, "meter": self}

    def calibrate(self, at=SPOTS, **options):
        return nfhil.calibrate(
            self.bench, at=at, out="cal.json", **self.devices | {"positioner": self} | options
        )

    def worst_loss_db(self, bench=None):
        """Of `steer`, against the best of these states at any common phase."""
        losses_db, region = [], self.bench["region"]
        with nfhil.open_bench(bench or self.bench, calibration="cal.json", **self.devices) as session:
            for share in np.random.default_rng(2).random((8, 3)):
                ends = [region["angle_deg"], region["range_m"], region.get("elevation_deg", [0, 0])]
                place = [low + part * (high - low) for part, (low, high) in zip(share, ends, strict=True)]
                session.steer(nfhil.Position(*place))
                wave, turns = self.wave_from(*place), np.exp(1j * np.linspace(0, 2 * np.pi, 90))
                best = (turns[:, None, None] * wave[:, None] * self.states).real.max(axis=2).sum(axis=1).max()
                losses_db.append(20 * np.log10(best / abs(wave @ self.weights)))
        return max(losses_db)


def wiring_step(array, at, **options):
    found = nfhil.check(array.bench, at=at, **array.devices | options)
    (step,) = (each for each in found["checks"] if each["step"] == "wiring")
    assert found["ok"] == (step["status"] != "failed")
    return step


def test_unknown_phases_that_resemble_a_wiring_are_not_taken_for_it():
    short, chips = LINE | {"array": LINE["array"] | {"elements": 8}}, np.arange(8) ^ 3
    array = Array(short, error_deg=0)
    array.wave = array.wave[chips] * np.exp(0.3j * np.array([1, -1, -1, 1, -1, 1, 1, -1]))
    step = wiring_step(array, (25, 0.25))
    assert (step["status"], "Either the elements' phases" in step["detail"]) == ("warning", True)
    assert wiring_step(Array(short, chips, error_deg=0), (25, 0.25))["status"] == "failed"


@pytest.mark.system
@pytest.mark.parametrize("seed", range(2))
def test_a_weak_signal_is_averaged_before_a_check_gives_up_on_it(seed):
    array = Array(error_deg=0)
    array.wave, array.rng = array.wave * 0.05, np.random.default_rng(seed)
    steps = {step["step"]: step["status"] for step in nfhil.check(array.bench, **array.devices)["checks"]}
    assert (steps["power follows the beam"], steps["noise floor"]) == ("ok", "warning")


@pytest.mark.system
def test_a_wiring_that_a_training_only_suspects_is_mostly_settled_by_reading_its_beam():
    named = 0
    for seed in range(6):
        array = Array(PLANE, SERPENTINE, error_deg=0, place=(12, 0.3, 10))
        array.wave, array.rng = array.wave * 0.25, np.random.default_rng(seed)
        result = nfhil.train(PLANE, **array.devices)
        named += "serpentine" in " ".join(result.warnings)
        assert np.allclose(array.weights, DELAYS[result.codes[SERPENTINE]])
    assert named >= 4


@pytest.mark.system
def test_a_receiver_that_the_opposite_sign_mirrors_is_warned_of_but_not_one_that_is_only_far():
    def codes(channel, seed):
        return nfhil.train("lab64", strategy="adaptive", measure=Meter(channel, 10, seed=seed)).warning_codes

    mirrored = [codes(spherical_wave(35, 5).conj(), seed) for seed in range(4)]
    assert (all(mirrored), ["wiring-doubtful"] in mirrored) == (True, True)
    assert [codes(spherical_wave(35, 30), seed) for seed in range(3)] == [[]] * 3


def test_any_order_and_the_sign_are_learned_from_spots_that_are_a_little_off():
    array = Array(channels=SHUFFLED, states=DELAYS.conj(), misplacement=1)
    result = array.calibrate()
    assert (result.details["channel_of_element"], result.details["phase_sign"]) == (
        SHUFFLED.tolist(),
        "advance",
    )
    assert (result.warning_codes, result.details["state_table"], array.moves) == (
        ["wiring-mended"],
        None,
        SPOTS,
    )
    assert array.worst_loss_db() < 0.2
    corrected = LINE["array"] | {"channel_of_element": SHUFFLED.tolist(), "phase_sign": "advance"}
    assert array.worst_loss_db(LINE | {"array": corrected}) < 0.2


@pytest.mark.system
def test_a_planar_array_is_learned_at_spots_of_its_own_choice_and_drawn():
    array = Array(PLANE, COLUMNS, DELAYS.conj())
    result = array.calibrate("auto", run_dir="run")
    assert result.details["wiring"] == "channels run down the columns; a higher code advances the phase"
    assert (len(array.moves), array.worst_loss_db() < 0.2) == (4, True)
    assert cli("report", "run").exit_code == 0
    assert "Channels run down the columns" in Path("run/report.html").read_text()


@pytest.mark.system
def test_lossy_states_and_compression_are_learned_together():
    array = Array(states=LOSSY, knee=1.0)
    result = array.calibrate()
    found = np.array(result.details["state_table"]) @ [1, 1j]
    assert found == pytest.approx(LOSSY, abs=0.08)
    assert (result.warning_codes, result.details["channel_of_element"]) == (["compression"], None)
    assert (result.details["compression_db"], array.worst_loss_db() < 0.2) == (
        pytest.approx(2.9, abs=1),  # 10 log(1 + power), for the best beam at 0.2 m
        True,
    )


@pytest.mark.system
def test_two_crossed_cables_are_found():
    channels = np.array([0, 1, 2, 9, 4, 5, 6, 7, 8, 3, *range(10, 16)])
    assert Array(channels=channels).calibrate().details["channel_of_element"] == channels.tolist()


@pytest.mark.system
def test_spots_that_cannot_tell_the_elements_apart_say_so_and_propose_another():
    with pytest.raises(nfhil.SignalError, match=r"cannot tell element \d+ from \d+.*such as --at="):
        Array(channels=SHUFFLED).calibrate([(-30, 1), (30, 1)])
    assert not Path("cal.json").exists()
    assert Array().calibrate([(-14.5, 1), (14.5, 1)]).warning_codes == ["elements-alike"]


def test_three_poor_spots_never_pass_a_random_order_off_as_the_benchs():
    array = Array(channels=SHUFFLED)
    with pytest.raises(nfhil.SignalError, match="cannot tell"):
        array.calibrate([(-30, 1), (0, 1), (30, 1)])


@pytest.mark.system
def test_spots_that_are_not_where_they_were_said_to_be_are_refused():
    array = Array()
    array.move_to = lambda angle_deg, range_m: Array.move_to(array, array.rng.uniform(-50, 50), range_m)
    with pytest.raises(nfhil.SignalError, match="no wiring explains"):
        array.calibrate()


@pytest.mark.system
@pytest.mark.parametrize("seed", [0, 1], ids=["the same patterns", "other patterns"])
def test_it_resumes_at_the_spot_that_it_had_reached(seed):
    array = Array(channels=SHUFFLED, stops_at=420)
    with pytest.raises(KeyboardInterrupt):
        array.calibrate(run_dir="run")
    plan = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(plan | {"seed": seed}))
    result = nfhil.calibrate(resume="run", positioner=array, **array.devices)
    assert (array.moves, result.measurements) == ([*SPOTS[:3], *SPOTS[2:]], 640)
    assert (result.warning_codes, array.worst_loss_db() < 0.2) == (["wiring-mended"], True)


def test_with_no_positioner_the_user_is_asked(monkeypatch, capsys):
    array = Array()

    class User(io.StringIO):
        def readline(self):
            array.move_to(
                *map(float, re.search(r"at (\S+) degrees and (\S+) m", capsys.readouterr().err).groups())
            )
            return "\n"

    monkeypatch.setattr("sys.stdin", User())
    assert (array.calibrate(SPOTS[:4], positioner=None).warning_codes, array.moves) == ([], SPOTS[:4])


@pytest.mark.parametrize("at", [[(0, 1), (0, 1)], ["auto", (0, 1)], [(0, 1), (95, 1)], []])
def test_wrong_spots_are_refused_before_anything_moves(at):
    array = Array()
    with pytest.raises(nfhil.InputError):
        array.calibrate(at)
    assert (array.moves, array.readings) == ([], 0)


def test_a_positioner_with_no_elevation_is_refused_before_it_moves():
    array = Array(PLANE)
    array.move_to = lambda angle_deg, range_m: pytest.fail("it moved")
    with pytest.raises(nfhil.InputError, match="takes no elevation_deg"):
        array.calibrate([(0, 0, 0.3), (10, 10, 0.2)])


@pytest.mark.system
@pytest.mark.parametrize(
    ("array", "line"),
    [
        ({"states": DELAYS.conj()}, 'phase_sign = "advance"'),
        ({"channels": np.arange(16)[::-1]}, 'wiring = "reversed"'),
        ({"channels": np.arange(16) ^ 2}, "chip_order = [2, 3, 0, 1]"),
        ({"bench": PLANE, "channels": SERPENTINE}, 'wiring = "serpentine"'),
    ],
)
def test_one_place_names_a_common_wiring_and_mends_it(array, line):
    at = nfhil.Position(17, 0.1, 12) if "bench" in array else nfhil.Position(17, 0.2)
    array = Array(**array, error_deg=10, place=vars(at).values())
    step = wiring_step(array, at)
    assert (step["status"], step["remedy"]) == ("failed", f"Put this under [array]: {line}")
    assert "wiring-mended" in array.calibrate(at).warning_codes
    assert array.worst_loss_db() < 0.3


def test_a_sound_array_passes_and_boresight_leaves_its_order_open():
    assert wiring_step(Array(error_deg=10, place=(17, 0.2)), (17.8, 0.21))["status"] == "ok"
    step = wiring_step(Array(error_deg=10, place=(0, 0.2)), (0, 0.2))
    assert (step["status"], "check again with --at=" in step["detail"]) == ("warning", True)


def test_a_wiring_that_one_spot_leaves_unconfirmed_is_settled_at_another():
    array = Array(states=DELAYS.conj())
    assert array.calibrate((25, 0.25)).warning_codes == ["wiring-unconfirmed"]
    step = wiring_step(array, (-12, 0.6), calibration="cal.json", positioner=array)
    assert (step["status"], 'phase_sign = "advance"' in step["remedy"]) == ("failed", True)


@pytest.mark.parametrize("strategy", ["hierarchical", "adaptive"])
def test_a_training_names_the_wiring_that_its_readings_fit(strategy):
    array = Array(PLANE, SERPENTINE, error_deg=0, place=(22, 0.25, 9))
    result = nfhil.train(PLANE, strategy=strategy, **array.devices)
    assert (result.warning_codes, result.estimate) == (["miswired"], None)
    assert 'wiring = "serpentine"' in result.warnings[0]


def test_a_function_keeps_the_benchs_own_order_and_sign():
    array = Array(error_deg=0)

    def power(weights):
        return abs(array.wave @ weights.conj()) ** 2

    assert (
        nfhil.calibrate(LINE, at=(25, 0.25), out="cal.json", measure=power).details["phase_sign"] == "advance"
    )
    array.move_to(-35, 0.3)
    result = nfhil.train(LINE, calibration="cal.json", measure=power)
    assert (result.estimate.angle_deg, result.warnings) == (pytest.approx(-35, abs=1), [])
    assert power(result.weights) > 0.95 * abs(array.wave).sum() ** 2 / 16


def test_the_virtual_bench_stays_miswired_whatever_the_calibration_says():
    truth = {"link": "direct", "wiring": "reversed", "state_span_deg": 280, "state_loss_db": 6}
    bench = write_bench(array={"phase_bits": 4}, simulation=truth)
    assert json.loads(cli("steer", bench, "--at=30,0.7", "--json").stdout)["loss_db"] > 10
    said = cli("calibrate", bench, "--at=-31,0.3", "--at=9,0.2", "--at=24,0.5", "--out=cal.json").stdout
    assert re.search(r"reversed.*\n.*span 26\d degrees", said)
    assert (
        json.loads(cli("steer", bench, "--at=30,0.7", "--calibration=cal.json", "--json").stdout)["loss_db"]
        < 0.2
    )


def test_a_stored_calibration_of_several_spots_still_steers():
    array = Array(channels=SHUFFLED, states=LOSSY.conj())
    Path("cal.json").write_bytes((DATA / "format-3" / "calibration-spots.json").read_bytes())
    assert array.worst_loss_db() < 0.2


@pytest.mark.parametrize("damage", [{"channel_of_element": [0] * 16}, {"state_table": [[1, 0]]}, {"at": {}}])
def test_a_damaged_calibration_is_refused(damage):
    saved = json.loads((DATA / "format-3" / "calibration-spots.json").read_text())
    Path("cal.json").write_text(json.dumps(saved | damage))
    with pytest.raises(nfhil.InputError, match="does not hold"):
        Array().worst_loss_db()


@pytest.mark.system
def test_a_planar_manifold_is_scanned_in_elevation_too():
    array, places = Array(PLANE), {"angle_deg": "-40:40:40", "range_m": 0.3, "elevation_deg": [-25, 25]}
    scan = nfhil.scan(PLANE, manifold="m.npz", out="run", positioner=array, **places | array.devices)
    assert [row["elevation_deg"] for row in scan.points] == [-25] * 3 + [25] * 3
    measured = PLANE | {"array": PLANE["array"] | {"manifold": str(Path("m.npz").absolute())}}
    found, true = (
        nfhil.response(measured, angle_deg=15, range_m=0.3, elevation_deg=10),
        array.wave_from(15, 0.3, 10),
    )
    assert abs(np.vdot(found, true)) > 0.98 * np.linalg.norm(found) * np.linalg.norm(true)
