"""The page's server.

It is on loopback, and serves its own three files and one summary: no file of the run.
"""

import json
import os
import re
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from socketserver import TCPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from nfhil.errors import InputError, NfhilError
from nfhil.store import folder as folders
from nfhil.watch.state import RunView

_LOOPBACK = "127.0.0.1"
_PAGES = {
    "/": ("page.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class WatchServer(ThreadingHTTPServer):
    allow_reuse_address = os.name != "nt"  # there it would let two programs share the port

    def __init__(self, folder: Path, port: int) -> None:
        if not (folder.is_dir() and folders.is_unused(folder)):  # an empty one is about to be used
            folders.read_plan(folder)
        self.view, self.one_at_a_time = RunView(folder.absolute()), threading.Lock()
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot serve on port {port}: {error.strerror}.", "Give another, or none."
            ) from None
        self.url = f"http://{_LOOPBACK}:{self.server_port}/"

    def server_bind(self) -> None:
        """The usual one looks the host's name up, which can take seconds in a lab with no network."""
        TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: WatchServer
    timeout = 30

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        # A foreign page can point a name of its own at loopback, but cannot hide that name.
        if not re.fullmatch(r"(127\.0\.0\.1|localhost)(:\d+)?", self.headers.get("Host", "").lower()):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", b"This page is served to this computer only.")
        elif address.path in _PAGES:
            name, kind = _PAGES[address.path]
            self._send(HTTPStatus.OK, kind, (files("nfhil.watch") / name).read_bytes())
        elif address.path == "/state":
            (at, *_) = parse_qs(address.query).get("at", [""])
            self._send(
                HTTPStatus.OK,
                "application/json",
                self._state(int(at) if re.fullmatch(r"[0-9]{1,12}", at) else None),
            )
        else:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page.")

    def _state(self, at: int | None) -> bytes:
        try:
            with self.server.one_at_a_time:
                return json.dumps(self.server.view.state(at), allow_nan=False).encode()
        except (NfhilError, OSError, LookupError, ValueError, TypeError, ArithmeticError) as error:
            return json.dumps({"status": "unreadable", "cause": str(error), "count": 0, "at": 0}).encode()

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in (
            _HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        ).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        return
