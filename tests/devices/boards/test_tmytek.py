"""TMYTEK's units, on a double of the maker's library."""

import importlib.util
import inspect
import json
import logging
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import nfhil
from nfhil.devices.boards.drivers import tmytek
from tests.devices.boards import tlkcore_double as double
from tests.support import require, spherical_wave, write_bench

ADDRESS = "127.0.0.1"


@pytest.fixture
def connect(monkeypatch):
    """Gives a bench for a unit, and a meter on a receiver at 20 degrees."""

    def connect(unit, model, device_type, array, serial="D1-28", **options):
        library = double.library({(serial, ADDRESS, device_type): unit})
        monkeypatch.setitem(sys.modules, "tlkcore", library)
        tmytek._service.cache_clear()
        board = {
            "driver": "tmytek",
            "port": ADDRESS,
            "options": {"model": model, "serial": serial, **options},
        }
        wave = spherical_wave(20, 0.5, np.prod(array["elements"]))
        meter = SimpleNamespace(
            read_power=lambda: abs(wave @ unit.weights) ** 2, open=library.TLKCoreService.open
        )
        return write_bench(array=array, board=board), meter

    return connect


@pytest.mark.parametrize(
    ("unit", "model", "device_type"),
    [(double.BBox(16), "bbox-one", 9), (double.BBox(4), "bbox-lite", 7), (double.BBoard(4), "bboard", 12)],
)
def test_a_beamformer_trains_and_is_let_go_with_the_users_logging_as_it_was(
    connect, unit, model, device_type
):
    handlers, level = logging.root.handlers.copy(), logging.root.level
    bench, meter = connect(unit, model, device_type, {"elements": len(unit.is_off)}, mode="rx")
    assert nfhil.train(bench, meter=meter).estimate.angle_deg == pytest.approx(20, abs=1)
    assert meter.read_power() == pytest.approx(abs(unit.weights).sum() ** 2, rel=0.02)
    assert (unit.mode.name, meter.open, logging.root.handlers, logging.root.level) == (
        "RX",
        {},
        handlers,
        level,
    )


@pytest.mark.parametrize(
    ("unit", "model", "device_type", "top_db"),
    [(double.BBox(4), "bbox-lite", 7, 13.5), (double.BBoard(4), "bboard", 12, 0)],
)
def test_gains_switches_and_parking_reach_the_channels(connect, unit, model, device_type, top_db):
    def tapered(task):
        yield np.array([1, 10 ** (-3 / 20) * 1j, 0, -1])
        assert unit.gains_db[[0, 1, 3]].tolist() == [top_db, top_db - 3, top_db]
        assert unit.is_off.tolist() == [False, False, True, False]
        assert (unit.phases_deg[[1, 3]] - unit.phases_deg[0]) % 360 == pytest.approx([90, 180], abs=1)
        raise KeyboardInterrupt

    array = {"elements": 4, "gain_steps_db": [0, -1, -2, -3], "element_switches": True}
    bench, meter = connect(unit, model, device_type, array)
    with pytest.raises(KeyboardInterrupt):
        nfhil.train(bench, strategy=tapered, meter=meter)
    assert unit.is_off.all()


def test_the_band_on_the_label_comes_before_the_frequency(connect):
    bench, meter = connect(double.BBox(16), "bbox-one", 19, {"elements": 16, "frequency_hz": 27.5e9}, "D1-26")
    with nfhil.open_bench(bench, meter=meter):
        assert meter.open["D1-26"].ghz == 27.5


def test_a_surface_takes_rows_for_its_module(connect):
    surface, array = double.RISController(), {"elements": [2, 4], "phase_bits": 1}
    bench, meter = connect(surface, "xrifle", 28, array, module=2)
    bench.write_text(bench.read_text().replace("[region]", "[region]\nelevation_deg = [0, 0]"))
    with nfhil.open_bench(bench, meter=meter) as session:
        session.set_beam([1, 1, 1, -1, -1, 1, 1, 1])
    assert surface.patterns in ({2: [[0, 0, 0, 1], [1, 0, 0, 0]]}, {2: [[1, 1, 1, 0], [0, 1, 1, 1]]})


def test_a_return_code_is_not_taken_for_success(connect):
    unit = double.BBox(16)
    bench, meter = connect(unit, "bbox-one", 9, {"elements": 16})
    unit.setChannelGainPhase = lambda *_: double.require(False, double.RetCode.ERROR_BF_GAIN)
    with pytest.raises(
        nfhil.DeviceError, match=r"setChannelGainPhase\(\) failed for D1-28 with ERROR_BF_GAIN"
    ):
        nfhil.train(bench, meter=meter)
    assert unit.is_off.all() and not meter.open


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        ({"elements": 8}, {}, "has 16 channels"),
        ({"frequency_hz": 29.5e9}, {}, "tables for 27.5, 28.0, 28.5 GHz"),
        ({}, {"gain_db": 20}, "from -2 to 13.5 dB"),
        ({"gain_steps_db": [0, -3]}, {"mode": "rx"}, "differ by only 1 dB"),
        ({}, {"mode": "both"}, "tx or rx"),
    ],
)
def test_what_the_unit_cannot_do_is_refused(connect, array, options, words):
    bench, meter = connect(double.BBox(16), "bbox-one", 9, {"elements": 16} | array, **options)
    with pytest.raises(nfhil.InputError, match=words):
        nfhil.train(bench, meter=meter)
    assert not meter.open


def test_with_no_address_or_no_library_it_says_what_to_do(connect, monkeypatch):
    bench, meter = connect(double.BBox(16), "bbox-one", 9, {"elements": 16})
    monkeypatch.setitem(sys.modules, "tlkcore", None)
    with pytest.raises(nfhil.InputError, match="pip install tlkcore"):
        nfhil.train(bench, meter=meter)
    bench.write_text(bench.read_text().replace(f'port = "{ADDRESS}"', ""))
    with pytest.raises(nfhil.InputError, match="never scans"):
        nfhil.train(bench, meter=meter)


# In another process, since importing it changes the logging. Nothing is made or called.
DESCRIBE = """
import inspect, json, sys, tlkcore
from tlkcore.tmydev.DevRIS import RISController
tlkcore.RISController = RISController
found = {kind: {each.name: each.value for each in getattr(tlkcore, kind)} for kind in ("RetCode", "RFMode")}
for kind, names in json.loads(sys.argv[1]).items():
    methods = {name: inspect.signature(getattr(getattr(tlkcore, kind), name)).parameters for name in names}
    found[kind] = {
        name: [[each.name, each.default is each.empty] for each in parameters.values()]
        for name, parameters in methods.items()
    }
print(json.dumps(found))
"""


@pytest.mark.system
def test_the_double_has_the_real_librarys_signatures():
    require(importlib.util.find_spec("tlkcore"), "tlkcore")
    kinds = [double.BBox, double.BBoard, double.RISController, double.library({}).TLKCoreService]
    ours = {kind.__name__: dict(inspect.getmembers(kind, inspect.isfunction)) for kind in kinds}
    names = {kind: [name for name in methods if name[0] != "_"] for kind, methods in ours.items()}
    names["TLKCoreService"].append("__init__")
    done = subprocess.run(
        [sys.executable, "-c", DESCRIBE, json.dumps(names)], capture_output=True, check=True
    )
    real = json.loads(done.stdout.splitlines()[-1])
    for kind in (double.RetCode, double.RFMode):
        assert {each.name: each.value for each in kind}.items() <= real[kind.__name__].items()
    for kind, name in [(each, name) for each, methods in names.items() for name in methods]:
        parameters = list(inspect.signature(ours[kind][name]).parameters)
        assert [each for each, _ in real[kind][name][: len(parameters)]] == parameters, name
        assert not any(is_needed for _, is_needed in real[kind][name][len(parameters) :]), name
