"""A virtual ADALM-Pluto, as it starts up: with automatic gain, a DC offset and stale buffers."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nfhil.sim.air import Air
from nfhil.sim.channel import complex_noise
from nfhil.sim.devices.iiod import Iiod, IioDevice, Key
from nfhil.sim.faults import Faults

_OSCILLATOR = "OUTPUT altvoltage0"
_WIDTHS = ("rf_bandwidth", "sampling_frequency")
_FULL_SCALE = 2048
_BEST_BEAM_AT_30_DB = 0.2  # of full scale
_DC_OFFSET = 0.3  # of the best beam's amplitude
_AGC_LEVEL = 0.25
_GAINS_DB = {1.3e9: (-1, 73), 4e9: (-3, 71), math.inf: (-10, 62)}  # up to each frequency of its oscillator
_WIDEST_BAND_HZ, _STOCK_TOP_HZ = [70e6, 6e9], 3.8e9


class _Tuning(NamedTuple):
    """A buffer keeps the settings with which it began to fill."""

    start_s: float
    rate_hz: float
    offset_hz: float
    gains_db: list[float | None]  # None under automatic control


class VirtualPluto:
    """`input_hz()` is the tone's frequency at its inputs. Channel k carries chain `chains[k]`."""

    def __init__(
        self,
        air: Air,
        faults: Faults,
        rng: np.random.Generator,
        host: str,
        *,
        band_hz: list[float] | None,
        chains: list[int],
        input_hz: Callable[[], float],
        is_mirrored: bool,
    ) -> None:
        self._air, self._faults, self._rng = air, faults, rng
        self._chains, self._input_hz, self._is_mirrored = chains, input_hz, is_mirrored
        self._inputs = [f"INPUT voltage{channel}" for channel in range(len(chains))]
        self._phy = phy = IioDevice("ad9361-phy", accept=self._accepted)
        phy.define("", "filter_fir_config", "FIR Rx: 128,4 Tx: 128,4")
        phy.define("", "tx_path_rates", "BBPLL:983040000 DAC:122880000 T2:0 T1:0 TF:0 TXSAMP:30720000")
        phy.define("INPUT out", "voltage_filter_fir_en")
        phy.define(_OSCILLATOR, "frequency", 2_400_000_000)
        for name, value in {
            "gain_control_mode": "slow_attack",
            "hardwaregain": 71,
            "rf_bandwidth": 18_000_000,
        }.items():
            phy.define(self._inputs, name, value)
        phy.define(self._inputs, "sampling_frequency", 30_720_000)
        self._band_hz = low_hz, high_hz = band_hz or _WIDEST_BAND_HZ
        self._widest_hz = 20e6 if high_hz <= _STOCK_TOP_HZ else 56e6
        phy.define(_OSCILLATOR, "frequency_available", f"[{low_hz:.0f} 1 {high_hz:.0f}]")
        phy.define(self._inputs, "rf_bandwidth_available", f"[200000 1 {self._widest_hz:.0f}]")
        self._as_found = self.settings
        core = IioDevice("cf-ad9361-lpc", sample_channels=2 * len(chains))
        self._iiod = Iiod([phy, IioDevice("cf-ad9361-dds-core-lpc"), core], host, self)
        self.uri = self._iiod.uri

    def close(self) -> None:
        self._iiod.close()

    @property
    def is_as_found(self) -> bool:
        return self.settings == self._as_found

    @property
    def settings(self) -> dict[Key, float | None]:
        """Under automatic control a gain is None."""
        found: dict[Key, float | None] = {
            (_OSCILLATOR, "frequency"): self._phy.number(_OSCILLATOR, "frequency")
        }
        for channel, gain_db in zip(self._inputs, self._tuning().gains_db, strict=True):
            found[channel, "hardwaregain"] = gain_db
            found |= {(channel, name): self._phy.number(channel, name) for name in _WIDTHS}
        return found

    def _accepted(self, key: Key, value: str) -> str | None:
        """As the AD9361's driver: some values are refused, and others are clamped without a word."""
        if key == (_OSCILLATOR, "frequency"):
            if not self._band_hz[0] <= float(value) <= self._band_hz[1]:
                return None
            for channel in self._inputs:
                gain_db = np.clip(self._phy.number(channel, "hardwaregain"), *_gains_db(float(value)))
                self._phy.define(channel, "hardwaregain", gain_db)
        if key[1] == "hardwaregain":
            low_db, high_db = _gains_db(self._phy.number(_OSCILLATOR, "frequency"))
            return (
                str(max(float(value), low_db))
                if self._is_manual(key[0]) and float(value) <= high_db
                else None
            )
        return f"{min(float(value), self._widest_hz):.0f}" if key[1] == "rf_bandwidth" else value

    def _is_manual(self, channel: str) -> bool:
        return self._phy.values[channel, "gain_control_mode"] == "manual"

    def _tuning(self) -> _Tuning:
        phy = self._phy
        gains_db = [
            phy.number(name, "hardwaregain") if self._is_manual(name) else None for name in self._inputs
        ]
        offset_hz = self._input_hz() - phy.number(_OSCILLATOR, "frequency")
        return _Tuning(
            time.perf_counter(), phy.number(self._inputs[0], "sampling_frequency"), offset_hz, gains_db
        )

    def buffers(self, samples: int, mask: int, kernel_buffers: int) -> Iterator[bytes]:
        """Each kernel buffer fills as soon as it is free, and then waits to be read."""
        filled = deque(self._tuning() for _ in range(kernel_buffers))
        columns = [column for column in range(2 * len(self._inputs)) if mask >> column & 1]
        while True:
            tuning = filled.popleft()
            time.sleep(max(tuning.start_s + samples / tuning.rate_hz - time.perf_counter(), 0))
            filled.append(self._tuning())
            yield self._counts(tuning, samples)[:, columns].tobytes()

    def _counts(self, tuning: _Tuning, samples: int) -> np.ndarray:
        air, elapsed_s = self._air, np.arange(samples) / tuning.rate_hz
        fields = air.fields(tuning.start_s + elapsed_s) * self._faults.signal_level(tuning.start_s)
        fields = fields[:, self._chains] * (abs(tuning.offset_hz) < tuning.rate_hz / 2)
        best = math.sqrt(air.channel.matched_power * air.noise_gain)
        signal = (fields.conj() if self._is_mirrored else fields) * np.exp(
            2j * np.pi * tuning.offset_hz * elapsed_s
        )[:, None]
        noise = complex_noise(self._rng, signal.size, air.channel.noise_power * air.noise_gain)
        signal = (signal + noise.reshape(signal.shape)) / best + _DC_OFFSET
        for channel, gain_db in enumerate(tuning.gains_db):
            if gain_db is None:
                signal[:, channel] *= _AGC_LEVEL / np.sqrt(np.mean(abs(signal[:, channel]) ** 2))
            else:
                signal[:, channel] *= _BEST_BEAM_AT_30_DB * 10 ** ((gain_db - 30) / 20)
        signal *= 1000 if self._faults.holds("clipping") else 1
        counts = np.ascontiguousarray(signal).view(float) * _FULL_SCALE
        air.note_served(tuning.start_s + elapsed_s, counts)
        return np.clip(counts.round(), -_FULL_SCALE, _FULL_SCALE - 1).astype("<i2")


def _gains_db(oscillator_hz: float) -> tuple[int, int]:
    return next(gains_db for top_hz, gains_db in _GAINS_DB.items() if oscillator_hz <= top_hz)
