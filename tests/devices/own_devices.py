"""Devices as a lab would write them, on a channel that shares no code with nfhil."""

from collections import deque

import numpy as np

from tests.support import spherical_wave


class Lab:
    """16 elements of 6 bits. `memory` weights the fields of the latest beams, the newest first."""

    def __init__(self, angle_deg=20, memory=(1,), noise=0.02, errors=1):
        self.channel, self.memory, self.noise = spherical_wave(angle_deg, 0.5, 16) * errors, memory, noise
        self.fields, self.beams = deque([0] * len(memory), len(memory)), []
        self.rng = np.random.default_rng(0)

    def set_codes(self, codes):
        self.beams.append(codes)
        self.fields.appendleft(self.channel @ np.exp(-2j * np.pi * codes / 64))

    def field(self):
        return np.dot(self.memory, self.fields) + self.noise * self.rng.normal(size=2) @ [1, 1j]

    def read_power(self):
        return abs(self.field()) ** 2

    def loss_db(self):
        return -20 * np.log10(abs(self.fields[0]) / abs(self.channel).sum())


class CoherentLab(Lab):
    def read_complex(self):
        return self.field()
