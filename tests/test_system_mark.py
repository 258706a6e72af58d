"""The guard in conftest.py, which keeps the quick tests quick."""

import socket
import subprocess
import sys
import time

import pytest
import zmq


def listen():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))


def open_zmq_socket():
    with zmq.Context() as context:
        context.socket(zmq.PULL).close()


DEEDS = [
    (lambda: time.sleep(0.001), "sleeps"),
    (listen, "opens a socket"),
    (open_zmq_socket, "opens a socket"),
    (lambda: subprocess.run([sys.executable, "-c", ""], check=True), "starts a process"),
]


@pytest.mark.parametrize(("deed", "words"), DEEDS)
def test_a_test_without_the_mark_may_not_reach_outside(deed, words):
    with pytest.raises(pytest.fail.Exception, match=words):
        deed()
