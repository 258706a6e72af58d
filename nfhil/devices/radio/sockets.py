"""The ZeroMQ sockets to a flowgraph: samples in, and digital weights out."""

import struct
import threading
import time
from collections.abc import Callable

import zmq
from zmq.utils.monitor import recv_monitor_message

from nfhil import limits
from nfhil.devices.radio import wire
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import DeviceError, InputError
from nfhil.model.types import Complexes

_TYPES = {"sub": zmq.SUB, "pull": zmq.PULL, "req": zmq.REQ}
_SINKS = {"sub": "PUB", "pull": "PUSH", "req": "REP"}
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_REQUEST_PATIENCE_S = 1.5
_TIMEOUT_MS = 4000


class Listener:
    """Reads without a break, so that no queue builds up behind the socket."""

    def __init__(self, settings: ReceiverSettings, deliver: Callable[[list[bytes], float], None]) -> None:
        self._settings, self._deliver = settings, deliver
        self.disconnections = 0
        self.crash: Exception | None = None
        # A REP message sink aborts its flowgraph if it is asked for more than one.
        self._request = struct.pack("<I", 1 if settings.sink == "message" else 1 << 20)
        self._events: set[int] = set()
        self._last_event = 0
        self._stop = threading.Event()
        self._context = zmq.Context()
        try:
            self._connect()
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(
                f"Cannot connect to {settings.address}: {error}.", "Check receiver.address."
            ) from None
        self._thread = threading.Thread(target=self._listen, name="nfhil-receiver", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._context.destroy(linger=0)

    def why_silent(self) -> str:
        """The remedy that fits what the connection has done."""
        settings = self._settings
        if not self._events:
            return "Nothing listens there: start the flowgraph, and check receiver.address."
        if zmq.EVENT_HANDSHAKE_SUCCEEDED not in self._events:
            return f"What listens there is no {_SINKS[settings.socket]} sink: check receiver.socket."
        if self._last_event == zmq.EVENT_DISCONNECTED:
            return (
                f"The connection ended: restart the flowgraph, and check that its sink is a "
                f"{_SINKS[settings.socket]} whose messages are under {limits.MESSAGE_BYTES >> 20} MB."
            )
        key = f", and that the sink's key is '{settings.key}'" if settings.key else ""
        return f"The sink is there: check that its source is running{key}."

    def _connect(self) -> None:
        self._socket = self._context.socket(_TYPES[self._settings.socket])
        self._socket.linger, self._socket.rcvtimeo = 0, 50
        self._socket.maxmsgsize = limits.MESSAGE_BYTES
        self._socket.ipv6 = "[" in self._settings.address
        if self._settings.socket == "sub":
            self._socket.subscribe(self._settings.key)
        self._monitor = self._socket.get_monitor_socket(_EVENTS)
        self._socket.connect(self._settings.address)
        self._ask()

    def _ask(self) -> None:
        self._asked_s = time.perf_counter()
        if self._settings.socket == "req":
            self._socket.send(self._request)

    def _listen(self) -> None:
        try:
            self._receive_until_stopped()
        except Exception as error:  # on this thread nobody would hear of it, and the radio would be blamed
            self.crash = error

    def _receive_until_stopped(self) -> None:
        while not self._stop.is_set():
            try:
                frames = self._socket.recv_multipart()
            except zmq.Again:
                self._while_idle()
                continue
            arrival_s = time.perf_counter()
            self._ask()
            self._deliver(frames, arrival_s)

    def _while_idle(self) -> None:
        while self._monitor.poll(0):
            self._last_event = recv_monitor_message(self._monitor)["event"]
            self._events.add(self._last_event)
            self.disconnections += self._last_event == zmq.EVENT_DISCONNECTED
        if self._settings.socket == "req" and time.perf_counter() - self._asked_s > _REQUEST_PATIENCE_S:
            # A sink that restarted will never answer, and a REQ socket cannot ask twice.
            self._socket.disable_monitor()
            self._monitor.close(linger=0)
            self._socket.close()
            self._connect()


class WeightSender:
    """Sends the message that a Multiply by Matrix block takes on `set_A`."""

    def __init__(self, address: str, chains: int) -> None:
        self._address, self._chains = address, chains
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUSH)
        self._socket.linger = 500
        self._socket.immediate = True  # never queue for a flowgraph that is not there
        self._socket.sndtimeo, self._socket.ipv6 = _TIMEOUT_MS, "[" in address
        try:
            self._socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"Cannot connect to {address}: {error}.", "Check digital.address.") from None

    def send(self, weights: Complexes) -> None:
        row = [complex(weight) for weight in weights] + [0j] * (self._chains - len(weights))
        try:
            self._socket.send(wire.encode_pmt([row]))
        except zmq.Again:
            raise DeviceError(
                f"No flowgraph takes the digital weights at {self._address}.",
                "Start one whose ZMQ PULL Message Source binds that address, and check digital.address.",
            ) from None

    def close(self) -> None:
        self._context.destroy()
