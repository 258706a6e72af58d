"""What the virtual bench can inject is survived, or refused with its cause."""

import contextlib
import socket
from pathlib import Path
from unittest import mock

import pytest

import nfhil
from benchmarks.fault_campaign import one_run
from nfhil.acquire.stream.survey import Timing
from nfhil.bench.load import load_bench
from tests.engine.test_closed_loop import is_scattered, served, train_on
from tests.support import RADIO, ROOT, cli, small_bench, write_bench

pytestmark = pytest.mark.system

ANALYSER = {"meter": "keysight-pna"}


def faulty(faults, profile="text-serial", link="socket", **receiver):
    text = (ROOT / "firmware_profiles" / f"{profile}.toml").read_text()
    text = text.replace("timeout_s = 2.0", "") if "[link]" in text else text + "[link]\n"
    Path("quick.toml").write_text(text.replace("[link]", "[link]\ntimeout_s = 0.4"))
    simulation = {"faults": faults, "profile": "quick.toml", "link": link}
    return small_bench(simulation=simulation, receiver=RADIO | receiver)


def events(result, *kinds):
    return [event for event in nfhil.load_run(result.run_dir).events if event["event"] in kinds]


@pytest.mark.parametrize(
    ("profile", "link", "faults"),
    [
        (
            "text-serial",
            "pty",
            {"lost-reply": 24, "garbled-reply": 28, "banner": 32, "reset": 36, "port-drop": 40},
        ),
        ("scpi-generic", "visa-socket", {"late-reply": 24, "error-reply": 29, "port-drop": 34}),
        (
            "nfhil-binary",
            "socket",
            {"reset": 24, "partial-reply": 29, "error-reply": 34, "garbled-reply": 39},
        ),
    ],
)
def test_board_faults_are_survived_and_noted(profile, link, faults):
    assert len(events(train_on(faulty(faults, profile, link)), "fault")) >= len(faults)


@pytest.mark.parametrize("pass_tags", [True, False])
def test_a_radio_that_pauses_drops_stalls_and_restarts_is_survived(pass_tags):
    faults = {"radio-pause": 23, "dropped-samples": 27, "radio-stall": 33, "radio-restart": 55}
    result = train_on(faulty(faults, pass_tags=pass_tags), strategy="exhaustive")
    assert events(result, "retake")
    assert events(result, "timing")[-1]["guard_s"] > 0.05  # the restart added 30 ms


@pytest.mark.parametrize(
    ("fault", "beam", "cause"),
    [
        ("silent-board", 25, "did not answer"),
        ("silent-radio", 25, "sent no samples"),
        ("no-signal", 0, "does not follow the beam"),
        ("frozen-beam", 30, "does not follow the beam"),
        ("nan", 25, "NaN"),
        ("stuck-bit", 0, "read-back differs"),
    ],
)
def test_a_lasting_fault_is_refused_and_the_board_parked(fault, beam, cause):
    with served(faulty({fault: beam}, timeout_s=2.0)) as lab:
        done = cli("train", "served.toml", "--out", "run")
    assert done.exit_code == 1
    assert cause in done.stderr
    run = nfhil.load_run("run")
    assert (run.status, run.result) == ("failed", None)
    assert ("could not be parked" if fault == "silent-board" else "phases are scattered") in done.stderr
    assert fault in ("silent-board", "frozen-beam") or is_scattered(lab)


@pytest.mark.parametrize(("fault", "beam", "warning"), [("clipping", 0, "clips"), ("drift", 30, "drifted")])
def test_clipping_and_drift_give_a_warning(fault, beam, warning):
    with served(faulty({fault: beam})):
        assert warning in " ".join(nfhil.train("served.toml").warnings)


def edit_served(old, new):
    text = Path("served.toml").read_text()
    assert old in text
    Path("served.toml").write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pass_tags = true", "pass_tags = false", "pass_tags = true"),
        ('"complex64"', '"float32"', "items of 8 bytes"),
        ("sample_rate_hz = 100000.0", "sample_rate_hz = 200000", "items a second"),
        ("[receiver]", '[receiver]\nsocket = "pull"', "PUSH"),
    ],
)
def test_a_wrong_receiver_setting_is_detected(old, new, cause):
    with served(faulty({}, timeout_s=2.0)), pytest.raises(nfhil.DeviceError, match=cause):
        edit_served(old, new)
        nfhil.train("served.toml")


def test_readings_that_failed_the_final_check_are_not_resumed():
    dying = small_bench(simulation=ANALYSER | {"faults": {"no-signal": 25}})
    with served(dying), pytest.raises(nfhil.SignalError):
        nfhil.train("served.toml", out="run")
    assert len(nfhil.load_run("run").powers) > 10
    with served(small_bench(simulation=ANALYSER)) as lab:
        result = nfhil.train("served.toml", resume="run")
        assert lab.loss_db() < 1
    assert "taken afresh" in result.warnings[0]


@pytest.mark.parametrize("port", ["no-such-port", "socket://127.0.0.1:{}", "TCPIP::127.0.0.1::{}::SOCKET"])
def test_a_missing_port_leaves_no_run_folder(port):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))  # ours, and not listening
        number = unheard.getsockname()[1]
        board = {"profile": "text-serial", "port": port.format(number)}
        done = cli(
            "train", write_bench(board=board, receiver=RADIO | {"address": f"tcp://127.0.0.1:{number}"})
        )
    assert done.exit_code == 1
    assert "board.port" in done.stderr
    assert not Path("runs").exists()


def test_a_second_nfhil_is_kept_off_the_board():
    with served(load_bench("lab64")), nfhil.open_bench("served.toml"):
        assert "Another nfhil" in cli("steer", "served.toml", "--at=0,2").stderr


# A radio; stored beams; tiles that are calibrated by an analyser; a designed beam that is scanned.
@pytest.mark.parametrize("seed", [38, 58, 41, 21])
def test_part_of_the_fault_campaign(seed, tmp_path):
    verdict = one_run(seed, tmp_path)
    assert verdict.struck and verdict.readings
    assert verdict.kind == "right", verdict


def test_noise_that_passes_one_switching_test_does_not_vouch_for_a_frozen_board(tmp_path):
    verdict = one_run(1452, tmp_path)
    assert ("frozen-beam" in verdict.struck, verdict.kind) == (True, "clear error")


def test_the_witness_sees_even_a_few_samples_of_the_beam_before():
    def by_turns(task):
        yield task.rng.normal(size=(12, 16))

    def early(timing, latch):
        return latch.sent_s + 0.02 - 0.001  # the delay, less a fifth of the window

    shortened = mock.patch.object(Timing, "window_start_s", early)
    with served(small_bench(receiver=RADIO)) as lab, shortened, contextlib.suppress(nfhil.SignalError):
        nfhil.train("served.toml", strategy=by_turns, out="run")
    assert len(lab.witness.misread(nfhil.load_run("run"))) >= 6


def test_a_resumed_run_takes_the_new_benchs_profile_and_baud_rate():
    with served(small_bench()):
        nfhil.train("served.toml", out="run", budget=6)
    Path("run/result.json").unlink()
    with served(small_bench(simulation={"profile": "maps-010164"})) as lab:
        edit_served("[board]", "[board]\nbaud = 57600")
        result = nfhil.train("served.toml", resume="run")
    assert lab.air.codes[0].tolist() == result.codes.tolist()
    assert events(result, "board")[-1]["snapshot"]["baud"] == 57600


def test_readings_before_a_read_back_that_differs_are_not_resumed():
    with served(small_bench(simulation=ANALYSER | {"faults": {"stuck-bit": 45}})):
        assert "read-back differs" in cli("train", "served.toml", "--out", "run").stderr
    with served(small_bench(simulation=ANALYSER)):
        assert "taken afresh" in nfhil.train("served.toml", resume="run").warnings[0]


@pytest.mark.parametrize(("fault", "cause"), [("stuck-bit", "read-back"), ("frozen-beam", "does not follow")])
def test_a_scan_gives_up_its_places_since_the_board_was_last_shown_to_be_sound(fault, cause):
    turntable = {"profile": "grbl", "port": "twin", "angle_axis": "X", "angle_deg": [-60, 60]}
    with served(small_bench(positioner=turntable, simulation=ANALYSER | {"at": [0, 0.5]})) as lab:

        def strike(progress):
            if progress.measurements == 2:
                lab.faults.inject(fault)

        with pytest.raises(nfhil.NfhilError, match=cause):
            nfhil.scan("served.toml", at=(0, 0.5), angle_deg="-8:8:4", out="run", progress=strike)
    assert nfhil.load_run("run").rows == []


@pytest.mark.parametrize(("fault", "cause"), [("frozen-beam", "not follow"), ("stuck-bit", "read-back")])
def test_a_board_that_goes_bad_just_before_a_track_ends_is_named(fault, cause):
    with served(small_bench(simulation=ANALYSER)) as lab:

        def strike(progress):
            if progress.stage == "locked" and progress.measurements == 1:
                lab.faults.inject(fault)

        with pytest.raises(nfhil.NfhilError, match=cause):
            nfhil.track("served.toml", seconds=1.1, progress=strike)
