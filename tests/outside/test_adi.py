"""The Pluto's and the Phaser's drivers, through the real pyadi-iio and libiio, against a loopback iiod."""

import re
import select
import socket
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.bench.load import load_bench
from nfhil.devices.adi import _library
from nfhil.devices.boards.drivers.phaser import Phaser
from nfhil.devices.meters.drivers.pluto import Pluto
from tests.engine.test_closed_loop import served
from tests.support import DATA, ROOT, cli, require, small_bench, write_bench

pytestmark = pytest.mark.system

PLUTO = {"driver": "pluto", "port": "ip:127.0.0.1:1", "lo_hz": 2.4e9}


@pytest.fixture
def libiio():
    try:
        return _library()
    except nfhil.InputError as error:
        require(False, f"pyadi-iio and libiio. {error}")


def phaser_bench(**simulation):
    """The shipped bench, with its last two tables uncommented, as its owner is told to."""
    head, tables = (ROOT / "configs/cn0566.toml").read_text().split("# [board]")
    tables = re.sub(r"(?m)^# ", "", tables).replace("phaser.local", "127.0.0.1")
    Path("phaser.toml").write_text(f"{head}[board]{tables}")
    return load_bench("phaser.toml").changed(simulation=simulation)


@pytest.mark.parametrize("chains", [1, 2])
def test_a_pluto_trains_and_is_left_as_found(libiio, chains):
    array = {"rf_chains": 2, "connection": "sub"} if chains == 2 else {}
    digital = {"digital": {"route": "combine"}} if chains == 2 else {}
    with served(small_bench(array=array, meter=PLUTO, **digital)) as lab:
        result = nfhil.train("served.toml")
        assert lab.loss_db() < 0.5
        assert lab.meter.is_as_found
    assert not result.warnings


def test_a_reading_is_of_the_present_beam_and_not_of_the_dc_offset(libiio):
    with served(small_bench(meter=PLUTO, simulation={"snr_db": 40})) as lab:
        air = lab.air
        focused = air.array.realise(air.channel.row.conj()[None]).codes[0]
        nulled = (focused + 32 * (np.arange(16) % 2)) % 64
        with closing(Pluto(28e9, 16, 1, lab.meter.uri, lo_hz=2.4e9)) as pluto:
            pluto.identify()
            pluto.adjust(air.change(codes) for codes in (focused, nulled, focused))
            powers = []
            for codes in (focused, nulled, focused):
                air.change(codes)
                powers.append(pluto.read_power())
    assert powers[1] < 0.01 * powers[0]  # the offset alone is 0.09 of it
    assert powers[2] == pytest.approx(powers[0], rel=0.02)


def test_clipping_at_a_fixed_gain_is_told(libiio):
    with served(small_bench(meter=PLUTO | {"gain_db": 60})):
        result = cli("check", "served.toml")
    assert result.exit_code == 1
    assert re.search("overload|clip", result.output)


def test_a_phaser_is_checked_calibrated_and_trained(libiio):
    with served(phaser_bench(phase_error_deg=90)) as lab:
        assert cli("check", "served.toml").exit_code == 0
        spot = lab.air.channel.position
        nfhil.calibrate("served.toml", at=(spot.angle_deg, spot.range_m), out="cal.json")
        result = nfhil.train("served.toml", calibration="cal.json")
        assert lab.loss_db() < 0.5
    assert result.estimate.angle_deg == pytest.approx(spot.angle_deg, abs=2)


@pytest.mark.parametrize(
    ("array", "antenna"),
    [
        ({"channel_of_element": None}, 1),
        ({}, 1),
        ({"channel_of_element": [1, 0, 3, 2, 5, 4, 7, 6]}, 6),  # upside down
    ],
)
def test_a_phaser_follows_the_benchs_channel_map(libiio, array, antenna):
    import iio

    with served(phaser_bench().changed(array=array)) as lab:
        result = nfhil.train("served.toml")
        assert lab.loss_db() < 0.5
        chip, channel = {1: ("BEAM1", "voltage3"), 6: ("BEAM0", "voltage0")}[antenna]
        context = iio.Context(lab.bench.settings.board.port)
        device = next(device for device in context.devices if device.label == chip)
        phase_deg = float(device.find_channel(channel).attrs["phase"].value)
    assert phase_deg == pytest.approx(-360 * int(result.codes[1]) / 128 % 360, abs=0.01)


def test_a_simulation_opens_no_port_that_a_drivers_options_name(libiio):
    with socket.create_server(("127.0.0.1", 0)) as real:
        options = {"options": {"port": f"ip:127.0.0.1:{real.getsockname()[1]}"}}
        with served(phaser_bench().changed(board=options, meter=options)):
            assert cli("check", "served.toml").exit_code == 0
        assert not select.select([real], [], [], 0)[0]


def test_a_frozen_phaser_is_not_hidden_by_digital_weights_that_still_work(libiio):
    with served(phaser_bench(faults={"frozen-beam": 3})), pytest.raises(nfhil.SignalError):
        nfhil.train("served.toml")


def test_the_phasers_chips_and_oscillator_get_the_documented_values(libiio):
    import iio

    with served(phaser_bench()) as lab:
        uri = lab.bench.settings.board.port
        Phaser(10.25e9, 8, 128, uri).set_codes(np.array([0, 32, 0, 0, 0, 0, 0, 64]))
        context = iio.Context(uri)
        devices = {device.label or device.name: device for device in context.devices}

        def value(device, channel, name, is_output=False):
            return float(devices[device].find_channel(channel, is_output).attrs[name].value)

        assert value("adf4159", "altvoltage0", "frequency", True) == (10.25e9 + 2.2e9) / 4
        assert value("BEAM1", "voltage3", "phase") == 270  # element 2, delayed by a quarter turn
        assert value("BEAM0", "voltage1", "phase") == 180  # element 8


@pytest.mark.parametrize("port", [None, "ip:", "usb:", "pluto.local"])
def test_an_address_that_would_start_a_scan_is_refused(port, monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)  # so that nothing could scan, were the guard to fail
    with pytest.raises(nfhil.InputError, match="whole address"):
        Pluto(2.4e9, 8, 1, port)


def test_a_missing_library_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(nfhil.InputError, match="pip install pyadi-iio"):
        Pluto(2.4e9, 8, 1, PLUTO["port"])


def test_a_bench_copied_from_the_first_cn0566_still_trains():
    assert nfhil.train(DATA / "cn0566-with-flowgraph.toml", simulate=True).loss_db < 1


STOCK = {"habits": {"meter_band_hz": [325e6, 3.8e9]}}


@pytest.mark.parametrize("tells_limits", [True, False])
def test_a_stock_pluto_explains_what_it_cannot_tune_to(libiio, tells_limits, monkeypatch):
    if not tells_limits:
        monkeypatch.setattr(Pluto, "_available", lambda *_: None)
    with served(small_bench(meter=PLUTO | {"lo_hz": 5.8e9}, simulation=STOCK)) as lab:
        with pytest.raises(nfhil.DeviceError, match=r"(?s)cannot tune to 5\.[78].*stock Pluto.*AD9364"):
            nfhil.train("served.toml")
        assert lab.meter.is_as_found


def test_a_stock_pluto_trains_at_its_lowest_frequency_within_its_bandwidth(libiio):
    with served(small_bench(meter=PLUTO | {"lo_hz": 326e6}, simulation=STOCK)) as lab:
        nfhil.train("served.toml")
        assert lab.loss_db() < 0.5
        with pytest.raises(nfhil.InputError, match="outside 200 kHz to 20 MHz"):
            Pluto(2.4e9, 16, 1, lab.meter.uri, bandwidth_hz=30e6).identify()


@pytest.mark.parametrize(("owners_hz", "gain_db"), [(900e6, 73), (5.8e9, -8)])
def test_a_gain_that_only_the_owners_band_allows_comes_back(libiio, owners_hz, gain_db):
    with served(small_bench(meter=PLUTO)) as lab:
        owner = libiio.Pluto(lab.meter.uri)
        owner.rx_lo, owner.gain_control_mode_chan0 = int(owners_hz), "manual"
        owner.rx_hardwaregain_chan0 = gain_db
        with closing(Pluto(2.4e9, 16, 1, lab.meter.uri)) as pluto:
            pluto.identify()
        assert (owner.rx_lo, owner.rx_hardwaregain_chan0) == (owners_hz, gain_db)


def test_a_setting_that_a_driver_does_not_take_is_refused(libiio):
    with pytest.raises(nfhil.InputError, match=r"meter\.parameter would have no effect"):
        nfhil.train(write_bench(meter=PLUTO | {"parameter": "S21"}), simulate=True)


@pytest.mark.parametrize("source_hz", [10.013e9, 10.6917e9])
def test_a_phasers_source_is_found_anywhere_in_its_band(libiio, source_hz, monkeypatch):
    monkeypatch.setattr("nfhil.devices.boards.drivers.phaser._LOCK_S", 0)
    with served(phaser_bench(habits={"source_hz": source_hz})):
        assert f"array.frequency_hz = {source_hz / 1e9:.3f}e9" in " ".join(
            cli("check", "served.toml").output.split()
        )


def test_a_phaser_follows_a_source_that_has_drifted_a_little(libiio, monkeypatch):
    monkeypatch.setattr("nfhil.devices.boards.drivers.phaser._LOCK_S", 0)
    with served(phaser_bench(habits={"source_hz": 10.28e9})) as lab:
        nfhil.train("served.toml")
        assert lab.loss_db() < 0.5
