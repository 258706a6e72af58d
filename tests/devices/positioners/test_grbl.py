"""The GRBL driver against a controller's literal replies."""

from types import SimpleNamespace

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


def opened(*steps, start=None, parameters=b"", **keys):
    settings, script = (
        PositionerSettings(**TABLE | keys),
        Script([*(start or [(b"?", report("Idle"))]), (b"$$\n", parameters + OK), *steps]),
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


LOCKED = [(b"?", BANNER + b"[MSG:'$H'|'$X' to unlock]\r\n" + report("Alarm"))]
HOMING = b"$20=1\r\n$22=1\r\n$23=0\r\n$27=1.000\r\n$130=150.000\r\n"
STOCK = (b"$I\n", b"[VER:1.1h.20190830:]\r\n[OPT:V,15,128]\r\n" + OK)
HOMED = {"home": True, "angle_at_zero_deg": 75}


def test_it_homes_only_before_the_first_move_and_asks_nothing_meanwhile():
    driver, script = opened(STOCK, start=LOCKED, parameters=HOMING, **HOMED)
    assert script.steps == []
    script.steps = [(b"$H\n", report("Home") + OK), (b"?", report("Idle", -1))]
    for x in (-65, -55):
        script.steps += [(b"G21 G90 G53 G0 X%.3f\n" % x, OK), (DWELL, OK), (b"?", report("Idle", x))]
    driver.move_to(Position(10, 1))
    driver.move_to(Position(20, 1))
    assert (driver.pose.angle_deg, script.steps) == (20, [])


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([(b"$H\n", b"ALARM:9\r\n" + OK + BANNER)], "found no switch"),
        ([(b"$H\n", OK), (b"?", report("Alarm"))], "locked"),
    ],
)
def test_a_failed_homing_is_not_taken_for_its_ok(steps, words):
    driver, _ = opened(STOCK, *steps, start=LOCKED, parameters=HOMING, **HOMED)
    with pytest.raises(DeviceError, match=words):
        driver.move_to(Position(10, 1))


def test_ctrl_c_stops_homing_with_a_reset():
    steps = [(b"$H\n", KeyboardInterrupt()), (b"\x18", b"")]
    driver, script = opened(STOCK, *steps, start=LOCKED, parameters=HOMING, **HOMED)
    with pytest.raises(KeyboardInterrupt):
        driver.move_to(Position(10, 1))
    assert ("homing is stopped" in driver.hold(), script.steps) == (True, [])


def test_homing_that_is_switched_off_is_named():
    with pytest.raises(InputError, match=r"\$22=0"):
        opened(parameters=b"$22=0\r\n", **HOMED)


FLUIDNC = [
    (b"$I\n", b"[VER:4.0 FluidNC v4.0.4:]\r\n" + OK),
    (b"$/axes/x/max_travel_mm\n", b"$/axes/x/max_travel_mm=150.000\r\n" + OK),
    (b"$/axes/x/homing/mpos_mm\n", b"$/axes/x/homing/mpos_mm=-75.000\r\n" + OK),
    (b"$/axes/x/homing/positive_direction\n", b"$/axes/x/homing/positive_direction=false\r\n" + OK),
]


@pytest.mark.parametrize(
    ("steps", "direction", "fitting_zero_deg", "travel"),
    [
        ([STOCK], b"", 75, "-150 to 0"),
        ([STOCK], b"$23=1\r\n", 75, "-150 to 0"),
        ([(b"$I\n", b"[OPT:VZ,15,128]\r\n" + OK)], b"$23=1\r\n", -75, "0 to 150"),
        (FLUIDNC, b"", 0, "-75 to 75"),
    ],
)
def test_the_limits_must_lie_within_the_controllers_own(steps, direction, fitting_zero_deg, travel):
    opened(*steps, parameters=HOMING + direction, angle_at_zero_deg=fitting_zero_deg)
    with pytest.raises(InputError, match=f"own travel is {travel}. Nothing was moved"):
        opened(*steps, parameters=HOMING + direction, angle_at_zero_deg=fitting_zero_deg + 10)


@pytest.mark.parametrize(("boot_s", "meanwhile"), [(9, b""), (45, b"[MSG:INFO: Connecting.]\r\n")])
def test_it_waits_while_fluidnc_joins_its_network(boot_s, meanwhile, monkeypatch):
    now_s = [0.0]

    class Booting(Script):
        def write(self, data):
            self.waiting += meanwhile if now_s[0] < boot_s else report("Idle") if data == b"?" else OK

        def read(self, timeout_s):
            now_s[0] += max(timeout_s, 0.1)
            return self.pending()

    monkeypatch.setattr(grbl, "time", SimpleNamespace(perf_counter=lambda: now_s[0]))
    assert grbl.Grbl(PositionerSettings(**TABLE), Booting([]), LinkSettings()).identify() == "GRBL"


def test_an_elevation_axis_has_its_own_sign_zero_and_scale():
    axes = {
        "elevation_axis": "Z",
        "elevation_sign": -1,
        "elevation_at_zero_deg": 30,
        "elevation_units_per_deg": 2,
    }
    settings = PositionerSettings(
        profile="grbl", port="p", angle_deg=[-60, 60], elevation_deg=[-20, 20], **axes
    )
    assert settings.axes_at(Position(10, 2, 5)) == {"X": 10, "Z": 50}
    assert settings.place_at({"X": 10, "Z": 50}, 2) == Position(10, 2, 5)
    with pytest.raises(InputError, match=r"beyond positioner\.elevation_deg"):
        settings.require_reachable(Position(0, 2, 25))
