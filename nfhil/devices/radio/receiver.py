"""The stream of a ZeroMQ sink: gives the samples of any recent stretch of time."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from nfhil.devices.interfaces import Blocks, InvalidReading, LateSamples, Span, StreamStatus
from nfhil.devices.radio.decoder import MessageDecoder, StreamDecoder
from nfhil.devices.radio.history import History, IndexedHistory
from nfhil.devices.radio.samples import ClippingWatch, require_plausible, samples_of
from nfhil.devices.radio.settings import ITEMS, BadMessage, ReceiverSettings
from nfhil.devices.radio.sockets import Listener
from nfhil.errors import DeviceError

_BAD_IN_A_ROW = 3
_PROMPT_MESSAGE_PATIENCE_S = 0.3
_REFUSED_RATE_ERROR, _NAMED_RATE_ERROR = 0.005, 0.001  # crystals are ten times better than the second
_OPENING_VALUES = 2048  # so many of the first are tested for being of another kind

Found = TypeVar("Found")


class Receiver:
    def __init__(self, settings: ReceiverSettings) -> None:
        self.settings = settings
        self._decoder = (StreamDecoder if settings.sink == "stream" else MessageDecoder)(settings)
        self._history = IndexedHistory(settings.sample_rate_hz) if settings.sample_rate_hz else History()
        self._changed = threading.Condition()
        self._failure: BadMessage | None = None
        self._clipping = ClippingWatch(settings)
        self._suspicion = 0.0
        self._opening: list[np.ndarray] | None = []
        self._key: bytes | None = settings.key.encode() or None
        self._opened_s = self._rate_checked_s = time.perf_counter()
        self._listener = Listener(settings, self._take)

    def close(self) -> None:
        self._listener.close()

    def snapshot(self) -> dict[str, Any]:
        return self.settings.model_dump(exclude_none=True)

    def status(self) -> StreamStatus:
        with self._changed:
            status = self._history.status()
        # Without tags, a flowgraph that is restarted shows only by its connection.
        return status._replace(epoch=status.epoch + self._listener.disconnections)

    @property
    def measured_rate_hz(self) -> float | None:
        with self._changed:
            return self._history.measured_rate_hz

    def rate_mismatch(self) -> str | None:
        with self._changed:
            clock = self._history.clock
            return str(self._wrong_rate()) if clock and clock.rate_is_off_by(_NAMED_RATE_ERROR) else None

    def latest_samples(self) -> np.ndarray:
        """The newest message's, waiting for the first if need be."""
        self._wait(lambda: self._history.latest_items is not None, math.inf)
        assert self._history.latest_items is not None
        return samples_of(self._history.latest_items, self.settings)

    def settle(self) -> None:
        if not self._wait(lambda: self._history.is_steady, 2 * self.settings.timeout_s):
            raise self._wrong_rate()

    def span_if_complete(self, start_s: float, length_s: float, end_by_s: float) -> Span | None:
        with self._changed:
            self._require_sound_stream()
            span = self._history.span(start_s, length_s)
        return self._converted(span) if span is not None and span.end_s <= end_by_s else None

    def span(self, start_s: float, length_s: float, end_by_s: float = math.inf) -> Span:
        def if_in_time() -> Span | None:
            span = self._history.span(start_s, length_s)
            return span if span is not None and span.end_s <= end_by_s else None

        span = self._fetch(start_s + length_s, lambda: self._history.span(start_s, length_s))
        if span.end_s <= end_by_s:
            return self._converted(span)
        patience_s = _PROMPT_MESSAGE_PATIENCE_S + 2 * self.status().burst_s
        if (proven := self._poll(if_in_time, patience_s)) is None:
            raise LateSamples("The samples came too unevenly to be timestamped.")
        return self._converted(proven)

    def blocks(self, start_s: float, step_s: float, count: int, items: int) -> Blocks:
        end_s = start_s + count * step_s
        blocks = self._fetch(end_s, lambda: self._history.blocks(start_s, step_s, count, items))
        self._clipping.see(blocks.samples)
        return blocks._replace(samples=samples_of(blocks.samples, self.settings))

    def _converted(self, span: Span) -> Span:
        samples = samples_of(span.samples, self.settings)
        return span._replace(samples=samples, clipped=self._clipping.is_clipped(span.samples))

    def _fetch(self, due_s: float, look: Callable[[], Found | None]) -> Found:
        time.sleep(max(due_s - time.perf_counter(), 0))
        if (found := self._poll(look, 2 * self.settings.timeout_s + 2)) is None:
            raise self._wrong_rate()
        return found

    def _poll(self, look: Callable[[], Found | None], patience_s: float) -> Found | None:
        epoch = self._history.epoch
        found: Found | None = None

        def has_come() -> bool:
            nonlocal found
            if self._history.epoch != epoch:
                raise InvalidReading("The radio restarted.", "Keep the flowgraph running.")
            found = look()
            return found is not None

        self._wait(has_come, patience_s)
        return found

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
        if (crash := self._listener.crash) is not None:
            raise DeviceError(
                f"nfhil stopped reading the radio: {crash!r}.",
                "The radio is not at fault. Free some memory; if it happens again, report it as a bug.",
            ) from crash
        if time.perf_counter() > self._rate_checked_s + 0.2:
            self._rate_checked_s = time.perf_counter()
            if self._history.clock and self._history.clock.rate_is_off_by(_REFUSED_RATE_ERROR):
                raise self._wrong_rate()

    def _wrong_rate(self) -> DeviceError:
        settings, stated, found = self.settings, self.settings.sample_rate_hz, self.measured_rate_hz
        if stated is None or found is None:
            return DeviceError("The radio's messages come too rarely or unevenly.", "Check the flowgraph.")
        size = ITEMS[settings.item].size * found / stated
        fitting = [f"'{name}'" for name, item in ITEMS.items() if abs(item.size / size - 1) < 0.02]
        remedy = (
            "Give the rate at the sink, after any decimation, and check receiver.vector_length. A flowgraph "
            "that overflows all the time also seems slow."
        )
        if fitting and abs(found / stated - 1) > 0.1:
            remedy = f"Check receiver.item first: the stated rate fits {' or '.join(fitting)} items. {remedy}"
        return DeviceError(
            f"The radio sends about {found:,.0f} items a second, not the {stated:,.0f} of sample_rate_hz.",
            remedy,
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
                self._test_opening(block.items)
                self._history.add(block, arrival_s)
            if block is not None or self._failure is not None:
                self._changed.notify_all()

    def _test_opening(self, items: np.ndarray) -> None:
        if self._opening is None:
            return
        self._opening.append(items)
        if sum(part.size for part in self._opening) >= _OPENING_VALUES:
            opening, self._opening = np.concatenate(self._opening), None
            try:
                require_plausible(opening, self.settings.item)
            except BadMessage as fault:
                self._failure = fault

    def _is_ours(self, key: bytes) -> bool:
        """A subscription matches by prefix, and no key at all matches every stream."""
        self._key = key if self._key is None else self._key
        if key != self._key and not self.settings.key:
            raise BadMessage("Several keyed streams come from that address.", "Choose one with receiver.key.")
        return key == self._key
