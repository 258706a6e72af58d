"""Each shipped meter against answers in its maker's form, and what a meter does about bad ones."""

from pathlib import Path

import pytest

from nfhil.devices.meters.profile import load_meter_profile
from nfhil.errors import DeviceError, InputError
from tests.devices.meters.instrument import Instrument, opened
from tests.support import ROOT

SDATA = "CALC1:DATA? SDATA"
SCAN = "scan 2400000000 2400000000 2"
SWEEPS = ["50000 900000000 101", "2400000000 2400000000 101"]  # as found, and once it is set
# For each: one reading's commands with their answers, and the reading.
READINGS = {
    "keysight-pna": (
        {"SENS1:SWE:MODE SING": None, "*OPC?": "+1", SDATA: "+3.00000000000E-003,-4.00000000000E-003"},
        0.003 - 0.004j,
    ),
    "keysight-ena": (
        {"TRIG:SING": None, "*OPC?": "+1", "CALC1:DATA:SDAT?": "+1.0E-002,+2.0E-002,+3.0E-002,+4.0E-002"},
        0.02 + 0.03j,
    ),
    "rs-znb": (
        {"INIT1:IMM": None, "*OPC?": "1", "CALC1:DATA? SDAT": "0.5,-0.25", "STAT:QUES:INT:HARD:COND?": "0"},
        0.5 - 0.25j,
    ),
    "librevna": (
        {
            "VNA:ACQ:STOP": None,
            "VNA:ACQ:SINGLE TRUE": None,
            "*OPC?": "1",
            "VNA:TRAC:DATA? S21": "[0,0.1,-0.2],[0.001,0.3,-0.4]",
            "DEV:STA:ADCOVER?": "FALSE",
        },
        0.2 - 0.3j,
    ),
    "nanovna": (
        {f"{SCAN} 7": "2400000000 0.9 0.1 0.010000 -0.020000 \r\n2400000000 0,9 0,1 0,030 -0,020 "},
        0.02 - 0.02j,
    ),
    "log-detector": ({"READ?": "1.250 V"}, 1e-5),
    # Powers are averaged in milliwatts, and not in dBm.
    "rs-fsw": (
        {"INIT": None, "*OPC?": "1", "TRAC? TRACE1": "-1.0E+01,-2.0E+01", "STAT:QUES:POW:COND?": "0"},
        0.055,
    ),
    "keysight-x-series": ({"READ:SAN1?": "0.0,-3.0E+01,1E-3,-3.0E+01", "STAT:QUES:INT:COND?": "+0"}, 1e-3),
    "rs-nrp": ({"INIT:IMM": None, "STAT:OPER:COND?": "0", "FETCH?": "2.5E-06,0.0,0.0"}, 2.5e-3),
    "tinysa": ({f"{SCAN} 3": "2400000000 -:.000000e+01 0.0 \r\n2400000000 -1.000000e+02 0.0 "}, 1e-10),
}


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr("nfhil.devices.meters.dialogue._QUIET_S", 0)


def test_a_shell_whose_first_prompt_comes_late_is_not_read_one_answer_behind(monkeypatch):
    monkeypatch.setattr(Instrument, "read", lambda self, _, take=Instrument.pending: take(self))
    monkeypatch.setattr(Instrument, "pending", lambda self: b"")
    meter, _ = opened("nanovna", {"version": "1.2.3", "sweep": SWEEPS.copy()})
    assert meter.snapshot()["found"]["sweep"] == "50000 900000000 101"


def test_every_shipped_meter_is_covered():
    assert {path.stem for path in (ROOT / "meter_profiles").iterdir()} == set(READINGS)


@pytest.mark.system
@pytest.mark.parametrize("name", READINGS)
def test_a_reading_is_triggered_awaited_and_fetched(name):
    exchange, expected = READINGS[name]
    meter, instrument = opened(name, exchange | {"version": "1.2.3", "sweep": SWEEPS.copy()})
    set_up = len(instrument.heard)
    reading = meter.read_complex() if isinstance(expected, complex) else meter.read_power()
    assert reading == pytest.approx(expected, rel=1e-9, abs=0)
    assert instrument.orders_since(set_up) == list(exchange)
    assert not meter.is_overloaded()


def test_the_owners_settings_come_back_in_reverse_order():
    found = {"SENS1:SWE:MODE?": "CONT", "CALC1:PAR:SEL?": '"CH1_S11_1"', "SENS1:SWE:POIN?": "+201"}
    meter, instrument = opened("keysight-pna", found)
    assert {"SENS1:FREQ:CW 2400000000", "SENS1:AVER OFF"} <= set(instrument.heard)
    assert not any("BWID" in command for command in instrument.heard)  # the bench gave none
    set_up = len(instrument.heard)
    meter.close()
    assert instrument.orders_since(set_up) == [
        "FORM OLD",
        "TRIG:SOUR OLD",
        "SENS1:AVER OLD",
        "SENS1:SWE:POIN +201",
        "SENS1:FREQ:CW OLD",
        "SENS1:SWE:TYPE OLD",
        "CALC1:PAR:DEL 'nfhil'",
        'CALC1:PAR:SEL "CH1_S11_1"',
        "SENS1:SWE:MODE CONT",
    ]


def test_it_is_restored_after_ctrl_c_in_the_middle_of_a_reading():
    meter, instrument = opened("keysight-pna", {"SENS1:SWE:MODE?": "CONT", "*OPC?": KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt):
        meter.read_complex()
    meter.close()
    assert instrument.orders_since(0)[-1] == "SENS1:SWE:MODE CONT"


def test_a_meter_that_cannot_be_restored_says_how_to():
    meter, instrument = opened("keysight-pna", {"SENS1:SWE:POIN?": "+201"})
    instrument.answers |= {"*IDN?": None, "SYST:ERR?": None}
    with pytest.raises(DeviceError, match=r"(?s)not left as it was found.*SENS1:SWE:POIN \+201"):
        meter.close()


@pytest.mark.parametrize("bad", ["+9.91E+37,+9.91E+37", "-9.9E37,0", "NaN,0", "1.0", "#18abcdefgh", "", None])
def test_what_is_not_data_is_read_again_and_then_refused(bad):
    meter, instrument = opened("keysight-pna", {SDATA: [bad, "0.5,0", bad]})
    assert meter.read_complex() == 0.5
    assert instrument.heard.count("SENS1:SWE:MODE SING") == 2
    with pytest.raises(DeviceError, match="Tried 3 times"):
        meter.read_complex()


def test_an_empty_trace_is_not_a_low_level():
    meter, _ = opened("rs-fsw", {"TRAC? TRACE1": "-901,-901", "STAT:QUES:POW:COND?": "0"})
    with pytest.raises(DeviceError, match="no valid reading"):
        meter.read_power()


def test_the_data_of_a_refused_trigger_are_not_used():
    meter, instrument = opened("keysight-pna", {SDATA: ["0.1,0", "0.2,0"]})
    instrument.answers["SYST:ERR?"] = ['-213,"Init ignored"', "+0"]
    assert meter.read_complex() == 0.2


@pytest.mark.system
def test_a_sensor_is_polled_until_it_has_finished():
    meter, instrument = opened("rs-nrp", {"STAT:OPER:COND?": ["16", "48", "32"], "FETCH?": "1E-3"})
    meter.read_power()
    assert instrument.orders_since(0)[-4:] == [*["STAT:OPER:COND?"] * 3, "FETCH?"]


@pytest.mark.parametrize(("status", "is_overloaded"), [("8", True), ("2", False)])
def test_only_the_overload_bits_count(status, is_overloaded):
    meter, _ = opened("rs-znb", {"CALC1:DATA? SDAT": "1,0", "STAT:QUES:INT:HARD:COND?": status})
    meter.read_complex()
    assert meter.is_overloaded() == is_overloaded


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ('{ send = "*RST" }', "would preset"),
        ('{ send = "*cls;syst:fpreset" }', "would preset"),
        ('{ set = "FREQ", to = "{frequency}" }', "frequency_hz"),
        ('{ save = "FREQ?", send = "FREQ 1" }', "`save` needs"),
    ],
)
def test_a_bad_profile_is_refused_before_anything_is_sent(step, words):
    text = f'identify = "*IDN?"\nfetch = "READ?"\nreply = {{ unit = "dbm" }}\nsetup = [{step}]\n'
    Path("mine.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_meter_profile("mine.toml", Path())


@pytest.mark.parametrize(
    ("name", "answers", "words"),
    [
        ("librevna", {"VNA:FREQ:CENT?": "6000000000"}, "6 GHz"),
        ("nanovna", {"sweep": [SWEEPS[0], "2230196224 2230196224 101"]}, "2.2302 GHz"),
        ("tinysa", {"sweep": [SWEEPS[0], "350000000 350000000 290"]}, "350 MHz"),
        ("keysight-pna", {"SENS1:FREQ:CW?": "+2.65000000000E+010"}, "26.5 GHz"),
        ("keysight-ena", {"SENS1:FREQ:STOP?": "+8.5E+009"}, "8.5 GHz"),
        ("keysight-x-series", {"FREQ:CENT?": "2.65E+10"}, "26.5 GHz"),
        ("rs-znb", {"SENS1:FREQ:CW?": "20000000000"}, "20 GHz"),
        ("rs-fsw", {"FREQ:CENT?": "26500000000"}, "26.5 GHz"),
        ("rs-nrp", {"SENS:FREQ?": "1.8E+10"}, "18 GHz"),
    ],
)
def test_a_frequency_that_the_meter_did_not_take_is_refused(name, answers, words):
    with pytest.raises(DeviceError, match=f"frequency of 28 GHz, and is at {words}"):
        opened(name, answers, frequency_hz=28e9)


def test_a_bandwidth_may_be_rounded_but_not_clamped():
    meter, _ = opened("librevna", {"VNA:ACQ:IFBW?": "3000"}, bandwidth_hz=2500.0)
    assert meter.snapshot()["bandwidth_hz"] == 3000
    with pytest.raises(DeviceError, match="bandwidth of 1 MHz, and is at 50 kHz"):
        opened("librevna", {"VNA:ACQ:IFBW?": "50000"}, bandwidth_hz=1e6)


def test_a_librevna_is_taken_out_of_a_power_sweep_and_put_back():
    meter, instrument = opened("librevna", {"VNA:SWEEP?": "POWER"})
    assert instrument.heard.index("VNA:SWEEP FREQUENCY") < instrument.heard.index("VNA:FREQ:CENT 2400000000")
    meter.close()
    assert instrument.heard.index("VNA:SWEEP POWER") > instrument.heard.index("VNA:FREQ:START OLD")


@pytest.mark.parametrize(
    ("name", "sent", "restored"),
    [("nanovna", "bandwidth 100 Hz", "bandwidth 3"), ("tinysa", "rbw 0.1", "rbw auto")],
)
def test_a_shell_gets_its_bandwidth_in_its_own_unit(name, sent, restored):
    answers = {"sweep": SWEEPS.copy(), "bandwidth": ["bandwidth 3 (1000Hz)", "bandwidth 39 (100Hz)"]}
    meter, instrument = opened(name, answers, bandwidth_hz=100.0)
    assert sent in instrument.heard
    set_up = len(instrument.heard)
    meter.close()
    assert instrument.orders_since(set_up) == [restored, f"sweep {SWEEPS[0]}", "resume"]


def test_a_bandwidth_that_a_tinysa_refuses_is_named():
    with pytest.raises(DeviceError, match="refused 'rbw 5000'"):
        opened("tinysa", {"rbw 5000": "usage: rbw 0.2..850|auto\r\n600kHz"}, bandwidth_hz=5e6)


@pytest.mark.parametrize(
    ("name", "setting"),
    [("rs-nrp", {"bandwidth_hz": 1e3}), ("nanovna", {"parameter": "S11"}), ("rs-znb", {"window_s": 0.1})],
)
def test_a_setting_that_the_profile_cannot_apply_is_refused(name, setting):
    with pytest.raises(InputError, match=f"meter.{next(iter(setting))} would have no effect"):
        opened(name, {}, **setting)


@pytest.mark.parametrize(
    "numbers", [{"OFF": "1", "ON": "2"}, {"OFF": "0", "ON": "1"}], ids=["NRP-Z", "NRPxxS"]
)
@pytest.mark.parametrize("found", ["OFF", "ON"])
def test_a_sensor_that_answers_in_numbers_averages_and_is_left_as_found(numbers, found, monkeypatch):
    state = dict.fromkeys(["INIT:CONT", "SENS:AVER:STAT", "SENS:AVER:COUN:AUTO"], found)

    def write(self, data, write=Instrument.write):
        header, _, word = data.decode().strip().partition(" ")
        if header in state:
            state[header] = word
        self.answers |= {f"{header}?": numbers[word] for header, word in state.items()}
        write(self, data)

    monkeypatch.setattr(Instrument, "write", write)
    meter, _ = opened("rs-nrp", {})
    assert list(state.values()) == ["OFF", "ON", "OFF"]
    meter.close()
    assert list(state.values()) == [found] * 3


def test_a_nanovna_v2_is_named_before_any_letter_is_sent_to_it(monkeypatch):
    def write(self, data):
        assert data == b"\r"
        self._waiting += b"2"

    monkeypatch.setattr(Instrument, "write", write)
    with pytest.raises(DeviceError, match=r"NanoVNA V2.*does not support"):
        opened("nanovna", {})


def test_a_microcontroller_that_is_still_booting_is_asked_again():
    meter, _ = opened("log-detector", {"ID?": [None, None, "AD8318"], "READ?": ["1.0", "0.5"]})
    assert meter.read_power() == pytest.approx(meter.read_power() / 100)  # 20 dB more gave 0.5 V less
