"""When the virtual bench misbehaves."""

import math
import threading
from collections import Counter
from collections.abc import Mapping
from typing import get_args

from nfhil.bench.simulation_settings import FaultName
from nfhil.errors import InputError
from nfhil.files.locate import nearest

_DRIFT_DB_PER_S = -4.0
_MOST_DRIFT_DB = -3.5
_FADING_PERIODS_S = (0.83, 1.6)


class Faults:
    """Each fault strikes once the board has been sent that many beams, or when it is injected."""

    def __init__(self, schedule: Mapping[FaultName, list[int]], fading_db: float = 0.0) -> None:
        self.schedule, self._fading_db = schedule, fading_db
        self._due: Counter[str] = Counter()
        self.struck: set[str] = set()  # those that a device has acted on
        self.beams = -1
        self._drift_from_s = math.inf
        self._lock = threading.Lock()
        self.count_beam()

    def count_beam(self) -> None:
        self.beams += 1
        for name, moments in self.schedule.items():
            for _ in range(moments.count(self.beams)):
                self.inject(name)

    def inject(self, name: str) -> None:
        names = get_args(FaultName)
        if name not in names:
            raise InputError(
                f"There is no fault '{name}'.", f"{nearest(name, names)}Choose from: {', '.join(names)}."
            )
        with self._lock:
            self._due[name] += 1

    def strikes(self, name: FaultName) -> bool:
        """For a passing fault: true once for each time that it fell due."""
        with self._lock:
            is_due = self._due[name] > 0
            self._due[name] -= is_due
        if is_due:
            self.struck.add(name)
        return is_due

    def holds(self, name: FaultName) -> bool:
        """For a lasting fault: true from then on."""
        if is_due := self._due[name] > 0:
            self.struck.add(name)
        return is_due

    def signal_level(self, moment_s: float) -> float:
        """The transmitter's amplitude: 1, unless it drifts, fades or has failed."""
        if self.holds("drift"):
            self._drift_from_s = min(self._drift_from_s, moment_s)
        drift_db = max(_DRIFT_DB_PER_S * max(moment_s - self._drift_from_s, 0), _MOST_DRIFT_DB)
        swings = [math.sin(2 * math.pi * moment_s / period_s) for period_s in _FADING_PERIODS_S]
        fading_db = self._fading_db * sum(swings) / len(swings)
        return 0.0 if self.holds("no-signal") else 10 ** ((drift_db + fading_db) / 20)
