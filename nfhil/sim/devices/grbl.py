"""A virtual GRBL controller, which carries the simulated receiver."""

import re
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from nfhil.devices.positioners.grbl import AXES
from nfhil.devices.positioners.settings import PositionerSettings
from nfhil.model.geometry import Position
from nfhil.sim.faults import Faults

_BANNER = b"\r\nGrbl 1.1h ['$' for help]\r\n"
_LOCKED = b"[MSG:'$H'|'$X' to unlock]\r\n"
_PULL_OFF = 1.0
_DEG_PER_S, _M_PER_S = 180.0, 10.0
_KNOWN_CODES = {0, 1, 4, 21, 53, 90, 94}


class VirtualGrbl:
    """If the bench has it home, it has homing and soft limits on, and starts in alarm."""

    def __init__(
        self, settings: PositionerSettings, start: Position, carry: Callable[[Position], None], faults: Faults
    ) -> None:
        self._settings, self._carry, self._faults = settings, carry, faults
        self._fixed_range_m = start.range_m  # where there is no axis for it
        self._at = self._target = np.array([settings.axes_at(start).get(axis, 0.0) for axis in AXES])
        speeds = {
            axis: abs(units) * (_M_PER_S if key == "range_m" else _DEG_PER_S)
            for key, (axis, _, units) in settings.axes.items()
        }
        self._speeds = np.array([speeds.get(axis, 1.0) for axis in AXES])
        self._lines: deque[str] = deque()
        self._partial, self._moved_s = "", time.perf_counter()
        ends = [settings.axes_at(corner) for corner in settings.corners]
        self._lowest, self._highest = np.sort([[end.get(axis, 0.0) for axis in AXES] for end in ends], axis=0)
        self.state = "Alarm" if settings.home else "Idle"

    def hear(self, data: bytes, say: Callable[[bytes], None]) -> None:
        self._advance(say)
        for letter in data.decode("latin-1"):
            if letter == "?":
                place = ",".join(f"{value:.3f}" for value in self._at)
                say(f"<{self.state}|MPos:{place}|FS:0,0>\r\n".encode())
            elif letter == "!":
                self.state = "Alarm" if self.state == "Alarm" else "Hold:0"
            elif letter == "\x18":
                self._reset(say)
            elif letter == "\n":
                self._lines.append(self._partial)
                self._partial = ""
            else:
                self._partial += letter
        while self._lines and (self.state in ("Idle", "Alarm") or not self._lines[0].startswith("G4")):
            say(f"{self._execute(self._lines.popleft())}\r\n".encode())

    def _execute(self, line: str) -> str:
        if line.startswith("$"):
            return self._execute_system(line)
        words = [(letter, float(value)) for letter, value in re.findall(r"([A-Z])(-?\d+\.?\d*)", line)]
        if self.state == "Alarm":
            return "error:9"
        if {value for letter, value in words if letter == "G"} - _KNOWN_CODES:
            return "error:20"
        if set(AXES) & set(values := dict(words)):
            self._target = np.array(
                [values.get(axis, old) for axis, old in zip(AXES, self._target, strict=True)]
            )
            self.state = "Run" if self.state == "Idle" else self.state
        return "ok"

    def _execute_system(self, line: str) -> str:
        if line == "$I":
            return "[VER:1.1h.20190830:]\r\n[OPT:V,15,128]\r\nok"
        if line == "$$":
            lines = [f"$20={self._settings.home:d}", f"$22={self._settings.home:d}", f"$27={_PULL_OFF:.3f}"]
            # Only another build has positive coordinates, so then the travel of a stock one says nothing.
            lines += [
                f"${130 + n}={_PULL_OFF - low:.3f}"
                for n, low in enumerate(self._lowest)
                if self._highest[n] <= 0
            ]
            return "\r\n".join([*lines, "ok"])
        if line != "$H":
            return "error:3"
        if not self._settings.home:
            return "error:5"
        if self._faults.strikes("no-home-switch"):
            return "ALARM:9\r\nok" + (_BANNER + _LOCKED).decode().rstrip()
        self.state = "Idle"
        self._at = self._target = np.maximum(self._highest - _PULL_OFF, self._lowest)
        self._carry_receiver()
        return "ok"

    def _carry_receiver(self) -> None:
        axes = dict(zip(AXES, self._at.tolist(), strict=True))
        self._carry(self._settings.place_at(axes, self._fixed_range_m))

    def _advance(self, say: Callable[[bytes], None]) -> None:
        now = time.perf_counter()
        reach, self._moved_s = (now - self._moved_s) * self._speeds, now
        if self._faults.strikes("positioner-reset"):
            self._reset(say)
        if self.state != "Run":
            return
        if self._faults.strikes("limit-switch"):
            self.state, self._target = "Alarm", self._at
            say(b"ALARM:1\r\n")
        self._at = self._at + np.clip(self._target - self._at, -reach, reach)
        self._carry_receiver()
        if self.state == "Run" and np.allclose(self._at, self._target):
            self.state = "Idle"

    def _reset(self, say: Callable[[bytes], None]) -> None:
        self.state, self._target = "Alarm" if self.state in ("Run", "Alarm") else "Idle", self._at
        self._lines.clear()
        say(_BANNER)
