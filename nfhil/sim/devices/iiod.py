"""A server for libiio's network protocol (version 0), so that the real pyadi-iio drives virtual devices."""

import errno
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from io import BufferedIOBase
from typing import Protocol
from xml.etree import ElementTree

_POLL_S = 0.05
_MOST_VALUE_BYTES = 1 << 16
_DOCTYPE = {  # without this libiio still works, but warns
    "context": ["name"],
    "device": ["id", "name", "label"],
    "channel": ["id", "type"],
    "scan-element": ["index", "format"],
    "attribute": ["name"],
    "debug-attribute": ["name"],
}

Key = tuple[str, str]  # a scope, and an attribute's name


@dataclass
class IioDevice:
    """A scope is "" for the device itself, "DEBUG", or a channel such as "INPUT voltage0"."""

    name: str
    values: dict[Key, str] = field(default_factory=dict)
    label: str | None = None
    sample_channels: int = 0
    accept: Callable[[Key, str], str | None] = lambda key, value: value  # what is stored; None refuses

    def define(self, scopes: str | list[str], names: str, value: object = 0) -> None:
        for scope in [scopes] if isinstance(scopes, str) else scopes:
            self.values |= {(scope, name): str(value) for name in names.split()}

    def number(self, scope: str, name: str) -> float:
        return float(self.values[scope, name])


class Sampling(Protocol):
    def buffers(self, samples: int, mask: int, kernel_buffers: int) -> Iterator[bytes]:
        """Each buffer in turn, with the channels whose bits are in `mask`."""


class Iiod:
    def __init__(self, devices: list[IioDevice], host: str, sampling: Sampling | None = None) -> None:
        self._devices = {f"iio:device{number}": device for number, device in enumerate(devices)}
        self._sampling, self._kernel_buffers = sampling, 4
        self._server = socket.create_server((host, 0))
        self._server.settimeout(_POLL_S)
        self.uri = f"ip:{host}:{self._server.getsockname()[1]}"
        self._clients: list[socket.socket] = []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._accept, name="nfhil-virtual-iiod", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._server.close()
        for client in self._clients:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        """A client opens several connections at once: one for each object, and one for each buffer."""
        while not self._stop.is_set():
            with suppress(TimeoutError):
                self._clients.append(client := self._server.accept()[0])
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        buffers: Iterator[bytes] = iter(())
        mask = b""
        with suppress(OSError), client, client.makefile("rb") as requests:
            while line := requests.readline(_MOST_VALUE_BYTES):
                verb, *words = line.decode("latin-1").split() or [""]
                try:
                    if verb == "EXIT":
                        return
                    if verb == "OPEN" and self._sampling is not None:
                        buffers = self._sampling.buffers(
                            int(words[1]), int(words[2], 16), self._kernel_buffers
                        )
                        mask, reply = words[2].encode(), b"0\n"
                    elif verb == "READBUF":
                        data = next(buffers)
                        reply = b"%d\n%s\n%s" % (len(data), mask, data)
                    else:
                        reply = self._answer(verb, words, requests)
                except (LookupError, ValueError, StopIteration):
                    reply = b"%d\n" % -errno.EINVAL
                client.sendall(reply)

    def _answer(self, verb: str, words: list[str], requests: BufferedIOBase) -> bytes:
        if verb == "PRINT":
            return _counted(self._description())
        if verb == "READ":
            return _counted(self._devices[words[0]].values[" ".join(words[1:-1]), words[-1]])
        if verb == "WRITE":
            data = requests.read(min(int(words[-1]), _MOST_VALUE_BYTES))
            device, key = self._devices[words[0]], (" ".join(words[1:-2]), words[-2])
            value = data.decode("latin-1").strip("\0\n ")
            if key not in device.values or (stored := device.accept(key, value)) is None:
                raise ValueError(key)
            device.values[key] = stored
            return b"%d\n" % len(data)
        if verb == "SET":
            self._kernel_buffers = max(int(words[2]), 1)
        return {"": b"", "VERSION": b"0.24.virtual\n", "TIMEOUT": b"0\n", "SET": b"0\n", "CLOSE": b"0\n"}[
            verb
        ]

    def _description(self) -> str:
        context = ElementTree.Element("context", name="network")
        for identifier, device in self._devices.items():
            names = {"id": identifier, "name": device.name} | (
                {"label": device.label} if device.label else {}
            )
            _describe(device, ElementTree.SubElement(context, "device", names))
        rules = "".join(
            f"<!ELEMENT {tag} ANY>" + "".join(f"<!ATTLIST {tag} {name} CDATA #IMPLIED>" for name in names)
            for tag, names in _DOCTYPE.items()
        )
        return f'<?xml version="1.0"?><!DOCTYPE context [{rules}]>{ElementTree.tostring(context, "unicode")}'


def _describe(device: IioDevice, parent: ElementTree.Element) -> None:
    channels: dict[str, ElementTree.Element] = {}
    for scope, name in device.values:
        if " " in scope and scope not in channels:
            direction, identifier = scope.split()
            channels[scope] = ElementTree.SubElement(parent, "channel", id=identifier, type=direction.lower())
        tag = "debug-attribute" if scope == "DEBUG" else "attribute"
        ElementTree.SubElement(channels.get(scope, parent), tag, name=name)
    for index in range(device.sample_channels):
        channel = ElementTree.SubElement(parent, "channel", id=f"voltage{index}", type="input")
        ElementTree.SubElement(channel, "scan-element", index=str(index), format="le:S12/16>>0")


def _counted(text: str) -> bytes:
    return b"%d\n%s\n" % (len(text), text.encode("latin-1"))
