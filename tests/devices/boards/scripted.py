"""A board that is a list of literal (sent, reply) pairs."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from nfhil.devices.boards.profile_board import ProfileBoard
from nfhil.devices.interfaces import unrecorded
from tests.support import small_bench


class ScriptedLink:
    reopen_after_timeout = False

    def __init__(self, script):
        self.script, self.waiting = list(script), b""

    def open(self):
        pass

    def close(self):
        pass

    def write(self, data):
        assert self.script, f"{data} was not expected"
        expected, reply = self.script.pop(0)
        assert data == expected
        self.waiting += reply

    def read(self, timeout_s):
        byte, self.waiting = self.waiting[:1], self.waiting[1:]
        return byte

    def pending(self):
        data, self.waiting = self.waiting, b""
        return data


@contextmanager
def scripted(bench, *script, note=unrecorded):
    link = ScriptedLink(script)
    yield ProfileBoard(bench.commands, link, note)
    assert not link.script, "these were never sent"


def beam_of(bench, codes, digital=(1,)):
    codes = np.array(codes).reshape(1, -1, bench.array.elements)
    return bench.array.assemble(codes, np.array([digital], complex), normalise=False)


def framed(start, sequence, body):
    """The bridge's frame, with CRC-16/CCITT-FALSE worked bit by bit."""
    body = bytes.fromhex(body)
    covered, crc = bytes([sequence]) + len(body).to_bytes(2) + body, 0xFFFF
    for bit in (byte >> shift & 1 for byte in covered for shift in range(7, -1, -1)):
        crc = (crc << 1 & 0xFFFF) ^ (0x1021 if crc >> 15 != bit else 0)
    return bytes([start]) + covered + crc.to_bytes(2)


def exchange(sequence, body, reply="4B"):
    return framed(0xA5, sequence, body), framed(0x5A, sequence, reply)


def impatient(profile, elements=2):
    bench = small_bench(array={"elements": elements, "phase_bits": 4}, simulation={"profile": profile})
    link = bench.profile.link.model_copy(update={"timeout_s": 0.2})
    return replace(bench, profile=bench.profile.model_copy(update={"link": link}))
