import os
import subprocess
import sys
import time

import pytest
import serial

import nfhil
from nfhil.devices.links.ports import claim


@pytest.mark.system
def test_the_lock_keeps_others_off_and_dies_with_its_process(tmp_path):
    port = str(tmp_path / "tty")
    code = f"from nfhil.devices.links.ports import claim; lock = claim({port!r}); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(nfhil.DeviceError, match="Another nfhil"):
            claim(f"ASRL{port}::INSTR")
        holder.kill()
    claim(port).release()


@pytest.mark.system
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_lock_holds_while_a_port_is_used_and_not_for_the_next_device_of_that_name(tmp_path):
    near, far = os.openpty()
    with claim(os.ttyname(far)), serial.Serial(os.ttyname(far)) as port:
        port.write(b"x")
        with pytest.raises(nfhil.DeviceError, match="Another nfhil"):
            claim(os.ttyname(far))
    os.close(near)
    os.close(far)
    node = tmp_path / "tty"
    node.touch()
    with claim(str(node)):
        node.unlink()
        time.sleep(0.05)
        node.touch()
        claim(str(node)).release()


@pytest.mark.parametrize(
    ("name", "aliases"),
    [
        ("COM10", ["com10", "COM10:", r"\\.\COM10", "ASRL10::INSTR", "ASRLCOM10::INSTR", "asrl10"]),
        ("TCPIP::127.0.0.1::INSTR", ["TCPIP0::127.0.0.1::inst0::INSTR", "tcpip::localhost::hislip0"]),
        ("socket://127.0.0.1:5025", ["TCPIP0::localhost::5025::SOCKET"]),
        ("USB::0x0957::0x1796::MY1::INSTR", ["USB0::2391::6038::MY1::0::INSTR"]),
        ("GPIB::16::INSTR", ["GPIB0::16"]),
    ],
)
def test_every_name_of_a_device_takes_the_same_lock(name, aliases, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with claim(name):
        for alias in aliases:
            with pytest.raises(nfhil.DeviceError, match="Another nfhil"):
                claim(alias)
        for other in ("COM1", "TCPIP::127.0.0.1::inst1::INSTR", "socket://127.0.0.1:5026", "GPIB1::16"):
            claim(other).release()
