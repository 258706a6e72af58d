"""Noticing that a tracker's readings have stopped."""

import numpy as np

from nfhil.strategies.protocol import Moment, TimedReading

_LEAST_GAP_S, _USUAL_WAITS = 0.35, 3


class Watchdog:
    """Notices a gap in the readings, whatever their usual rate."""

    def __init__(self, sweep: list[TimedReading], now_s: float) -> None:
        self._last_reading_s = now_s
        self._usual_wait_s = float(np.median(np.diff([reading.taken_s for reading in sweep])))

    def has_missed(self, moment: Moment) -> bool:
        """Whether the wait that `moment` ends, or prolongs, is much longer than usual."""
        waited_s = moment.now_s - self._last_reading_s
        longest_s = _LEAST_GAP_S + _USUAL_WAITS * self._usual_wait_s
        if moment.readings:
            self._last_reading_s = moment.now_s
            self._usual_wait_s += 0.1 * (min(waited_s, longest_s) - self._usual_wait_s)
        return waited_s > longest_s
