"""Ties the stream's item index to the host's clock.

A message's *lag* is its arrival time less its end index over the sample rate. The least lag, the
*anchor*, belongs to the least-delayed message, and item i is dated `i / rate + anchor`. An anchor that is
too low only makes readings wait, while one too high makes them stale. So it falls at once, and rises no
faster than crystals drift.
"""

import itertools
import math
import statistics
from collections import deque

_DRIFT = 2e-4
_BUCKET_S, _BUCKETS = 0.2, 26
_STEP_S = 0.008  # a lag that stays this far above the anchor is a slip, not jitter
_RATE_TOLERANCE = 0.005


class StreamClock:
    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.anchor_s = math.inf
        self._last_arrival_s = 0.0
        self._bucket_end_s = -math.inf
        self._least: deque[tuple[float, float]] = deque(maxlen=_BUCKETS)  # each bucket's (lag, arrival)

    def restart(self) -> None:
        self.anchor_s, self._bucket_end_s = math.inf, -math.inf
        self._least.clear()

    def observe(self, lag_s: float, arrival_s: float) -> bool:
        """Take one message. True if the stream has slipped for good, and the anchor has moved with it."""
        self.anchor_s = min(self.anchor_s + _DRIFT * (arrival_s - self._last_arrival_s), lag_s)
        silence_s, self._last_arrival_s = arrival_s - self._last_arrival_s, arrival_s
        # A bucket ends between bursts, so that each holds the last and least-delayed message of one.
        if arrival_s < self._bucket_end_s or (silence_s < 5e-4 and arrival_s < self._bucket_end_s + 0.05):
            self._least[-1] = min(self._least[-1], (lag_s, arrival_s))
            return False
        recent = [lag for lag, _ in list(self._least)[-3:]]
        self._least.append((lag_s, arrival_s))
        self._bucket_end_s = arrival_s + _BUCKET_S
        excess_s = min(*recent, lag_s) - self.anchor_s if len(recent) == 3 else 0
        if excess_s > _STEP_S and max(recent) - min(recent) < max(_STEP_S / 2, min(excess_s / 4, 0.03)):
            self.anchor_s += excess_s
            return True
        return False

    def _speeds(self) -> list[float]:
        """The stream's pace over the stated one, between each two finished buckets."""
        pairs = itertools.pairwise(list(self._least)[:-1])
        return [1 - (b[0] - a[0]) / (b[1] - a[1]) for a, b in pairs if b[1] - a[1] > _BUCKET_S / 4]

    @property
    def is_steady(self) -> bool:
        """Whether any backlog has drained, and the stream now runs near its stated rate."""
        speeds = self._speeds()
        return bool(speeds) and abs(speeds[-1] - 1) < 0.03

    @property
    def measured_rate_hz(self) -> float | None:
        speeds = self._speeds()
        return self.rate_hz * statistics.median(speeds) if speeds else None

    @property
    def rate_is_wrong(self) -> bool:
        """Only a steady error counts: a pause or a drop spoils one or two buckets."""
        errors = [speed - 1 for speed in self._speeds()]
        if len(errors) < 8 or abs(typical := statistics.median(errors)) < _RATE_TOLERANCE:
            return False
        agreeing = [error / typical > 0.4 for error in errors]
        # A backlog that drains also looks too fast, but only for a while.
        is_lasting = typical < 0.5 or len(errors) >= _BUCKETS - 6
        return is_lasting and agreeing[-1] and sum(agreeing) >= 0.85 * len(errors)
