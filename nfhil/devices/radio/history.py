"""The last few seconds of samples, found by the time at which they were taken."""

import itertools
import math
import statistics
from bisect import bisect_left, bisect_right
from collections import deque
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nfhil.devices.radio.clock import StreamClock
from nfhil.devices.radio.decoder import Block
from nfhil.devices.radio.faults import Spoilt

_KEPT_BYTES = 256 << 20
_KEPT_S = 12.0
_PACKET_OVERHEAD_BYTES = 600
_LOOKAHEAD_PACKETS = 100
_PROMPT_S = 0.0004


class Span(NamedTuple):
    """The items of a window. They were taken no earlier than was asked, and no later than `end_s`."""

    items: np.ndarray
    end_s: float
    doubt_s: float  # how much of `end_s` is due to late messages; it shrinks when a prompt one comes


@dataclass(slots=True)
class _Packet:
    offset: int
    items: np.ndarray
    arrival_s: float
    lag_s: float = 0.0
    follows_on: bool = True


class History:
    """Dates each message by its arrival, which is all that a message sink of no fixed rate allows."""

    clock: StreamClock | None = None

    def __init__(self) -> None:
        self.epoch = 0  # rises when the stream's timing changes, so that its delay may have too
        self.last_arrival_s = -math.inf
        self.latest_items: np.ndarray | None = None
        self._packets: deque[_Packet] = deque()
        self._bytes = 0
        self._silences_s: deque[float] = deque(maxlen=15)  # the longest in each recent stretch
        self._stretch_end_s = 0.0
        self._distrust_until_s = 0.0

    @property
    def burst_s(self) -> float:
        """The usual pause between messages, or between bursts of them."""
        return statistics.median_low(self._silences_s) if self._silences_s else 0.0

    @property
    def grain_s(self) -> float:
        """The time between two items that can be told apart."""
        return self.burst_s

    @property
    def rate_hz(self) -> float | None:
        """As measured."""
        span_s = self.last_arrival_s - self._packets[0].arrival_s if self._packets else 0
        return (self._packets[-1].offset - self._packets[0].offset) / span_s if span_s else None

    @property
    def is_steady(self) -> bool:
        return len(self._silences_s) > 2

    def add(self, block: Block, arrival_s: float) -> None:
        silence_s = arrival_s - self.last_arrival_s
        if self.is_steady and silence_s > 0.02 and silence_s > 3 * self.burst_s:
            self._distrust_until_s = arrival_s + 0.1  # what follows a stall has waited in a queue
        self._keep(_Packet(block.offset, block.items, arrival_s, 0, arrival_s > self._distrust_until_s))

    def span(self, start_s: float, length_s: float) -> Span | None:
        """At least one item, from `start_s` on; None if some are still to come."""
        by_arrival = attrgetter("arrival_s")
        first = bisect_left(self._packets, start_s, key=by_arrival)
        stop = max(first + 1, bisect_left(self._packets, start_s + length_s, key=by_arrival))
        if first == len(self._packets) or self.last_arrival_s < start_s + length_s:
            return None
        packets = [self._packets[place] for place in range(first, stop)]
        if first == 0 or not all(packet.follows_on for packet in packets):
            raise Spoilt("The radio paused.")
        return Span(np.concatenate([packet.items for packet in packets]), packets[-1].arrival_s, 0.0)

    def _keep(self, packet: _Packet) -> None:
        silence_s = packet.arrival_s - self.last_arrival_s
        if packet.arrival_s > self._stretch_end_s and math.isfinite(silence_s):
            self._stretch_end_s = packet.arrival_s + 0.15
            self._silences_s.append(silence_s)
        elif self._silences_s and silence_s > self._silences_s[-1]:
            self._silences_s[-1] = silence_s
        self._packets.append(packet)
        self.last_arrival_s, self.latest_items = packet.arrival_s, packet.items
        self._bytes += packet.items.nbytes + _PACKET_OVERHEAD_BYTES
        while self._bytes > _KEPT_BYTES or packet.arrival_s - self._packets[0].arrival_s > _KEPT_S:
            self._bytes -= self._packets.popleft().items.nbytes + _PACKET_OVERHEAD_BYTES


class IndexedHistory(History):
    """Dates each item by its index, so that no queue on the way can make it seem newer than it is."""

    clock: StreamClock

    def __init__(self, rate_hz: float) -> None:
        super().__init__()
        self.clock = StreamClock(rate_hz)
        self._end = 0

    @property
    def grain_s(self) -> float:
        return 1 / self.clock.rate_hz

    @property
    def rate_hz(self) -> float | None:
        return self.clock.measured_rate_hz

    @property
    def is_steady(self) -> bool:
        return self.clock.is_steady

    def add(self, block: Block, arrival_s: float) -> None:
        end = block.offset + len(block.items)
        lag_s = arrival_s - end / self.clock.rate_hz
        leapt = block.offset > self._end and lag_s < self.clock.anchor_s - 0.005
        if self._packets and (block.offset < self._end or leapt):
            self._packets.clear()
            self._bytes = 0
            self.clock.restart()
            self.epoch += 1
        self.epoch += self.clock.observe(lag_s, arrival_s)
        follows_on = block.offset == self._end and not block.overflowed
        self._keep(_Packet(block.offset, block.items, arrival_s, lag_s, follows_on))
        self._end = end

    def span(self, start_s: float, length_s: float) -> Span | None:
        if not self._packets:
            return None
        rate_hz, anchor_s = self.clock.rate_hz, self.clock.anchor_s
        first = math.ceil((start_s - anchor_s) * rate_hz)
        stop = first + max(1, round(length_s * rate_hz))
        if stop > self._end:
            return None
        by_offset = attrgetter("offset")
        low = bisect_right(self._packets, first, key=by_offset) - 1
        high = bisect_left(self._packets, stop, key=by_offset)
        packets = [self._packets[place] for place in range(max(low, 0), high)]
        parts = [packet.items[max(first - packet.offset, 0) : stop - packet.offset] for packet in packets]
        if sum(map(len, parts)) != stop - first or not all(packet.follows_on for packet in packets[1:]):
            raise Spoilt("The radio dropped samples.")
        doubt_s = self._least_excess_s(high - 1)
        return Span(np.concatenate(parts), stop / rate_hz + anchor_s + doubt_s, doubt_s)

    def _least_excess_s(self, first: int) -> float:
        """Samples lost with no jump in the index would date a window too early. A later lag bounds that."""
        later = range(first, len(self._packets))
        least_s = math.inf
        for place in itertools.chain(later[:_LOOKAHEAD_PACKETS], later[-_LOOKAHEAD_PACKETS:]):
            least_s = min(least_s, self._packets[place].lag_s - self.clock.anchor_s)
            if least_s < _PROMPT_S:
                break
        return max(least_s, 0.0)
