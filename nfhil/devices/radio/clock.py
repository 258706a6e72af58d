"""Ties the stream's item index to the host's clock.

A message's *lag* is its arrival time less its end index over the sample rate. The least lag, the
*anchor*, belongs to the least-delayed message, and item i is timestamped `i / rate + anchor`. An anchor
that is too low only makes readings wait, while one too high makes them stale. So it falls at once, and
otherwise rises only as fast as crystals drift.

A radio that overflows loses samples, and its index runs on. Every later lag is then higher by the time that
was lost: a *slip*. A queue raises the lag too, but only until it drains. So the anchor follows a rise once
the lag has levelled off, and has stayed up for a while.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from nfhil.model.types import Reals

_SMALLEST_SLIP_S = 0.008
SLIP_PROOF_S = 0.5  # how long the lag must stay up
_CRYSTAL_DRIFT = 2e-4
_BUCKET_S, _BUCKETS = 0.04, 160
_LEVEL_WITHIN_S = 0.001  # two buckets whose lags agree this well show a stream at its own rate
_STEP_S = 0.0015  # a larger change from one bucket to the next is a loss or a queue, not a wrong rate
_STEADY_FOR_S, _STEADY_WITHIN = 0.3, 0.03
_RATE_PROOF_S, _FAST_RATE_PROOF_S = 1.6, 4.0
_FEWEST_BUCKETS = 9
_JITTER_IN_RATE = 0.005


def smallest_slip_s(burst_s: float) -> float:
    """A smaller rise may be jitter, so it only makes readings wait. A radio loses whole buffers."""
    return max(_SMALLEST_SLIP_S, burst_s / 2)


class _Arrival(NamedTuple):
    lag_s: float
    arrival_s: float


class StreamClock:
    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.slips, self.slipped_s = 0, 0.0
        self.slips_s: deque[float] = deque(maxlen=64)
        self._last_arrival_s, self._smallest_slip_s = 0.0, _SMALLEST_SLIP_S
        self.restart()

    def restart(self) -> None:
        self.anchor_s, self._bucket_end_s = math.inf, -math.inf
        self._buckets: deque[_Arrival] = deque(maxlen=_BUCKETS)  # the least-delayed message of each
        self._levels: deque[_Arrival] = deque()  # lags above the anchor that have levelled off
        self._disproof_s = -math.inf  # a lag below this shows that the last slip was only a queue

    def observe(self, lag_s: float, arrival_s: float, burst_s: float = 0.0) -> bool:
        """Take one message. True if it shows that the anchor has been too high."""
        self._smallest_slip_s = smallest_slip_s(burst_s)
        silence_s, self._last_arrival_s = arrival_s - self._last_arrival_s, arrival_s
        self.anchor_s = min(self.anchor_s + _CRYSTAL_DRIFT * silence_s, lag_s)
        while self._levels and self._levels[-1].lag_s > lag_s + self._smallest_slip_s / 2:
            self._levels.pop()
        # A bucket ends between bursts, so that each holds the last and least-delayed message of one.
        if arrival_s < self._bucket_end_s or (silence_s < 5e-4 and arrival_s < self._bucket_end_s + 0.05):
            self._buckets[-1] = min(self._buckets[-1], _Arrival(lag_s, arrival_s))
        else:
            self._follow_slip(lag_s, arrival_s)
            self._buckets.append(_Arrival(lag_s, arrival_s))
            self._bucket_end_s = arrival_s + _BUCKET_S
        is_disproved = lag_s < self._disproof_s
        if is_disproved:
            self._disproof_s = -math.inf
        return is_disproved

    def _follow_slip(self, lag_s: float, arrival_s: float) -> None:
        if len(self._buckets) >= 2:
            lower, higher = sorted((self._buckets[-2], self._buckets[-1]))
            rise_s = lower.lag_s - self.anchor_s
            if rise_s > self._smallest_slip_s and higher.lag_s - lower.lag_s < max(
                _LEVEL_WITHIN_S, rise_s / 50
            ):
                self._levels.append(lower)
        while self._levels and arrival_s - self._levels[0].arrival_s > SLIP_PROOF_S:
            level = self._levels.popleft()
            since = [bucket.lag_s for bucket in self._buckets if bucket.arrival_s >= level.arrival_s]
            if (slip_s := min(lag_s, level.lag_s, *since) - self.anchor_s) > self._smallest_slip_s:
                self._disproof_s = self.anchor_s + slip_s / 2
                self.anchor_s += slip_s
                self.slips, self.slipped_s = self.slips + 1, self.slipped_s + slip_s
                self.slips_s.append(slip_s)

    @property
    def lateness_s(self) -> float:
        lags = [self._buckets[place].lag_s for place in range(-min(len(self._buckets), 2), 0)]
        return max(min(lags) - self.anchor_s, 0.0) if lags else 0.0

    def _changes(self) -> tuple[Reals, Reals]:
        """How the lag changed from each finished bucket to the next, and over how long."""
        changes = np.diff(np.array(self._buckets).reshape(-1, 2)[:-1], axis=0)
        changes = changes[changes[:, 1] > _BUCKET_S / 4]
        return changes[:, 0], changes[:, 1]

    @property
    def is_steady(self) -> bool:
        """Whether any backlog has drained, and the stream now runs near its stated rate."""
        if len(self._buckets) < 3 or self._last_arrival_s - self._buckets[0].arrival_s < _STEADY_FOR_S:
            return False
        rises_s, spans_s = self._changes()
        recent = np.cumsum(spans_s[::-1])[::-1] - spans_s < _STEADY_FOR_S
        return len(spans_s) > 0 and abs(float(np.median((rises_s / spans_s)[recent]))) < _STEADY_WITHIN

    @property
    def measured_rate_hz(self) -> float | None:
        """The rate between any losses."""
        rises_s, spans_s = self._changes()
        if not len(spans_s):
            return None
        error = _rate_error(rises_s, spans_s)
        if len(spans_s) >= _FEWEST_BUCKETS:
            # The least lags are free of jitter. They count losses too, but those make a larger difference.
            rest = float(self._errors_by_least_lag(parts=3, beyond=error).mean())
            error += rest if abs(rest) < _JITTER_IN_RATE else 0
        return self.rate_hz * (1 + error)

    def rate_is_off_by(self, share: float) -> bool:
        """Only a lasting error counts: each third of the record must show it."""
        rises_s, spans_s = self._changes()
        if len(spans_s) < _FEWEST_BUCKETS or spans_s.sum() < _RATE_PROOF_S:
            return False
        errors = list(map(_rate_error, np.array_split(rises_s, 3), np.array_split(spans_s, 3)))
        typical = float(np.median(errors))
        if abs(np.quantile(rises_s / spans_s, 0.4)) < share / 2:
            return False  # most of the time the lag stands still, so what rises there are come from losses
        # A backlog that drains also looks too fast, but only for a while.
        is_lasting = typical < 0.5 or spans_s.sum() > _FAST_RATE_PROOF_S
        if abs(typical) <= share or not is_lasting:
            return False
        # Jitter can pass for a slope, but not in the least lags. Overflows raise those only now and then.
        by_thirds = self._errors_by_least_lag(parts=3)
        errors += [*by_thirds, float(np.median(self._errors_by_least_lag(parts=len(spans_s) // 3)))]
        all_agree = all(abs(error / typical - 1) < 0.5 for error in errors)
        return all_agree and abs(float(by_thirds.mean())) > share

    def _errors_by_least_lag(self, parts: int, beyond: float = 0.0) -> Reals:
        """From each part of the record to the next, once an error of `beyond` is taken out."""
        lags_s, arrivals_s = np.array(self._buckets)[:-1].T
        split = np.array_split(np.column_stack([lags_s + beyond * arrivals_s, arrivals_s]), parts)
        rises_s, spans_s = np.diff([(part[:, 0].min(), part[:, 1].mean()) for part in split], axis=0).T
        return -rises_s / spans_s


def _rate_error(rises_s: Reals, spans_s: Reals) -> float:
    """The true rate over the stated one, less 1."""
    slopes = rises_s / spans_s
    typical = np.sort(slopes)[len(slopes) // 2]
    smooth = abs(rises_s - typical * spans_s) < _STEP_S
    return float(-rises_s[smooth].sum() / spans_s[smooth].sum())
