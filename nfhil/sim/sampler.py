"""The virtual radio's samples, in the form that a GNU Radio sink sends them."""

import math

import numpy as np

from nfhil.devices.radio import pmt, tag_header
from nfhil.devices.radio.samples import INT16_FULL_SCALE
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.model.types import Reals
from nfhil.sim.air import Air
from nfhil.sim.channel import complex_noise
from nfhil.sim.faults import Faults

_DRIFT_DB_PER_S = -4.0
_MOST_DRIFT_DB = -3.5


class Sampler:
    def __init__(
        self, settings: ReceiverSettings, air: Air, faults: Faults, rng: np.random.Generator
    ) -> None:
        self._settings, self._air, self._faults, self._rng = settings, air, faults, rng
        channel, array = air.channel, air.array
        # An unweighted chain carries more than a unit-norm beam; leave headroom for that and for noise.
        strongest = channel.matched_power * (array.elements if air.separate_chains else 1)
        self.scale = 0.5 / math.sqrt(strongest + 16 * channel.noise_power * air.noise_gain)
        self._drift_from_s = math.inf

    def items(self, times_s: Reals) -> np.ndarray:
        """`times_s` has the moment of each sample."""
        return self._as_items(self._samples(times_s))

    def frames(self, offset: int, items: np.ndarray) -> list[bytes]:
        """The message for items from index `offset` on."""
        settings = self._settings
        if settings.sink == "message":
            is_number = items.size == 1 and not settings.is_iq
            return [pmt.encode(float(items[0]) if is_number else pmt.Pair(None, items))]
        data = (tag_header.write_header(offset) if settings.pass_tags else b"") + items.tobytes()
        return [settings.key.encode(), data] if settings.key else [data]

    def _samples(self, times_s: Reals) -> np.ndarray:
        faults, air = self._faults, self._air
        if faults.holds("drift"):
            self._drift_from_s = min(self._drift_from_s, times_s[0])
        drift_db = max(_DRIFT_DB_PER_S * max(times_s[0] - self._drift_from_s, 0), _MOST_DRIFT_DB)
        level = 0.0 if faults.holds("no-signal") else 10 ** (drift_db / 20)
        tone_hz = self._settings.tone_hz
        tone_hz = 0.11 * (self._settings.sample_rate_hz or 0) if tone_hz is None else tone_hz
        signal = air.fields(times_s) * (level * np.exp(2j * np.pi * (tone_hz * times_s % 1)))[:, None]
        noise = complex_noise(self._rng, signal.size, air.channel.noise_power * air.noise_gain)
        samples = (signal.ravel() + noise) * self.scale
        if faults.holds("clipping"):
            samples = np.clip(4 * samples.view(float), -1, 1).view(complex)
        return samples * np.nan if faults.holds("nan") else samples

    def _as_items(self, samples: np.ndarray) -> np.ndarray:
        item = self._settings.item
        if item == "complex64":
            return samples.astype("<c8")
        if item == "int16":
            return (np.nan_to_num(samples.view(float)) * (INT16_FULL_SCALE - 1)).round().astype("<i2")
        power = abs(samples) ** 2
        return (power if item == "float32" else 10 * np.log10(power + 1e-30)).astype("<f4")
