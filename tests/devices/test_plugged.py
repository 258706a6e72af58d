"""A lab's own board or meter, with the bench's other device or with its own."""

import itertools
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.devices.own_devices import CoherentLab, Lab
from tests.engine.test_closed_loop import misread, served
from tests.engine.test_faults import events
from tests.support import cli, small_bench, write_bench

MODULE = """
from tests.devices.own_devices import Lab
lab = Lab()

class Board:
    set_codes = staticmethod(lab.set_codes)

class Meter:
    read_power = staticmethod(lab.read_power)

class Installed(Board):
    def __init__(self, port, elements, channel):
        self.identify = lambda: f"{port} {elements} {channel}"
"""
OWN = ["--board", "mine:Board", "--meter", "mine:Meter"]


@pytest.fixture
def mine(monkeypatch):
    Path("mine.py").write_text(MODULE)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    yield __import__("mine")
    del sys.modules["mine"]


@pytest.mark.system
def test_a_vendors_board_with_our_radio_is_gated_and_overlapped():
    with served(small_bench(simulation={"delay_s": 0.2})) as lab:

        class Board:
            def set_codes(self, codes):
                lab.air.change(codes[None])

        result = nfhil.train("served.toml", board=Board(), strategy="exhaustive")
        assert lab.loss_db() < 1
    run = nfhil.load_run(result.run_dir)
    assert misread(run, lab) == []
    assert np.median(np.diff(run.times_s)) < 0.15


@pytest.mark.system
def test_a_meter_with_our_board_trains_through_a_reset():
    with served(small_bench(simulation={"faults": {"reset": 45}})) as lab:

        class Meter:
            def read_power(self):
                return lab.air.channel.power(lab.air.best_weights())

        result = nfhil.train("served.toml", meter=Meter)
        assert lab.loss_db() < 1
    run = nfhil.load_run(result.run_dir)
    assert run.powers == pytest.approx(lab.air.channel.power(run.weights))
    assert events(result, "fault")


@pytest.mark.system
def test_every_command_takes_them(mine):
    bench = write_bench()
    assert cli("check", bench, *OWN).exit_code == 0
    assert cli("calibrate", bench, *OWN, "--at=20,0.5", "--out", "cal.json").exit_code == 0
    assert json.loads(Path("cal.json").read_text())["simulated"] is False
    assert cli("train", bench, *OWN, "--calibration", "cal.json", "--out", "run").exit_code == 0
    assert mine.lab.loss_db() < 0.2
    assert cli("report", "run").exit_code == cli("steer", bench, *OWN[:2], "--at=-20,0.5").exit_code == 0
    assert mine.lab.loss_db() > 10


def test_an_exception_keeps_its_cause_parks_the_board_and_the_run_goes_on(mine, monkeypatch):
    def fail_once():
        if len(mine.lab.beams) == 50:
            raise TimeoutError("no trigger")
        return mine.lab.read_power()

    monkeypatch.setattr(mine.Meter, "read_power", staticmethod(fail_once))
    with pytest.raises(nfhil.DeviceError, match="read_power\\(\\) raised TimeoutError: no trigger") as caught:
        nfhil.train(write_bench(), board=mine.Board(), meter=mine.Meter(), out="run")
    assert isinstance(caught.value.__cause__, TimeoutError)
    assert caught.value.__notes__[-1].endswith(" ".join(OWN))
    assert set(mine.lab.beams[-1]) == {0, 32}
    before = nfhil.load_run("run").powers.tolist()
    assert len(before) == 50 - 1 - 33  # all but the failed one, and those of the set-up
    assert "may not choose what is run" in cli("train", "--resume", "run").stderr
    assert cli("train", "--resume", "run", *OWN).exit_code == 0
    assert nfhil.load_run("run").powers[: len(before)].tolist() == before
    assert mine.lab.loss_db() < 0.2


def test_an_installed_driver_is_named_by_a_bench_and_given_what_it_asks_for(mine):
    Path("mine-1.dist-info").mkdir()
    Path("mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("mine-1.dist-info/entry_points.txt").write_text(
        "[nfhil.boards]\nacme = mine:Installed\n[nfhil.meters]\nacme = mine:Meter\n"
    )
    board = {"driver": "acme", "port": f"unit:{Path.cwd()}", "options": {"channel": 3}}
    result = nfhil.train(write_bench(board=board, meter={"driver": "acme"}))
    assert (events(result, "board")[0]["identity"], mine.lab.loss_db() < 0.2) == (
        f"{board['port']} 16 3",
        True,
    )
    with pytest.raises(nfhil.InputError, match="Did you mean 'acme'"):
        nfhil.train(write_bench(board={"driver": "acmee"}, meter={"driver": "acme"}))


def test_a_bench_cannot_name_code():
    Path("evil.py").write_text("open('ran', 'w')")
    with pytest.raises(nfhil.InputError, match="may not choose what is run"):
        nfhil.train(write_bench(board={"driver": "evil:Board"}), meter=Lab())
    assert not Path("ran").exists()


def test_optional_methods_are_used():
    calls = []

    class Able(CoherentLab):
        def identify(self):
            return "ACME 7"

        def snapshot(self):
            return {"gain_db": np.float32(3), "limit": float("inf")}

        def read_codes(self):
            return self.beams[-1]

        def is_overloaded(self):
            return abs(self.fields[0]) > 15

        def close(self):
            calls.append("close")
            raise OSError("gone")

    lab = Able()
    result = nfhil.train(write_bench(), board=lab, meter=lab)
    run = nfhil.load_run(result.run_dir)
    assert run.fields == pytest.approx(4 * run.weights @ lab.channel, abs=0.1)
    assert events(result, "meter")[0]["snapshot"] == {"gain_db": "3.0", "limit": "Infinity"}
    assert (events(result, "board")[0]["identity"], calls) == ("ACME 7", ["close", "close"])
    assert "clips" in result.warnings[0]
    assert "close() raised OSError: gone" in result.warnings[-1]


def test_a_hybrid_board_gets_its_digital_weights():
    class Hybrid(Lab):
        def set_digital(self, weights):
            self.digital = weights

        def set_codes(self, codes):
            self.fields.appendleft(self.digital @ np.exp(-2j * np.pi * codes / 64) @ self.channel)

    bench, lab = write_bench(array={"rf_chains": 3}), Hybrid(noise=0.001)
    assert nfhil.train(bench, board=lab, meter=lab).power == pytest.approx(16, rel=0.05)
    with pytest.raises(nfhil.InputError, match="would reach nothing"):
        nfhil.train(bench, board=Lab(), meter=lab)


def test_a_script_can_use_them_and_its_exception_calls_park():
    lab = Lab()
    lab.park = lambda: "the amplifiers are off"
    with pytest.raises(KeyError) as caught, nfhil.open_bench(write_bench(), board=lab, meter=lab) as session:
        session.steer((20, 0.5))
        assert session.read_power() == pytest.approx(256, rel=0.02)
        raise KeyError
    assert caught.value.__notes__ == ["The board is parked: the amplifiers are off."]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"board": object(), "meter": Lab()}, "no set_codes"),
        ({"board": Lab()}, r"no \[receiver\] and no \[meter\]"),
        ({"meter": Lab()}, r"no \[board\]"),
        ({"board": Lab(), "measure": abs}, "takes the place of both"),
        ({"board": Lab(), "meter": Lab(), "simulate": True}, "simulation has no use"),
        ({"board": "nowhere:Board", "meter": Lab()}, "Cannot load the board"),
    ],
)
def test_a_wrong_choice_is_explained(options, message):
    with pytest.raises(nfhil.InputError, match=message):
        nfhil.train(write_bench(), **options)


@pytest.mark.parametrize(
    ("value", "message"), [(-40.0, "decibels"), (9.91e37, "no data"), (None, "not one real")]
)
def test_what_is_no_power_is_refused(value, message):
    lab = Lab()
    lab.read_power = lambda: value
    with pytest.raises(nfhil.NfhilError, match=message):
        nfhil.train(write_bench(), board=lab, meter=lab)


def test_giving_up_on_retakes_names_the_boards_last_fault():
    lab, answers = Lab(), itertools.cycle([0, 1])  # right when set, and wrong a moment later
    lab.read_codes = lambda: lab.beams[-1] + next(answers)
    with pytest.raises(nfhil.DeviceError, match=r"read-back differs.*6 tries in a row"):
        nfhil.train(write_bench(board={"driver": "any", "verify": "always"}), board=lab, meter=lab)
