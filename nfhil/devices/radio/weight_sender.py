"""Digital weights for a flowgraph, as the message that a Multiply by Matrix block takes on `set_A`."""

import zmq

from nfhil.devices.radio import pmt
from nfhil.errors import DeviceError, InputError
from nfhil.model.types import Complexes

_TIMEOUT_MS = 4000


class WeightSender:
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
            self._socket.send(pmt.encode([row]))
        except zmq.Again:
            raise DeviceError(
                f"No flowgraph takes the digital weights at {self._address}.",
                "Start one whose ZMQ PULL Message Source binds that address, and check digital.address.",
            ) from None

    def close(self) -> None:
        self._context.destroy()
