"""A radio's samples from closed forms, with no sockets and no clock. The best beam has an amplitude of 1."""

from dataclasses import dataclass, field

import numpy as np

from nfhil.acquire.stream.detector import Detector
from nfhil.acquire.stream.spectrum import Blocking
from nfhil.acquire.stream.survey import survey
from nfhil.acquire.stream.switching import Recording
from nfhil.devices.interfaces import InvalidReading, StreamStatus
from nfhil.devices.radio.settings import ReceiverSettings

RATE, WIRE_S, LEAD_S = 200_000, 0.016, 0.03
STATUS = StreamStatus(0, True, 1 / RATE, 0.001)


def decibels(level_db):
    return 10 ** (level_db / 20)


def gate(on_s, period_s):
    return lambda times, rng: (times + 0.0013) % period_s < on_s


def tone(hz, level_db=0, wander_hz=0):
    return lambda times, rng: (
        decibels(level_db) * np.exp(2j * np.pi * (hz * times + wander_hz / 2 * np.sin(2 * times)))
    )


def noise(level_db=0, centre_hz=0, width_hz=RATE):
    def wave(times, rng):
        in_band = abs(np.fft.fftfreq(len(times), 1 / RATE) - centre_hz) <= width_hz / 2
        white = rng.standard_normal(2 * len(times)).view(complex) / np.sqrt(2 * in_band.mean())
        return decibels(level_db) * (white if in_band.all() else np.fft.ifft(np.fft.fft(white) * in_band))

    return wave


def product(*waves):
    return lambda times, rng: np.prod([wave(times, rng) for wave in waves], axis=0)


def agc(time_constant_s):
    def levelled(samples):
        rows, level = samples.reshape(-1, 50).copy(), 0.05
        for row in rows:
            level += (np.mean(abs(row) ** 2) - level) * 50 / RATE / time_constant_s
            row /= np.sqrt(max(level, 1e-3))
        return rows.ravel()

    return levelled


@dataclass
class Scene:
    transmitter: object = field(default_factory=lambda: tone(25_000))
    others: tuple = ()
    radio: object = None
    noise_db: float = -25
    delay_s: float = 0.02
    seed: int = 0
    keys: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rng, self.now_s = np.random.default_rng(self.seed), 1 + 0.37 * self.seed
        self.settings = ReceiverSettings(address="tcp://127.0.0.1:1", sample_rate_hz=RATE, **self.keys)

    def hear(self, amplitudes):
        times = self.now_s + np.arange(len(amplitudes)) / RATE
        self.now_s = times[-1]
        samples = amplitudes * self.transmitter(times, self.rng)
        samples = samples + sum(wave(times, self.rng) for wave in (noise(self.noise_db), *self.others))
        return self.radio(samples) if self.radio else samples

    def switch(self, strong=0.35, weak=0.03, dwell_s=0.03, turns=8, block=125):
        held_s = dwell_s * np.array([1.0, 1.5, 1.1, 1.7, 1.3, 1.0, 1.6, 1.2])[:turns]
        acknowledged_s = np.cumsum([0, *(held_s + WIRE_S)])[:-1]
        step_s, horizon_s = block / RATE, LEAD_S + self.delay_s + 0.1
        steps = 2 * int((acknowledged_s[-1] + held_s[-1] + horizon_s) / step_s / 2 + 3)
        beam = np.searchsorted(acknowledged_s + LEAD_S + self.delay_s, np.arange(steps * block) / RATE)
        blocking = Blocking(block, step_s, True)
        spectra = blocking.spectra(self.hear(np.where(beam % 2, strong, weak)).reshape(steps, block))
        moments = acknowledged_s / step_s, (acknowledged_s + held_s) / step_s
        return Recording(
            spectra, np.zeros(steps), *moments, int(horizon_s / step_s), step_s, LEAD_S, blocking
        )

    def survey(self, **options):
        return survey(self.switch(**options), self.settings, STATUS)

    def read(self, signal, amplitudes):
        """The amplitude that is read for each beam, some 20 ms apart, with retakes."""
        detector, found = Detector(signal, self.now_s - 0.1), []
        while len(found) < len(amplitudes):
            self.now_s += self.rng.uniform(0.015, 0.025)
            samples = self.hear(np.full(round(signal.window_s * RATE), amplitudes[len(found)]))
            try:
                found.append(np.sqrt(detector.power(samples, self.now_s)))
            except InvalidReading:
                continue
        return np.array(found)
