"""Several boards as one array."""

import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w

import nfhil
from nfhil.bench.load import load_bench
from nfhil.engine import opening
from tests.devices.boards.scripted import ScriptedLink, beam_of
from tests.support import cli, spherical_wave

TEXT = {"profile": "text-serial"}
HALVES = [TEXT | {"port": "COM91", "columns": [0, 7]}, TEXT | {"port": "COM92", "columns": [8, 15]}]


def tiled(boards=HALVES, elements=16, array=(), **tables):
    content = {
        "array": {"elements": elements, "frequency_hz": 28e9, "phase_bits": 6} | dict(array),
        "region": {"angle_deg": [-50, 50], "elevation_deg": [0, 0], "range_m": [0.2, 1.0]},
        "board": boards,
        "simulation": {"snr_db": 20, "wire_time": False, "meter": "keysight-pna"},
    }
    for table, keys in tables.items():
        content[table] = content.get(table, {}) | keys
    Path("tiled.toml").write_text(tomli_w.dumps(content))
    return Path("tiled.toml")


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"columns": [7, 15]}, r"Board 2 \(columns 7 to 15, COM92\) overlaps board 1"),
        ({"columns": [9, 15]}, "a gap of 1 element.*column 8"),
        ({"columns": [8, 16]}, "within 0 to 15"),
        ({"columns": [15, 8]}, "the lower first"),
        ({"rows": [1, 1]}, "rows within 0 to 0"),
        ({"port": "COM91"}, "the same port"),
        ({"profile": "text-serail"}, r"Board 2 .*text-serail"),
    ],
)
def test_a_wrong_tiling_is_refused(second, words):
    with pytest.raises(nfhil.InputError, match=words):
        load_bench(tiled([HALVES[0], HALVES[1] | second]))


def test_each_board_gets_its_own_part_in_its_own_language(monkeypatch):
    Path("other.toml").write_text(
        'phase = {sign = "advance", channel_of_element = [3, 2, 1, 0], park = "scatter"}\n'
        'set = {send = "P {phases}", reply = "done"}'
    )
    Path("plain.toml").write_text('set = {send = "SET {phases}", reply = "OK"}')
    boards = [
        {"profile": "plain.toml", "port": "COM91", "columns": [0, 1]},
        {"profile": "other.toml", "port": "COM92", "columns": [2, 3]},
    ]
    links = {
        "COM91": ScriptedLink([(b"SET 0,1,4,5\n", b"OK\n")]),
        "COM92": ScriptedLink([(b"P 57,58,61,62\n", b"done\n")]),  # 64 less 7, 6, 3 and 2
    }
    for port, link in links.items():
        link.name = str(Path(port).absolute())
    monkeypatch.setattr(opening, "make_link", lambda _, port, *rest: links[port])
    bench = load_bench(tiled(boards, [2, 4]))
    with opening.open_beamformer(bench, opening.Equipment(), lambda *_: None) as beamformer:
        beamformer.board.set_beam(beam_of(bench, range(8)))
    assert not any(link.script for link in links.values())


class Half:
    def __init__(self, together=None, fails_at=None):
        self.together, self.fails_at = together, fails_at
        self.codes, self.beams, self.is_parked, self.is_closed = [0] * 8, 0, False, False

    def set_codes(self, codes):
        self.beams += 1
        if self.beams == self.fails_at:
            self.fails_at += 1
            raise OSError("the cable is out")
        if self.together:
            self.together.wait(60)
        self.codes = list(codes)

    def park(self):
        self.is_parked = True

    def close(self):
        self.is_closed = True


def meter_of(halves, channel):
    rng = np.random.default_rng(0)

    def read_power():
        weights = np.exp(-2j * np.pi * np.concatenate([half.codes for half in halves]) / 64) / 4
        return abs(channel @ weights + 0.03 * rng.normal(size=2) @ [1, 1j]) ** 2

    return SimpleNamespace(read_power=read_power)


@pytest.mark.system
@pytest.mark.parametrize("strategy", ["hierarchical", "adaptive"])
def test_a_tile_that_answers_and_does_not_latch_is_named(strategy):
    halves = [Half(), Half()]
    halves[1].set_codes = lambda codes: None
    meter = meter_of(halves, spherical_wave(20, 0.5, 16))
    result = nfhil.train(tiled(), strategy=strategy, board=halves, meter=meter)
    words = result.warnings[result.warning_codes.index("tile-silent")]
    assert ("Board 2" in words, "Board 1" in words) == (True, False)


def test_all_are_written_at_once_and_a_reading_waits_for_the_last():
    together = threading.Barrier(2)  # neither returns until both have been called
    halves = [Half(together), Half(together)]
    result = nfhil.train(tiled(), board=halves, meter=meter_of(halves, spherical_wave(20, 0.5, 16)))
    assert result.estimate.angle_deg == pytest.approx(20, abs=0.3)
    assert halves[0].codes + halves[1].codes == result.codes.ravel().tolist()


def test_a_fault_on_one_names_it_and_parks_all():
    halves = [Half(), Half(fails_at=9)]
    with pytest.raises(nfhil.DeviceError, match=r"^Board 2 \(columns 8 to 15.*the cable is out") as raised:
        nfhil.train(tiled(), board=halves, meter=meter_of(halves, spherical_wave(20, 0.5, 16)))
    assert "Board 1" not in str(raised.value)
    assert all(half.is_parked and half.is_closed for half in halves)


def test_one_object_may_drive_the_whole_array_but_three_do_not_drive_two_tiles():
    whole = Half()
    meter = meter_of([whole], spherical_wave(-30, 0.5, 16))
    assert nfhil.train(tiled(), board=whole, meter=meter).estimate.angle_deg == pytest.approx(-30, abs=0.3)
    with pytest.raises(nfhil.InputError, match=r"one for each \[\[board\]\]"):
        nfhil.train(tiled(), board=[Half(), Half(), Half()], meter=meter)


def test_calibration_learns_the_phase_between_tiles():
    halves = [Half(), Half()]
    cable = np.repeat([1, np.exp(2.2j)], 8)
    meter = meter_of(halves, cable * spherical_wave(0, 0.5, 16))
    nfhil.calibrate(tiled(), at=(0, 0.5), board=halves, meter=meter, out="cal.json")
    meter = meter_of(halves, cable * spherical_wave(25, 0.5, 16))
    result = nfhil.train(tiled(), calibration="cal.json", board=halves, meter=meter)
    assert (result.estimate.angle_deg, result.warnings) == (pytest.approx(25, abs=0.5), [])


def test_check_names_swapped_ports_and_gives_the_lines_that_mend_them():
    left, right = Half(), Half()
    meter = meter_of([left, right], spherical_wave(17, 0.3, 16))
    steps = nfhil.check(tiled(), at=(17, 0.3), board=[right, left], meter=meter)["checks"]
    (failed,) = (step for step in steps if step["status"] == "failed")
    assert "the ports of boards 1 and 2 are swapped" in failed["detail"]
    assert 'board 1 has port = "COM92" and board 2 has port = "COM91"' in failed["remedy"]
    assert nfhil.check(tiled(), at=(17, 0.3), board=[left, right], meter=meter)["ok"]


@pytest.mark.system
@pytest.mark.parametrize(
    ("plugged", "words"),
    [((2, 1, 0), "ports of boards 1 and 3 are swapped"), ((1, 2, 0), "board 1 is on board 3's port")],
)
def test_calibration_at_several_spots_finds_crossed_ports_behind_unknown_cables(plugged, words):
    thirds, cables = [Half(), Half(), Half()], np.repeat(np.exp([0, 2.2j, -1j]), 8)
    boards = [TEXT | {"port": f"COM9{tile}", "columns": [8 * tile, 8 * tile + 7]} for tile in range(3)]
    channel = np.zeros(24, complex)

    def move_to(angle_deg, range_m):
        channel[:] = cables * spherical_wave(angle_deg, range_m, 24)

    bench, mine = tiled(boards, 24), SimpleNamespace(move_to=move_to)
    devices = {"board": [thirds[tile] for tile in plugged], "meter": meter_of(thirds, channel)}
    found = nfhil.calibrate(bench, at="auto", out="cal.json", positioner=mine, **devices)
    assert words in found.details["wiring"]
    move_to(-33, 0.6)
    result = nfhil.train(bench, calibration="cal.json", **devices)
    assert (result.estimate.angle_deg, result.warnings) == (pytest.approx(-33, abs=0.5), [])


@pytest.mark.system
def test_virtual_tiles_train_through_a_reset_and_the_folder_holds_every_profile():
    boards = [HALVES[0], HALVES[1] | {"profile": "nfhil-binary"}]
    steps = {"gain_steps_db": [0, -3]}
    result = nfhil.train(
        tiled(boards, array=steps, simulation={"faults": {"reset": [20]}}), simulate=True, out="run"
    )
    assert result.loss_db < 0.2
    assert "Board 2 (columns 8 to 15" in Path("run/journal.jsonl").read_text()
    Path("tiled.toml").unlink()
    assert [tile.profile.frame.binary for tile in load_bench("run/bench.toml").tiles] == [False, True]
    assert cli("report", "run").exit_code == 0


@pytest.mark.system
def test_check_passes_on_virtual_tiles_and_names_a_faulty_one():
    assert cli("check", tiled(), "--simulate").exit_code == 0
    done = cli("check", tiled(simulation={"faults": {"stuck-bit": [0]}}), "--simulate")
    assert done.exit_code != 0
    assert "Board 2" in done.output
