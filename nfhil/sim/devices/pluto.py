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
_FULL_SCALE = 2048
_BEST_BEAM_AT_30_DB = 0.2  # of full scale
_DC_OFFSET = 0.3  # of the best beam's amplitude
_AGC_LEVEL = 0.25
_GAINS_DB = (-3, 71)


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
        chains: list[int],
        input_hz: Callable[[], float],
        is_mirrored: bool,
    ) -> None:
        self._air, self._faults, self._rng = air, faults, rng
        self._chains, self._input_hz, self._is_mirrored = chains, input_hz, is_mirrored
        self._inputs = [f"INPUT voltage{channel}" for channel in range(len(chains))]
        self._phy = phy = IioDevice("ad9361-phy", accept=self._accepts)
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
        self._as_found = self._receive_settings()
        core = IioDevice("cf-ad9361-lpc", sample_channels=2 * len(chains))
        self._iiod = Iiod([phy, IioDevice("cf-ad9361-dds-core-lpc"), core], host, self)
        self.uri = self._iiod.uri

    def close(self) -> None:
        self._iiod.close()

    @property
    def is_as_found(self) -> bool:
        return self._receive_settings() == self._as_found

    def _receive_settings(self) -> list[object]:
        keys = [key for key in self._phy.values if key[0] in (*self._inputs, _OSCILLATOR)]
        return [
            self._phy.values[key] if key[1] == "gain_control_mode" else self._phy.number(*key) for key in keys
        ]

    def _accepts(self, key: Key, value: str) -> bool:
        if key[1] != "hardwaregain":
            return True
        return self._is_manual(key[0]) and _GAINS_DB[0] <= float(value) <= _GAINS_DB[1]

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
