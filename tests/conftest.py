import multiprocessing.process
import os
import socket
import subprocess
import sys
import threading
import time
import traceback

# Many containers switch bytecode off, and each process that the tests start would then compile nfhil again.
if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    sys.dont_write_bytecode = False

import pytest
import zmq
from hypothesis import HealthCheck, settings

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads; the workers already fill the cores

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["NFHIL_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


OUTSIDE = [
    (time, "sleep", "sleeps"),
    (socket.socket, "bind", "opens a socket"),
    (socket.socket, "connect", "opens a socket"),
    (zmq.Context, "socket", "opens a socket"),
    (subprocess.Popen, "__init__", "starts a process"),
    (multiprocessing.process.BaseProcess, "start", "starts a process"),
    *[(os, "openpty", "opens a terminal")] * hasattr(os, "openpty"),
]
# These ask the system about itself once, in whichever test happens to be the first to need them.
ASKING_ONCE = {"ctypes", "matplotlib", "platform"}


@pytest.fixture(autouse=True)
def only_system_tests_reach_outside(request, monkeypatch):
    """Keeps `pytest -m "not system"` quick, and alike on any machine."""
    if request.node.get_closest_marker("system"):
        return
    thread = threading.current_thread()

    def guarded(function, deed):
        def call(*arguments, **keywords):
            is_no_wait = deed == "sleeps" and arguments[0] <= 0
            if threading.current_thread() is thread and not is_no_wait and not callers() & ASKING_ONCE:
                pytest.fail(f"This test {deed}. Give it a clock or a device of its own, or mark it `system`.")
            return function(*arguments, **keywords)

        return call

    for owner, name, deed in OUTSIDE:
        monkeypatch.setattr(owner, name, guarded(getattr(owner, name), deed))


def callers():
    """The packages on the call stack."""
    return {frame.f_globals.get("__name__", "").split(".")[0] for frame, _ in traceback.walk_stack(None)}
