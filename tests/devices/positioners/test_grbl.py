"""The GRBL driver against a controller's literal replies."""

import pytest

from nfhil.devices.links.link import LinkSettings
from nfhil.devices.positioners import grbl
from nfhil.devices.positioners.driver import PositionerDriver
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.errors import DeviceError, InputError
from nfhil.model.geometry import Position
from tests.support import small_bench

TABLE = {"profile": "grbl", "port": "COM4", "angle_deg": [-70, 70]}
SLIDE = {"range_axis": "Y", "range_at_zero_m": 1.0, "range_m": [1, 6]}
BANNER = b"\r\nGrbl 1.1f ['$' for help]\r\n"
OK, DWELL = b"ok\r\n", b"G4 P0.01\n"


def report(state, x=0, y=0):
    return f"<{state}|MPos:{x:.3f},{y:.3f},0.000|FS:0,0>\r\n".encode()


class Script:
    """Each step is what must be sent next, and the reply."""

    name = "COM4"

    def __init__(self, steps):
        self.steps, self.waiting = list(steps), b""

    def write(self, data):
        sent, reply = self.steps.pop(0)
        assert data == sent
        if isinstance(reply, BaseException):
            raise reply
        self.waiting += reply

    def read(self, timeout_s):
        return self.pending()

    def pending(self):
        data, self.waiting = self.waiting, b""
        return data

    def open(self): ...


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(grbl, "_ASK_EVERY_S", 0.002)


def opened(*steps, start=None, **keys):
    settings, script = (
        PositionerSettings(**TABLE | keys),
        Script([*(start or [(b"?", report("Idle"))]), *steps]),
    )
    driver = PositionerDriver(grbl.Grbl(settings, script, LinkSettings()), settings)
    driver.open()
    return driver, script


def test_a_move_ends_only_with_the_dwell_and_is_confirmed():
    driver, script = opened(
        (b"G21 G90 G53 G0 X30.000 Y1500.000\n", OK),
        (DWELL, b""),
        (b"?", report("Run", 10, 700)),
        (b"?", report("Run", 29, 1490) + OK),
        (b"?", report("Idle", 29.981, 1500)),
        **SLIDE,
    )
    driver.move_to(Position(30, 2.5))
    assert (driver.pose, script.steps) == (Position(29.981, 2.5), [])


def test_sign_offset_scale_and_feed_rate():
    keys = {
        "angle_axis": "Z",
        "angle_sign": -1,
        "angle_at_zero_deg": 5,
        "units_per_deg": 0.5,
        "feed_rate": 600,
    }
    driver, _ = opened(
        (b"G21 G90 G94 G53 G1 Z-10.000 F600.000\n", OK),
        (DWELL, OK),
        (b"?", b"<Idle|MPos:0.000,0.000,-10.000|FS:0,0>\r\n"),
        **keys,
    )
    driver.move_to(Position(25, 3))
    assert driver.pose == Position(25, 3)


def test_it_waits_for_a_controller_that_is_starting_and_for_its_work_offset():
    start = [
        (b"?", b""),
        (b"?", BANNER),
        (b"?", b"<Idle|WPos:0.000,0.000,0.000|FS:0,0>\r\n"),
        (b"?", b"<Idle|WPos:0.000,0.000,0.000|FS:0,0|WCO:-4.000,0.000,0.000>\r\n"),
    ]
    steps = [(b"G21 G90 G53 G0 X6.000\n", OK), (DWELL, OK), (b"?", b"<Idle|WPos:10.000,0.000,0.000>\r\n")]
    driver, _ = opened(*steps, start=start)
    driver.move_to(Position(6, 1))
    assert driver.pose.angle_deg == 6


def test_a_move_that_a_stopped_run_left_on_hold_is_dropped():
    _, script = opened(start=[(b"?", report("Hold:0", 3)), (b"\x18", BANNER), (b"?", report("Idle", 3))])
    assert script.steps == []


def test_a_locked_controller_is_neither_unlocked_nor_homed():
    with pytest.raises(DeviceError, match=r"(?s)locked.*\$H"):
        opened(start=[(b"?", report("Alarm"))])  # anything more that was sent would fail the script


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([b"ALARM:2\r\n"], "soft limits"),
        ([b"error:20\r\n"], "does not know that command"),
        ([OK, b"ALARM:1\r\n"], "limit switch"),
        ([OK, BANNER], "was reset"),
        ([OK, b"", report("Door:0", 4)], "Door"),
        ([OK, OK, report("Idle", 9)], "stopped at 9 degrees"),
    ],
)
def test_trouble_stops_it_with_its_meaning(steps, words):
    driver, _ = opened(*zip([b"G21 G90 G53 G0 X10.000\n", DWELL, b"?"], steps, strict=False))
    with pytest.raises(DeviceError, match=words):
        driver.move_to(Position(10, 1))
    assert driver.pose is None


def test_ctrl_c_holds_the_motion():
    driver, script = opened(
        (b"G21 G90 G53 G0 X10.000\n", OK),
        (DWELL, KeyboardInterrupt()),
        (b"!", b""),
        (b"?", report("Hold:1", 2)),
        (b"?", report("Hold:0", 3)),
    )
    with pytest.raises(KeyboardInterrupt):
        driver.move_to(Position(10, 1))
    assert (driver.hold(), script.steps) == ("The positioner's motion is held.", [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"angle_deg": None}, "angle_deg' is missing"), ({"range_axis": "Y"}, "range_m' is missing")],
)
def test_a_motor_needs_its_limits(keys, words):
    with pytest.raises(InputError, match=words):
        small_bench(positioner=TABLE | keys)
