"""Each kind of link, on a loopback socket or a pseudo-terminal of the test's own."""

import os
import socket
import sys
from contextlib import closing

import pytest
import serial

from nfhil.devices.links.link import LinkLost, LinkSettings, make_link
from nfhil.devices.links.visa_link import VisaLink
from nfhil.errors import InputError

QUICK = LinkSettings(timeout_s=0.2, baud=10**9)


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        yield listening, f"TCPIP::127.0.0.1::{listening.getsockname()[1]}::SOCKET"


@pytest.fixture
def terminal():
    if sys.platform == "win32":
        pytest.skip("needs a pseudo-terminal")
    near, far = os.openpty()
    yield near, os.ttyname(far)
    os.close(near)
    os.close(far)


def read_line(link):
    data = b""
    while not data.endswith(b"\n"):
        data += link.read(20) or pytest.fail("no reply")
    return data


@pytest.mark.system
def test_a_write_to_a_socket_that_nobody_reads_ends(server):
    with closing(make_link("board", server[1], QUICK)) as link:
        link.open()
        with pytest.raises(LinkLost, match="does not take"):
            link.write(bytes(30_000_000))


@pytest.mark.system
def test_a_peer_that_closes_is_not_taken_for_a_slow_one(server):
    with closing(make_link("board", server[1], QUICK)) as link:
        link.open()
        server[0].accept()[0].close()
        with pytest.raises(LinkLost, match="closed it"):
            link.read(20)


@pytest.mark.system
def test_a_visa_serial_port_keeps_other_programs_off(terminal):
    with closing(make_link("board", f"ASRL{terminal[1]}::INSTR", LinkSettings())) as link:
        link.open()
        with pytest.raises(serial.SerialException, match="exclusively"):
            serial.Serial(terminal[1], exclusive=True)


@pytest.mark.system
@pytest.mark.parametrize("through_visa", [False, True])
def test_a_visa_serial_port_is_configured_once(terminal, monkeypatch, through_visa):
    arguments = "board", f"ASRL{terminal[1]}::INSTR", LinkSettings()
    with closing(VisaLink(*arguments, "@py", "\n") if through_visa else make_link(*arguments)) as link:
        link.open()
        monkeypatch.setattr(serial.Serial, "_reconfigure_port", lambda *_: pytest.fail("configured again"))
        for command in (b"ID?\n", b"SET " + b"63," * 400 + b"\n"):
            link.write(command)
            heard = b""
            while len(heard) < len(command):
                heard += os.read(terminal[0], 4096)
            os.write(terminal[0], b"OK\n")
            assert (heard, read_line(link)) == (command, b"OK\n")


@pytest.mark.system
def test_a_visa_library_carries_a_line_and_an_unfinished_prompt(server):
    with closing(VisaLink("board", server[1], QUICK, "@py", "\n")) as link:
        link.open()
        with server[0].accept()[0] as peer:
            link.write(b"*IDN?\n")
            assert peer.recv(100) == b"*IDN?\n"
            peer.sendall(b"ACME\n> ")
            assert (read_line(link), link.pending()) == (b"ACME\n", b"> ")


@pytest.mark.parametrize("port", ["ASRLCOM10::INSTR", "ASRL10::INSTR", r"\\.\COM10", "com10:"])
def test_windows_spellings_reach_one_port(port):
    assert make_link("board", port, QUICK).name == "COM10"


@pytest.mark.parametrize(
    "message",
    ["Please install PyUSB to use this resource type.", "PyUSB does not seem to be properly installed."],
)
def test_a_missing_pyusb_gives_its_install_command(message, monkeypatch):
    def refuse(*_, **__):
        raise ValueError(message)

    monkeypatch.setattr("pyvisa.ResourceManager.open_resource", refuse)  # so that no bus is searched
    with pytest.raises(InputError, match="pip install pyusb libusb-package"):
        make_link("meter", "USB0::0x0AAD::0x0138::100001::INSTR", LinkSettings()).open()
