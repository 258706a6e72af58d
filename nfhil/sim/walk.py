"""A simulated receiver that wanders about the region, and whose path is now and then blocked."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from nfhil.bench.load import Bench
from nfhil.model.geometry import Position
from nfhil.model.types import Reals
from nfhil.sim.air import Air
from nfhil.sim.channel import Channel, moved

_RATES = np.array([1.0, 0.43, 0.71])  # of its swings in azimuth, elevation and range, which so never repeat
_STEP_S = 0.005
_REACH = 0.45  # of the region, to each side of the middle


class Walk:
    """It starts from rest, where `start` has it. `speed_m_s` is its root-mean-square speed."""

    def __init__(self, bench: Bench, start: Channel, seed: int) -> None:
        self._bench, self._start, self._settings = bench, start, bench.settings.simulation
        region, first = bench.region, start.position
        ends = np.array([region.angle_deg, region.elevation_deg, region.range_m])
        self._middle, self._swing = ends.mean(axis=1), _REACH * np.ptp(ends, axis=1)
        offsets = np.array([first.angle_deg, first.elevation_deg, first.range_m]) - self._middle
        self._swing = np.maximum(self._swing, abs(offsets))
        phases = np.arcsin(offsets / np.maximum(self._swing, 1e-12))
        self._phases = np.where(np.random.default_rng(seed).random(3) < 0.5, phases, np.pi - phases)
        swings_m = self._swing * [math.radians(self._middle[2]), math.radians(self._middle[2]), 1]
        self._pace = (self._settings.speed_m_s or 0) / max(
            float(np.linalg.norm(swings_m * _RATES)) / 2**0.5, 1e-9
        )

    @classmethod
    def of(cls, bench: Bench, start: Channel, seed: int) -> "Walk | None":
        """None if the bench's receiver keeps still, and is never blocked."""
        settings = bench.settings.simulation
        return cls(bench, start, seed) if settings.speed_m_s or settings.blockage else None

    def position(self, time_s: float) -> Position:
        walked_s = max(time_s - self._settings.still_s, 0)
        turns: Reals = self._pace * (walked_s - 1 + math.exp(-walked_s)) * _RATES + self._phases
        angle, elevation, distance = (self._middle + self._swing * np.sin(turns)).tolist()
        return Position(angle, distance, elevation)

    @contextmanager
    def in_real_time(self, air: Air) -> Iterator[None]:
        began_s, stop = time.perf_counter(), threading.Event()

        def carry() -> None:
            while not stop.wait(_STEP_S):
                air.carry(self.channel(time.perf_counter() - began_s))

        air.carry(self.channel(0))
        thread = threading.Thread(target=carry, name="nfhil-virtual-walk", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def is_blocked(self, time_s: float) -> bool:
        """Each blockage comes at the end of its period."""
        bursts, walked_s = self._settings.blockage, time_s - self._settings.still_s
        return (
            bursts is not None and walked_s > 0 and walked_s % bursts.period_s > bursts.period_s - bursts.on_s
        )

    def channel(self, time_s: float) -> Channel:
        channel = moved(self._bench, self._start, self.position(time_s))
        if not self.is_blocked(time_s):
            return channel
        share = 10 ** (-self._settings.blockage_db / 20)
        return replace(channel, row=channel.row * share, constant=channel.constant * share)
