"""The last few seconds of items, found by the time at which they were taken."""

import itertools
import math
import statistics
from bisect import bisect_left, bisect_right
from collections import deque
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from nfhil.devices.interfaces import Blocks, InvalidReading, Span, StreamStatus
from nfhil.devices.radio.clock import StreamClock
from nfhil.devices.radio.decoder import Block

_KEPT_BYTES = 256 << 20
_KEPT_S = 12.0
_PACKET_OVERHEAD_BYTES = 600
_LOOKAHEAD_PACKETS = 100
_PROMPT_S = 0.0004  # a message this near the anchor has waited in no queue
_BY_TIMESTAMP = attrgetter("end_s")


@dataclass(slots=True)
class _Packet:
    offset: int
    items: np.ndarray
    arrival_s: float
    end_s: float  # the timestamp of its end, as early as that can be
    follows_on: bool
    lag_s: float = 0.0
    anchor_s: float = 0.0  # when it came


class History:
    """Timestamps each message by its arrival, which is all that a message sink of no fixed rate allows.

    Spans and blocks hold items as they were sent. Each method gives None if some are still to come.
    """

    clock: StreamClock | None = None

    def __init__(self) -> None:
        self.epoch = 0
        self.last_arrival_s = -math.inf
        self.latest_items: np.ndarray | None = None
        self._packets: deque[_Packet] = deque()
        self._bytes = 0
        self._forgotten_until_s = -math.inf
        self._silences_s: deque[float] = deque(maxlen=15)  # the longest in each recent stretch
        self._stretch_end_s = self._usual_burst_s = 0.0
        self._distrust_until_s = 0.0

    @property
    def is_steady(self) -> bool:
        return len(self._silences_s) > 2

    @property
    def measured_rate_hz(self) -> float | None:
        span_s = self.last_arrival_s - self._packets[0].arrival_s if self._packets else 0
        return (self._packets[-1].offset - self._packets[0].offset) / span_s if span_s else None

    @property
    def _burst_s(self) -> float:
        return statistics.median_low(self._silences_s) if self._silences_s else 0.0

    def status(self) -> StreamStatus:
        return StreamStatus(self.epoch, False, self._burst_s, self._burst_s)

    def add(self, block: Block, arrival_s: float) -> None:
        silence_s = arrival_s - self.last_arrival_s
        if self.is_steady and silence_s > 0.02 and silence_s > 3 * self._burst_s:
            self._distrust_until_s = arrival_s + 0.1  # what follows a stall has waited in a queue
        self._keep(
            _Packet(block.offset, block.items, arrival_s, arrival_s, arrival_s > self._distrust_until_s)
        )

    def span(self, start_s: float, length_s: float) -> Span | None:
        """At least one item, from `start_s` on."""
        if (found := self._arrivals(start_s, length_s)) is None:
            return None
        span, is_whole = found
        if not is_whole:
            raise InvalidReading("The radio paused.")
        return span

    def blocks(self, start_s: float, step_s: float, count: int, items: int) -> Blocks | None:
        if self.last_arrival_s < start_s + count * step_s:
            return None
        steps = list(filter(None, (self._arrivals(start_s + step * step_s, step_s) for step in range(count))))
        if len(steps) < count:
            return None
        rows = [np.resize(span.samples, (items, span.samples.shape[1])) for span, _ in steps]
        return Blocks(np.array(rows), np.array([is_whole for _, is_whole in steps]), np.zeros(count))

    def _arrivals(self, start_s: float, length_s: float) -> tuple[Span, bool] | None:
        """With whether their timestamps can be trusted."""
        self._require_remembered(start_s)
        first = bisect_left(self._packets, start_s, key=_BY_TIMESTAMP)
        stop = max(first + 1, bisect_left(self._packets, start_s + length_s, key=_BY_TIMESTAMP))
        if first == len(self._packets) or self.last_arrival_s < start_s + length_s:
            return None
        packets = [self._packets[place] for place in range(first, stop)]
        span = Span(np.concatenate([packet.items for packet in packets]), packets[-1].arrival_s, 0.0)
        return span, first > 0 and all(packet.follows_on for packet in packets)

    def _require_remembered(self, start_s: float) -> None:
        if start_s < self._forgotten_until_s:
            kept_s = self.last_arrival_s - self._packets[0].arrival_s
            raise InvalidReading(
                f"nfhil fell behind the radio: it keeps {kept_s:.1f} s of this stream, and needed "
                "older samples.",
                "Decimate in the flowgraph, shorten receiver.window_s, or lower the computer's load.",
            )

    def _keep(self, packet: _Packet) -> None:
        silence_s = packet.arrival_s - self.last_arrival_s
        if packet.arrival_s > self._stretch_end_s and math.isfinite(silence_s):
            self._stretch_end_s = packet.arrival_s + 0.15
            self._usual_burst_s = self._burst_s  # too slow to work out for each message
            self._silences_s.append(silence_s)
        elif self._silences_s and silence_s > self._silences_s[-1]:
            self._silences_s[-1] = silence_s
        self._packets.append(packet)
        self.last_arrival_s, self.latest_items = packet.arrival_s, packet.items
        self._bytes += packet.items.nbytes + _PACKET_OVERHEAD_BYTES
        while self._bytes > _KEPT_BYTES or packet.arrival_s - self._packets[0].arrival_s > _KEPT_S:
            oldest = self._packets.popleft()
            self._bytes -= oldest.items.nbytes + _PACKET_OVERHEAD_BYTES
            self._forgotten_until_s = oldest.end_s


class IndexedHistory(History):
    """Timestamps each item by its index, so that no queue on the way can make it seem newer than it is.

    Samples that were lost with no jump in the index make that timestamp too early. No later lag can be less
    than the true one, so the least of those bounds the error: that is a span's `lateness_s`.
    """

    clock: StreamClock

    def __init__(self, rate_hz: float) -> None:
        super().__init__()
        self.clock = StreamClock(rate_hz)
        self._end = 0

    @property
    def is_steady(self) -> bool:
        return self.clock.is_steady

    @property
    def measured_rate_hz(self) -> float | None:
        return self.clock.measured_rate_hz

    def status(self) -> StreamStatus:
        clock = self.clock
        slipping = clock.slips, tuple(clock.slips_s), clock.anchor_s - clock.slipped_s, clock.lateness_s
        return StreamStatus(self.epoch, True, 1 / clock.rate_hz, self._burst_s, *slipping)

    def add(self, block: Block, arrival_s: float) -> None:
        clock, end = self.clock, block.offset + len(block.items)
        lag_s = arrival_s - end / clock.rate_hz
        leapt = block.offset > self._end and lag_s < clock.anchor_s - 0.005
        if self._packets and (block.offset < self._end or leapt):
            self._packets.clear()
            self._bytes = 0
            clock.restart()
            self.epoch += 1
        self.epoch += clock.observe(lag_s, arrival_s, self._usual_burst_s)
        follows_on = block.offset == self._end and not block.overflowed
        end_s = end / clock.rate_hz + clock.anchor_s
        self._keep(_Packet(block.offset, block.items, arrival_s, end_s, follows_on, lag_s, clock.anchor_s))
        self._end = end

    def span(self, start_s: float, length_s: float) -> Span | None:
        self._require_remembered(start_s)
        low, rate_hz = bisect_right(self._packets, start_s, key=_BY_TIMESTAMP), self.clock.rate_hz
        if low == len(self._packets):
            return None
        opening = self._packets[low]
        first = math.ceil((start_s - opening.anchor_s) * rate_hz)
        if low and opening.follows_on:
            first = max(first, opening.offset)  # the timestamps jump where the anchor rose
        stop = first + max(1, round(length_s * rate_hz))
        if stop > self._end:
            return None
        high = max(bisect_left(self._packets, stop, key=attrgetter("offset")), low + 1)
        packets = [self._packets[place] for place in range(low, high)]
        parts = [each.items[max(first - each.offset, 0) : max(stop - each.offset, 0)] for each in packets]
        if sum(map(len, parts)) != stop - first or not all(packet.follows_on for packet in packets[1:]):
            raise InvalidReading("The radio dropped samples.")
        lateness_s = self._lateness_s(high - 1)
        return Span(np.concatenate(parts), stop / rate_hz + packets[-1].anchor_s + lateness_s, lateness_s)

    def _lateness_s(self, place: int) -> float:
        later, anchor_s = range(place, len(self._packets)), self._packets[place].anchor_s
        least_s = math.inf
        for other in itertools.chain(later[:_LOOKAHEAD_PACKETS], later[-_LOOKAHEAD_PACKETS:]):
            least_s = min(least_s, self._packets[other].lag_s - anchor_s)
            if least_s < _PROMPT_S:
                break
        return max(least_s, 0.0)

    def blocks(self, start_s: float, step_s: float, count: int, items: int) -> Blocks | None:
        self._require_remembered(start_s)
        rate_hz, times_s = self.clock.rate_hz, start_s + step_s * np.arange(count)
        if not self._packets or self._packets[-1].end_s < times_s[-1] + max(step_s, items / rate_hz):
            return None
        # An item is never timestamped later than its arrival, so those that came earlier are not needed.
        first = max(bisect_left(self._packets, start_s, key=attrgetter("arrival_s")) - 1, 0)
        packets = list(itertools.islice(self._packets, first, None))
        offsets, sizes, lags_s, anchors_s, follows_on = np.array(
            [(each.offset, len(each.items), each.lag_s, each.anchor_s, each.follows_on) for each in packets]
        ).T
        latest_s = np.maximum(np.minimum.accumulate(lags_s[::-1])[::-1], anchors_s)
        timestamps_s = np.maximum.accumulate(offsets / rate_hz + latest_s)
        owners = np.maximum(np.searchsorted(timestamps_s, times_s, side="right") - 1, 0)
        within = np.ceil((times_s - timestamps_s[owners]) * rate_hz - 1e-6)
        # Jitter opens hairline gaps between the timestamps of packets; only a wider one is a loss.
        hairline = max(step_s / 2, 2 * _PROMPT_S)
        is_whole = (within >= 0) & (within < sizes[owners] + hairline * rate_hz)
        is_break = (follows_on == 0) | (np.diff(latest_s, prepend=latest_s[0]) > hairline)
        starts = np.cumsum(sizes) - sizes
        places = (starts[owners] + np.clip(within, 0, sizes[owners])).astype(int)
        last_owners = np.searchsorted(starts, places + items - 1, side="right") - 1
        breaks = np.cumsum(is_break)
        is_whole &= breaks[last_owners] == breaks[owners]
        joined = np.concatenate([packet.items for packet in packets[: last_owners[-1] + 1]])
        taken = np.minimum(places[:, None] + np.arange(items), len(joined) - 1)
        return Blocks(joined[taken], is_whole, (latest_s - anchors_s)[owners])
