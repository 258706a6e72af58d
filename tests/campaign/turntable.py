"""A bench of plain objects, with a closed-form channel, that keeps a log of what was done to it."""

import numpy as np

from tests.support import spherical_wave, write_bench

LIMITS = {"profile": "manual", "angle_deg": [-45, 45], "range_m": [0.2, 1.0]}


class Turntable:
    def __init__(self, errors=1, fail_at_move=None):
        self.errors, self.gain, self.fail_at_move = errors, 1.0, fail_at_move
        self.place, self.weights, self.log = (0, 0.5), np.ones(16), []
        self.rng = np.random.default_rng(0)

    @property
    def devices(self):
        return {"board": self, "meter": self, "positioner": self}

    @property
    def moves(self):
        return [entry for entry in self.log if isinstance(entry, tuple)]

    def move_to(self, angle_deg, range_m):
        if len(self.moves) == self.fail_at_move:
            self.fail_at_move = None
            raise KeyboardInterrupt
        self.place = angle_deg, range_m
        self.log.append(self.place)

    def hold(self):
        self.log.append("hold")

    def park(self):
        self.log.append("park")

    def set_codes(self, codes):
        self.weights = np.exp(-2j * np.pi * codes / 64)

    def read_power(self):
        field = spherical_wave(*self.place, 16) * self.errors @ self.weights / self.place[1]
        return self.gain * abs(field + self.rng.normal(size=2) @ [0.03, 0.03j]) ** 2


def bench(**array):
    return write_bench(positioner=LIMITS, array=array)
