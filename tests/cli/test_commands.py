import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from nfhil.bench.load import load_bench
from nfhil.cli import app
from tests.support import NFHIL, RADIO, cli, write_bench

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example(name):
    assert f"  nfhil {name} " in cli(name, "--help").stdout


@pytest.mark.system
@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], {"numpy", "pydantic", "zmq", "matplotlib", "rich.console"}),
        (["train", "paper"], {"scipy", "matplotlib"}),
    ],
)
def test_a_command_imports_nothing_heavy_that_it_does_not_need(arguments, heavy):
    log = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "nfhil", *arguments], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in log.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & heavy


@pytest.mark.system
def test_json_is_alone_on_standard_output_and_progress_is_plain_lines():
    Path("noisy.py").write_text(
        "def strategy(task):\n    print('hello')\n    yield [[1] * 16, [1, -1] * 8]\n"
    )
    bench = write_bench(simulation={"at": [0, 1]}, receiver=RADIO | {"sample_rate_hz": 20_000})
    command = [*NFHIL, "train", bench, "--simulate", "--json", "--verbose", "--strategy", "noisy:strategy"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    assert (result["measurements"], result["codes"]) == (2, [0] * 16)
    assert {"strategy", "power_db", "estimate", "run_dir"} <= set(result)
    assert "> SET 0,32,0,32" in done.stderr
    assert "< OK\\n" in done.stderr
    assert "search: 1, best" in done.stderr
    assert "\x1b" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "lab46"], "Did you mean 'lab64'"),
        (["train", "--budget", "0"], "budget"),
        (["train", "--seed", "-1"], "seed"),
        (["train", "--calibration", "none.json"], "Cannot read"),
        (["train", "--resume", "."], "not a run folder"),
        (["steer", "lab64", "--at=200,1"], "-90 to 90"),
        (["design", "lab64", "--out", "book.xls"], ".npz"),
        (["design", "lab64", "--out", "b.npz", "--angle-deg=20,10"], "lower end first"),
        (["compare", "lab64", "--trials", "0"], "trials"),
        (["compare", "lab64", "--snr-db", "low"], "not a list of numbers"),
        (["compare", "lab64", "--bits", "40"], "phase_bits"),
        (["report", "nowhere"], "not a run folder"),
        (["init", "--from", "adar100"], "Did you mean 'adar1000'"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, message):
    done = cli(*arguments, "--json")
    assert (done.exit_code, list(Path().iterdir())) == (2, [])
    assert message in done.stderr
    assert set(json.loads(done.stdout)) == {"error", "remedy"}


@pytest.mark.system
def test_init_writes_files_that_work_and_overwrites_nothing():
    assert cli("init").exit_code == cli("init", "--profile").exit_code == 0
    text = Path("bench.toml").read_text()
    assert cli("init").exit_code == 2
    assert load_bench("bench.toml").is_simulated
    devices = (
        text[text.index("# [board]") :].replace("\n# ", "\n")[2:].replace('"text-serial"', '"profile.toml"')
    )
    Path("mine.toml").write_text(text[: text.index("# [board]")] + devices)
    assert not load_bench("mine.toml").is_simulated
    assert "> SET " in cli("steer", "mine.toml", "--at=0,2", "--simulate", "-v").stderr


def test_a_copied_profile_brings_its_table():
    assert cli("init", "--from", "adar1000", "board/mine.toml").exit_code == 0
    bench = load_bench(write_bench(array={"phase_bits": 7}, simulation={"profile": "board/mine.toml"}))
    assert bench.profile == load_bench("cn0566").profile


@pytest.mark.system
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_emulate_prints_a_bench_that_reaches_it_on_loopback():
    command = [*NFHIL, "emulate", "lab64", "--at=20,2", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            text = json.loads(server.stdout.readline())["bench"]
            Path("emulated.toml").write_text(text)
            assert cli("steer", "emulated.toml", "--at=20,2").exit_code == 0
        finally:
            server.terminate()
        assert "loses 0.0" in server.stderr.read()
    assert tomllib.loads(text)["board"]["port"].startswith("socket://127.0.0.1:")
    assert tomllib.loads(text)["receiver"]["address"].startswith("tcp://127.0.0.1:")
