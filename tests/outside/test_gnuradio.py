"""Closed loops through a real GNU Radio process, whose signal level follows the virtual board."""

import re
import shutil
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.bench.simulation_settings import Habits
from nfhil.sim.air import Air
from nfhil.sim.devices.board import VirtualBoard
from nfhil.sim.devices.ports import SocketPort
from nfhil.sim.faults import Faults
from nfhil.sim.lab import seeded_channel
from tests.support import ROOT, require, small_bench, write_bench

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def python():
    """GNU Radio lives in the system's Python, not in a virtual environment."""
    candidates = filter(None, map(shutil.which, ["/usr/bin/python3", "python3"]))
    works = [
        path
        for path in candidates
        if not subprocess.run([path, "-c", "import gnuradio"], capture_output=True).returncode
    ]
    require(works, "GNU Radio")
    return works[0]


class AirToGnuRadio(Air):
    def __init__(self, process, *arguments, **options):
        self._process = process
        super().__init__(*arguments, **options)

    def change(self, *arguments, **options):
        super().change(*arguments, **options)
        print(time.monotonic(), *self.fields([1e18])[0] / 20, file=self._process.stdin, flush=True)


@contextmanager
def lab(python, kind, array):
    bench = small_bench(array=array, simulation={"profile": "text-serial"})
    channel = seeded_channel(bench, 0, nfhil.Position(24, 0.4))
    script = Path(__file__).with_name("gnuradio_lab.py")
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = stack.enter_context(subprocess.Popen([python, script, kind], **pipes))
        stack.callback(process.kill)
        addresses = process.stdout.readline().split()
        air = AirToGnuRadio(process, bench.array, channel, separate_chains=bool(array))
        board = VirtualBoard(bench.commands, air.change, Faults({}), Habits(), applies_weights=False)
        port = stack.enter_context(closing(SocketPort(board, 10 / 115_200, "127.0.0.1")))
        yield {"profile": "text-serial", "port": port.serial_name}, addresses, air


HYBRID = {"rf_chains": 2, "connection": "sub"}


@pytest.mark.parametrize(
    ("kind", "receiver", "route"),
    [
        ("shipped", {}, None),
        ("bursts", {}, None),
        ("int16-rep", {"item": "int16", "socket": "req", "tone_hz": 5000}, None),
        (
            "power-push",
            {"item": "float32-db", "socket": "pull", "pass_tags": False, "sample_rate_hz": 1000},
            None,
        ),
        ("hybrid", {}, "flowgraph"),
        ("channels", {"vector_length": 2}, "combine"),
    ],
)
def test_training_through_gnu_radio(python, kind, receiver, route):
    array = HYBRID if route else {}
    with lab(python, kind, array) as (board, addresses, air):
        receiver = {"address": addresses[0], "sample_rate_hz": 50_000, "pass_tags": True} | receiver
        digital = (
            {"digital": {"route": route, "address": addresses[1] if addresses[1:] else None}} if route else {}
        )
        result = nfhil.train(write_bench(array=array, board=board, receiver=receiver, **digital))
    assert result.truth is None
    assert result.estimate.angle_deg == pytest.approx(24, abs=2)
    assert air.codes[0].tolist() == result.codes.tolist()
    assert air.channel.loss_db(result.weights, air.array) < 1
    # Every reading is its own beam's, and on a hybrid array that needs the right digital weights too.
    run = nfhil.load_run(result.run_dir)
    expected = np.sqrt(air.channel.power(run.weights)) / 20
    found = np.sqrt(run.powers / (50 if kind == "power-push" else 1))
    assert found == pytest.approx(expected, abs=0.03 * expected.max())


FLOWGRAPHS = ROOT / "configs" / "flowgraphs"
SOURCES = {
    "sdr": ["uhd.usrp_source(", "range(0,1)"],
    "hybrid": ["uhd.usrp_source(", "range(0,2)", "(self.combiner, 'set_A')"],
    "pluto": ["iio.fmcomms2_source_fc32(", "[True, True], 4096", "set_gain_mode(0, 'manual')"],
    "pluto_hybrid": [
        "[True, True, True, True], 4096",
        "set_gain_mode(1, 'manual')",
        "(self.combiner, 'set_A')",
    ],
    "rtlsdr": ["'driver=' + 'rtlsdr'", "stream_args = 'bufflen=16384'", "set_gain_mode(0, False)"],
}


def test_each_companion_file_compiles_to_its_radios_own_block(python, tmp_path):
    paths = sorted(FLOWGRAPHS.glob("*.grc"))
    command = [python, shutil.which("grcc"), "-o", tmp_path, *paths]  # at once, since it is slow to start
    subprocess.run(
        command, check=True, capture_output=True, env={"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}
    )
    assert len(paths) == len(SOURCES)
    for path in paths:
        name = re.search(r" id: (\w+)", path.read_text())[1]
        require_own_block(path, (tmp_path / f"{name}.py").read_text())


def require_own_block(path, code):
    sink = "pub_sink(gr.sizeof_gr_complex, 1, 'tcp://127.0.0.1:5555', 100, True"
    wanted = [*SOURCES[path.stem.removesuffix("_to_zmq")], sink, "freq - samp_rate / 8"]
    assert [text for text in wanted if text not in code] == []
    # A radio throws if it is asked for an antenna or a DC correction that it lacks.
    assert set(re.findall(r"set_antenna\((.*)\)", code)) <= {'"RX2", 0', '"RX2", 1', "0, 'RX'"}
    assert set(re.findall(r"set_dc_offset_mode\((.*)\)", code)) <= {"0, False"}


# A real block would look for its radio, so each is replaced by a mock that has only the real one's methods.
OPENING = """
import sys
from unittest import mock
from gnuradio import iio, soapy, uhd
import sdr_to_zmq
for module, name in ((uhd, "usrp_source"), (iio, "fmcomms2_source_fc32"), (soapy, "source")):
    setattr(module, name, mock.Mock(return_value=mock.Mock(spec=dir(getattr(module, name)), name=name)))
sdr = sdr_to_zmq.open_sdr(sdr_to_zmq.arguments("").parse_args(sys.argv[1:]))
print(sdr, sdr.mock_calls, soapy.source.call_args)
"""


@pytest.mark.parametrize(
    ("driver", "channels", "calls"),
    [
        ("uhd", 2, ["usrp_source", "set_center_freq(999875000.0, 1)"]),
        ("plutosdr", 2, ["fmcomms2", "set_frequency(999875000)", "(1, 'manual'),\n call.set_gain(1, 20)"]),
        ("rtlsdr", 1, ["set_frequency(0, 999875000.0)", "set_gain_mode(0, False)", "bufflen=16384"]),
    ],
)
def test_the_script_opens_each_radios_own_block_off_dc(python, driver, channels, calls):
    options = ["--driver", driver, "--channels", str(channels), "--frequency-hz", "1e9"]
    done = subprocess.run(
        [python, "-B", "-c", OPENING, *options], cwd=FLOWGRAPHS, capture_output=True, text=True
    )
    assert [call for call in calls if call not in done.stdout] == [], done.stderr
