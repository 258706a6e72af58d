"""The virtual radio: serves samples on a real ZeroMQ socket, late as a real one's are."""

import itertools
import threading
import time
from collections import deque
from contextlib import suppress

import numpy as np
import zmq

from nfhil.bench.simulation_settings import SimulationSettings
from nfhil.devices.radio import wire
from nfhil.devices.radio.settings import BadMessage, ReceiverSettings
from nfhil.sim.air import Air
from nfhil.sim.devices.sampler import Sampler
from nfhil.sim.faults import Faults

_TYPES = {"sub": zmq.PUB, "pull": zmq.PUSH, "req": zmq.REP}
_PACKET_S = 0.005
_MESSAGE_RATE_HZ = 250.0  # of a message sink that states no rate
_OUTAGE_S = 0.4
_QUEUED_PACKETS = 4000


class VirtualRadio:
    def __init__(
        self,
        settings: ReceiverSettings,
        air: Air,
        faults: Faults,
        sampler: Sampler,
        simulation: SimulationSettings,
        host: str,
    ) -> None:
        self._air, self._faults, self._sampler = air, faults, sampler
        self._delay_s, self._overflow = simulation.delay_s, simulation.habits.overflow
        self._buffer_s = simulation.habits.buffer_s
        self._answers_requests = settings.socket == "req"
        self._packets_per_message = 50 if settings.sink == "stream" else 1  # a sink sends all that it has
        self._takes_weights = air.array.chains > 1
        self._rate_hz = (settings.sample_rate_hz or _MESSAGE_RATE_HZ) * (1 + simulation.habits.rate_error)
        self._items = max(1, round(self._rate_hz * _PACKET_S))
        self._samples_per_item = 1 if air.separate_chains else settings.vector_length
        self._context = zmq.Context()
        # Before binding: a connection keeps the value of that moment, and closing would wait on it for ever.
        self._context.linger = 0
        self._socket = self._context.socket(_TYPES[settings.socket])
        self._weights = self._context.socket(zmq.PULL)
        self._weights.maxmsgsize = self._socket.maxmsgsize = 1 << 20
        self.address, self.weights_address = (
            f"tcp://{host}:{socket.bind_to_random_port(f'tcp://{host}')}"
            for socket in (self._socket, self._weights)
        )
        self._queue: deque[tuple[int, np.ndarray]] = deque(maxlen=_QUEUED_PACKETS)
        self._start_s, self._offset = time.perf_counter(), 0
        self._held_until_s = self._lost_until_s = 0.0
        self._overflowed_s = self._start_s
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="nfhil-virtual-radio", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._context.destroy(linger=0)

    def _serve(self) -> None:
        while not self._stop.is_set():
            # A packet is made only once it is due, from the beams that were on when it was taken.
            waiting_s = self._packet_end_s + self._delay_s - time.perf_counter()
            if self._takes_weights:
                self._take_weights()
            time.sleep(min(max(waiting_s, 0), 0.0005 if self._queue else 2 * _PACKET_S))
            now = time.perf_counter()
            self._misbehave(now)
            while self._packet_end_s + self._delay_s <= now:
                self._make_packet(now)
            self._deliver(now)

    @property
    def _packet_end_s(self) -> float:
        return self._start_s + (self._offset + self._items) / self._rate_hz

    def _make_packet(self, now: float) -> None:
        is_overflow = self._packet_end_s + self._delay_s < now - 1
        if self._packet_end_s + self._delay_s > self._lost_until_s and not is_overflow:
            places = np.arange(self._items * self._samples_per_item) / self._samples_per_item
            times_s = self._start_s + (self._offset + places) / self._rate_hz
            self._queue.append((self._offset, self._sampler.items(times_s)))
        self._offset += self._items
        if self._overflow is not None and self._packet_end_s > self._overflowed_s + self._overflow.period_s:
            self._overflowed_s = self._packet_end_s
            self._start_s += self._overflow.on_s

    def _deliver(self, now: float) -> None:
        if now < self._held_until_s or self._faults.holds("silent-radio"):
            return
        if self._buffer_s is not None:
            self._held_until_s = (now // self._buffer_s + 1) * self._buffer_s
        with suppress(zmq.Again):  # with no peer, PUSH and REP keep the oldest data waiting
            while self._queue:
                if self._answers_requests:
                    self._socket.recv(zmq.NOBLOCK)
                offset = self._queue[0][0]
                parts: list[np.ndarray] = []
                for start, items in itertools.islice(self._queue, self._packets_per_message):
                    if start != offset + len(parts) * self._items:
                        break
                    parts.append(items)
                self._socket.send_multipart(self._sampler.frames(offset, np.concatenate(parts)), zmq.NOBLOCK)
                for _ in parts:
                    self._queue.popleft()

    def _misbehave(self, now: float) -> None:
        if self._faults.strikes("radio-pause"):  # samples queue up, and then come all at once
            self._held_until_s = now + _OUTAGE_S
        if self._faults.strikes("radio-stall"):  # samples are lost, and the index does not show it
            self._start_s += _OUTAGE_S
        if self._faults.strikes("dropped-samples"):  # samples are lost, and the index jumps
            self._lost_until_s = now + _OUTAGE_S / 8
        if self._faults.strikes("radio-restart"):  # the index starts again, with a longer delay
            self._queue.clear()
            self._start_s, self._offset = now + _OUTAGE_S, 0
            self._delay_s += 0.03
            self._sampler.restart()

    def _take_weights(self) -> None:
        while self._weights.poll(0):
            with suppress(BadMessage, TypeError, ValueError):
                self._air.change(
                    digital=np.array(wire.decode_pmt(self._weights.recv()), complex).reshape(
                        self._air.array.chains
                    )
                )
