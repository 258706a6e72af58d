"""The virtual radio's samples, with the habits of a real transmitter, room and receiver."""

import math

import numpy as np

from nfhil.bench.simulation_settings import Bursts, Habits
from nfhil.devices.radio import wire
from nfhil.devices.radio.settings import ITEMS, ReceiverSettings
from nfhil.model.types import Complexes, Reals
from nfhil.sim.air import Air
from nfhil.sim.channel import complex_noise
from nfhil.sim.faults import Faults

_WANDER_PERIOD_S = 4.0
_AGC_RANGE = 1e-3  # in power
_AGC_STEP_S, _DC_STEP_S = 0.0005, 0.0002


class Sampler:
    def __init__(
        self, settings: ReceiverSettings, air: Air, faults: Faults, habits: Habits, rng: np.random.Generator
    ) -> None:
        self._settings, self._air, self._faults, self.habits, self._rng = settings, air, faults, habits, rng
        channel, array = air.channel, air.array
        # An unweighted chain carries more than a unit-norm beam; leave headroom for that and for the rest.
        strongest = channel.matched_power * (array.elements if air.separate_chains else 1)
        headroom = (1 + sum(10 ** (each.level_db / 20) for each in habits.interferers)) ** 2
        headroom *= 10 ** (max(habits.restart_gain_db, 0) / 10) * (4 if habits.bandwidth_hz else 1)
        headroom *= 10 ** (habits.fading_db / 10)
        self.scale = 0.5 / math.sqrt(strongest * headroom + 16 * channel.noise_power * air.noise_gain)
        self._agc_power, self._dc_offset = 0.0, 0j

    def restart(self) -> None:
        self.scale *= 10 ** (self.habits.restart_gain_db / 20)

    def items(self, times_s: Reals) -> np.ndarray:
        """`times_s` has the moment of each sample."""
        items = self._as_items(self._samples(times_s))
        self._air.note_served(times_s, items)
        return items

    def frames(self, offset: int, items: np.ndarray) -> list[bytes]:
        """The message for items from index `offset` on."""
        settings = self._settings
        if settings.sink == "message":
            is_number = items.size == 1 and not settings.is_iq
            return [wire.encode_pmt(float(items[0]) if is_number else wire.Pair(None, items))]
        data = (wire.write_header(offset) if settings.pass_tags else b"") + items.tobytes()
        return [settings.key.encode(), data] if settings.key else [data]

    def _samples(self, times_s: Reals) -> np.ndarray:
        faults, air = self._faults, self._air
        level = faults.signal_level(float(times_s[0]))
        signal = air.fields(times_s) * (level * self._transmitted(times_s))[:, None]
        signal += self._interference(times_s)[:, None]
        noise = complex_noise(self._rng, signal.size, air.channel.noise_power * air.noise_gain)
        samples = (signal.ravel() + noise) * self.scale
        if self.habits.dc_removal_s is not None:
            samples = self._without_dc(samples, times_s, self.habits.dc_removal_s)
        if self.habits.agc_s is not None:
            samples = self._levelled(samples, times_s, self.habits.agc_s)
        if faults.holds("clipping"):
            samples = np.clip(4 * samples.view(float), -1, 1).view(complex)
        return samples * np.nan if faults.holds("nan") else samples

    def _transmitted(self, times_s: Reals) -> Complexes:
        habits, settings = self.habits, self._settings
        choices = habits.tone_hz, settings.tone_hz, 0.11 * (settings.sample_rate_hz or 0)
        cycles = next(tone_hz for tone_hz in choices if tone_hz is not None) * times_s
        if habits.wander_hz:
            swing = 2 * np.pi / _WANDER_PERIOD_S
            cycles += habits.wander_hz / swing * np.sin(swing * times_s)
        wave = np.asarray(np.exp(2j * np.pi * (cycles % 1)) * _is_on(habits.packets, times_s), complex)
        if habits.bandwidth_hz is None or len(times_s) < 2:
            return wave
        in_band = abs(np.fft.fftfreq(len(times_s), times_s[1] - times_s[0])) <= habits.bandwidth_hz / 2
        phases = np.exp(2j * np.pi * self._rng.random(len(times_s)))
        return wave * np.fft.ifft(phases * in_band, norm="ortho") / math.sqrt(in_band.mean())

    def _interference(self, times_s: Reals) -> Complexes:
        total = np.zeros(len(times_s), complex)
        for each in self.habits.interferers:
            tone = np.exp(2j * np.pi * (each.offset_hz * times_s % 1))
            wave = complex_noise(self._rng, len(times_s), 1.0) if each.is_noise else tone
            amplitude = math.sqrt(self._air.channel.matched_power * 10 ** (each.level_db / 10))
            total += amplitude * wave * _is_on(each.bursts, times_s)
        return total

    def _levelled(self, samples: Complexes, times_s: Reals, time_constant_s: float) -> Complexes:
        packet_s = max(float(times_s[-1] - times_s[0]), _AGC_STEP_S)
        parts = np.array_split(samples, min(round(packet_s / _AGC_STEP_S), len(samples)))
        pull = 1 - math.exp(-packet_s / len(parts) / time_constant_s)
        for part in parts:
            self._agc_power += pull * (float(np.mean(abs(part) ** 2)) - self._agc_power)
            part *= 0.01 / math.sqrt(max(self._agc_power, 0.25 * _AGC_RANGE))
        return samples

    def _without_dc(self, samples: Complexes, times_s: Reals, time_constant_s: float) -> Complexes:
        packet_s = max(float(times_s[-1] - times_s[0]), _DC_STEP_S)
        parts = np.array_split(samples, min(round(packet_s / _DC_STEP_S), len(samples)))
        pull = 1 - math.exp(-packet_s / len(parts) / time_constant_s)
        for part in parts:
            self._dc_offset += pull * (complex(part.mean()) - self._dc_offset)
            part -= self._dc_offset
        return samples

    def _as_items(self, samples: np.ndarray) -> np.ndarray:
        item = ITEMS[self._settings.item]
        if item.values == 2:
            limits = np.iinfo(item.dtype)
            counts = np.nan_to_num(samples.view(float)) * item.full_scale + item.zero
            return np.clip(counts.round(), limits.min, limits.max).astype(item.dtype)
        if item.is_iq:
            return samples.astype(item.dtype)
        power = abs(samples) ** 2
        return (power if self._settings.item == "float32" else 10 * np.log10(power + 1e-30)).astype(
            item.dtype
        )


def _is_on(pattern: Bursts | None, times_s: Reals) -> Reals | float:
    return 1.0 if pattern is None else (times_s % pattern.period_s < pattern.on_s).astype(float)
