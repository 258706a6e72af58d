"""A journal as it grows.

Of each reading it keeps three numbers, and finds the rest in the file when asked.
"""

import json
from array import array
from collections import deque
from pathlib import Path

from nfhil.store.journal import Event

_NOTICES = ("fault", "retake", "outage", "rescale", "overflow", "park", "rewind", "resume", "unclosed")
_NOTICES_KEPT = 200
_MOST_ROWS = 20_000


class Tail:
    def __init__(self, path: Path) -> None:
        self._path, self._offset = path, 0
        self._offsets, self.times_s, self.powers = array("q"), array("d"), array("d")
        self.search_starts = array("q", [0])  # the readings at which a new search or place began
        self.notices: deque[tuple[int, Event]] = deque(maxlen=_NOTICES_KEPT)  # each after so many readings
        self.path_rows: list[tuple[int, Event]] = []  # of a tracking run, likewise; thinned when long
        self._row_stride, self.steps = 1, 0
        self.last: Event = {}

    def catch_up(self) -> None:
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.seek(self._offset)
            for line in file:
                if not line.endswith(b"\n"):  # it is being written
                    break
                try:
                    self._take(json.loads(line))
                except (ValueError, TypeError, KeyError, IndexError, RecursionError, OverflowError):
                    if line.strip():
                        self.notices.append((len(self.powers), {"event": "damaged line"}))
                self._offset += len(line)

    def _take(self, event: Event) -> None:
        kind, count = event["event"], len(self.powers)
        if kind == "reading":
            time_s, power = float(event["taken" if "taken" in event else "time"]), float(event["power"])
            if not 0 <= power < float("inf") or not abs(time_s) < 1e12:
                raise ValueError
            self._offsets.append(self._offset)
            self.times_s.append(time_s)
            self.powers.append(power)
        elif kind == "step" and event["rows"] and "time_s" in event["rows"][0]:
            if event["number"] % self._row_stride == 0:
                self.path_rows.append((count, dict(event["rows"][0])))
            if len(self.path_rows) > _MOST_ROWS:
                self.path_rows, self._row_stride = self.path_rows[1::2], 2 * self._row_stride
        elif kind in ("step", "rewind"):
            self.steps += kind == "step"
            self.search_starts.append(count)
        if kind in _NOTICES:
            self.notices.append((count, event))
        self.last = event

    def readings(self, first: int, stop: int, stride: int = 1) -> list[Event]:
        with self._path.open("rb") as file:
            events = []
            for offset in self._offsets[first:stop:stride]:
                file.seek(offset)
                events.append(json.loads(file.readline()))
        return events
