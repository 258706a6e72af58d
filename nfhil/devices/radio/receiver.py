"""The receiver: gives the samples of any recent stretch of time."""

import math
import threading
import time
from collections.abc import Callable

import numpy as np

from nfhil.devices.radio.decoder import MessageDecoder, StreamDecoder
from nfhil.devices.radio.faults import BadMessage, Spoilt, Uneven
from nfhil.devices.radio.history import History, IndexedHistory, Span
from nfhil.devices.radio.listener import Listener
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import DeviceError

_BAD_IN_A_ROW = 3
_PROMPT_MESSAGE_PATIENCE_S = 0.3


class Receiver:
    def __init__(self, settings: ReceiverSettings) -> None:
        self.settings = settings
        self._decoder = (StreamDecoder if settings.sink == "stream" else MessageDecoder)(settings)
        self._history = IndexedHistory(settings.sample_rate_hz) if settings.sample_rate_hz else History()
        self._changed = threading.Condition()
        self._failure: BadMessage | None = None
        self._suspicion = 0.0
        self._key: bytes | None = settings.key.encode() or None
        self._opened_s = self._rate_checked_s = time.perf_counter()
        self._listener = Listener(settings, self._take)

    def close(self) -> None:
        self._listener.close()

    @property
    def epoch(self) -> int:
        return self._history.epoch

    @property
    def grain_s(self) -> float:
        with self._changed:
            return self._history.grain_s

    @property
    def burst_s(self) -> float:
        with self._changed:
            return self._history.burst_s

    @property
    def anchor_s(self) -> float:
        return self._history.clock.anchor_s if self._history.clock else 0.0

    @property
    def is_indexed(self) -> bool:
        return self._history.clock is not None

    @property
    def measured_rate_hz(self) -> float | None:
        with self._changed:
            return self._history.rate_hz

    def latest_items(self) -> np.ndarray:
        """The newest message's items, waiting for the first if need be."""
        self._wait(lambda: self._history.latest_items is not None, math.inf)
        assert self._history.latest_items is not None
        return self._history.latest_items

    def settle(self) -> None:
        """Wait until the stream flows at its own pace, with any backlog drained."""
        if not self._wait(lambda: self._history.is_steady, 2 * self.settings.timeout_s):
            raise self._wrong_rate()

    def span_if_complete(self, start_s: float, length_s: float, end_by_s: float) -> Span | None:
        """Like `span`, with None in place of waiting."""
        with self._changed:
            self._require_sound_stream()
            span = self._history.span(start_s, length_s)
        return span if span is not None and span.end_s <= end_by_s else None

    def span(self, start_s: float, length_s: float, end_by_s: float = math.inf) -> Span:
        """Wait for the items from `start_s` on. Raises `Spoilt` if some may be newer than `end_by_s`."""
        epoch = self.epoch
        found: list[Span] = []

        def has_come(end_s: float) -> bool:
            if self.epoch != epoch:
                raise Spoilt("The radio restarted, or its stream slipped.")
            span = self._history.span(start_s, length_s)
            found[:] = [span] if span else []
            return span is not None and span.end_s <= end_s

        if (early_s := start_s + length_s - time.perf_counter()) > 0:
            time.sleep(early_s)
        if not self._wait(lambda: has_come(math.inf), 2 * self.settings.timeout_s + 2):
            raise self._wrong_rate()
        if found[0].end_s > end_by_s and not self._wait(
            lambda: has_come(end_by_s), _PROMPT_MESSAGE_PATIENCE_S
        ):
            raise Uneven("The samples came too unevenly to be dated.")
        return found[0]

    def _wait(self, is_done: Callable[[], bool], patience_s: float) -> bool:
        deadline = time.perf_counter() + patience_s
        with self._changed:
            while True:
                self._require_sound_stream()
                if is_done():
                    return True
                if time.perf_counter() > deadline:
                    return False
                if not self._changed.wait(0.2):  # only after a wait: we ourselves may have been asleep
                    self._require_recent_message()

    def _require_recent_message(self) -> None:
        silence_s = time.perf_counter() - max(self._history.last_arrival_s, self._opened_s)
        if silence_s > self.settings.timeout_s:
            raise DeviceError(
                f"The radio at {self.settings.address} has sent no samples for {silence_s:.0f} s.",
                self._listener.why_silent(),
            )

    def _require_sound_stream(self) -> None:
        if self._failure is not None:
            raise self._failure
        if time.perf_counter() > self._rate_checked_s + 0.2:
            self._rate_checked_s = time.perf_counter()
            if self._history.clock and self._history.clock.rate_is_wrong:
                raise self._wrong_rate()

    def _wrong_rate(self) -> DeviceError:
        stated, found = self.settings.sample_rate_hz, self.measured_rate_hz
        if stated is None or found is None:
            return DeviceError("The radio's messages come too rarely or unevenly.", "Check the flowgraph.")
        return DeviceError(
            f"The radio sends about {found:,.0f} items a second, not the {stated:,.0f} of sample_rate_hz.",
            "Give the rate at the sink, after any decimation. Also check receiver.item and "
            "receiver.vector_length, and the flowgraph for overflows.",
        )

    def _take(self, frames: list[bytes], arrival_s: float) -> None:
        """Runs on the listener's thread."""
        try:
            if len(frames) > 1 and not self._is_ours(frames[0]):
                return
            block = self._decoder.decode(frames[-1]) if frames[-1] else None
            self._suspicion *= 0.95
        except BadMessage as fault:
            block = None
            self._suspicion += 1  # one damaged message is only a gap
            if self._suspicion >= _BAD_IN_A_ROW:
                self._failure = fault
        with self._changed:
            if block is not None:
                self._history.add(block, arrival_s)
            if block is not None or self._failure is not None:
                self._changed.notify_all()

    def _is_ours(self, key: bytes) -> bool:
        """A subscription matches by prefix, and no key at all matches every stream."""
        self._key = key if self._key is None else self._key
        if key != self._key and not self.settings.key:
            raise BadMessage("Several keyed streams come from that address.", "Choose one with receiver.key.")
        return key == self._key
