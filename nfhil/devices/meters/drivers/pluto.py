"""An ADALM-Pluto with one or two channels, through pyadi-iio. It has run against an emulator only."""

import errno
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nfhil.devices.adi import connect
from nfhil.devices.settings import in_hertz
from nfhil.errors import DeviceError, InputError
from nfhil.model.types import Complexes, Reals

_MAIN_LOBE = np.arange(-2, 3)  # bins, under a Hann window
_DC_BINS = np.arange(-3, 4)
_WANDER_BINS = np.arange(-24, 25)
_HEARD = 30.0  # this far above the median bin, a line is no chance peak
_TONE_SHARE = 0.2
_CANDIDATES = 8
_FULL_SCALE = 2048
_TUNING_HZ = (70e6, 6e9)  # the widest that any has
_BANDWIDTHS_HZ = (200e3, 56e6)
_PHASER_IF_HZ = 2.2e9
_RATES_HZ = (521e3, 61.44e6)
_RATE_HZ, _SAMPLES = 30.72e6, 4096  # wide enough for a free-running source, and short enough to cost nothing
_SAMPLES_RANGE = (256, 1 << 20)
_GAINS_DB = (0, 60)  # allowed in all of its bands
_GAINS_DB_UP_TO = {1.3e9: (-1, 73), 4e9: (-3, 71), math.inf: (-10, 62)}  # by its oscillator's frequency
_FIRST_GAIN_DB, _GAIN_STEP_DB = 30, 6
_FITTED_PEAK = 0.7  # of full scale


class ToneFinder:
    """The tone in a buffer, apart from the DC offset and the spurs. At first it takes the strongest line."""

    def __init__(self) -> None:
        self._tone: int | None = None
        self._is_wideband = False
        self._spurs = _DC_BINS

    @property
    def has_signal(self) -> bool:
        return self._tone is not None or self._is_wideband

    def learn(self, captures: Complexes) -> None:
        """From samples (beams, channels, samples): the signal is what differs most from beam to beam."""
        spectra = _spectrum(captures).sum(axis=1)
        lowest, swing = spectra.min(axis=0), np.ptp(spectra, axis=0)
        is_spur = (lowest > _HEARD * np.median(spectra)) & (swing < 0.3 * lowest)
        self._spurs = np.append(_DC_BINS, np.flatnonzero(is_spur))
        spectra[:, self._spurs] = swing[self._spurs] = 0
        tone, totals = int(swing.argmax()), spectra.sum(axis=1)
        line = swing.take(tone + _MAIN_LOBE, mode="wrap").sum()
        self._is_wideband = bool(totals.max() > 1.5 * totals.min() and line < _TONE_SHARE * np.ptp(totals))
        self._tone = tone if swing[tone] > _HEARD * np.median(spectra) else None

    def power(self, samples: Complexes) -> float:
        spectrum = _spectrum(samples)
        spectrum[self._spurs] = 0
        if self._is_wideband:
            return float(spectrum.sum())
        near = np.arange(len(spectrum)) if self._tone is None else (self._tone + _WANDER_BINS) % len(spectrum)
        peak = int(near[spectrum[near].argmax()])
        if spectrum[peak] > _HEARD * np.median(spectrum):
            self._tone = peak
        return float(
            spectrum.take((peak if self._tone is None else self._tone) + _MAIN_LOBE, mode="wrap").sum()
        )


def _spectrum(samples: Complexes) -> Reals:
    """Along the last axis. It sums to the mean power."""
    size = samples.shape[-1]
    taper = np.sin(np.pi * np.arange(size) / size) ** 2
    return abs(np.fft.fft(samples * taper)) ** 2 / (size * (taper**2).sum())


class Pluto:
    """Power is that of the signal's tone, against full scale at a gain of 0 dB."""

    def __init__(
        self,
        frequency_hz: float,
        elements: int,
        rf_chains: int,
        port: str | None = None,
        lo_hz: float | None = None,
        channels: int | None = None,
        gain_db: float | None = None,
        sample_rate_hz: float = _RATE_HZ,
        bandwidth_hz: float | None = None,
        window_s: float | None = None,
        board_driver: str | None = None,
        chain_of_element: list[int] | None = None,
    ) -> None:
        self._is_behind_phaser = board_driver == "phaser"
        signal_hz = lo_hz or (_PHASER_IF_HZ if self._is_behind_phaser else frequency_hz)
        _require_within(
            "The signal at the Pluto", signal_hz, _TUNING_HZ, "meter.lo_hz: the frequency at its input"
        )
        _require_within("The sample rate", sample_rate_hz, _RATES_HZ, "meter.sample_rate_hz")
        self._channels = range(channels or (2 if self._is_behind_phaser or rf_chains == 2 else 1))
        self._chain_of_channel = self._chains(rf_chains, chain_of_element)
        self._digital = np.ones(len(self._channels), complex)
        self._headroom = max(math.sqrt(elements / 3), 2)  # a focused beam's amplitude over a wide one's
        self._may_choose_gain = gain_db is None
        self._gain_db = _FIRST_GAIN_DB if gain_db is None else gain_db
        self._samples = _SAMPLES if window_s is None else round(window_s * sample_rate_hz)
        if not _SAMPLES_RANGE[0] <= self._samples <= _SAMPLES_RANGE[1]:
            shortest_s, longest_s = (samples / sample_rate_hz for samples in _SAMPLES_RANGE)
            raise InputError(
                f"At this sample rate a Pluto's reading takes {shortest_s:.2g} to {longest_s:.2g} s.",
                "Change meter.window_s or meter.sample_rate_hz.",
            )
        self._signal_hz, self._rate_hz, self._bandwidth_hz = signal_hz, sample_rate_hz, bandwidth_hz
        self._wanted: dict[str, Any] = {}
        self._found: dict[str, Any] = {}
        self._tone, self._was_clipped = ToneFinder(), False
        self._radio = connect(
            "Pluto" if len(self._channels) == 1 else "ad9361", port, "meter", "ip:pluto.local"
        )

    def _chains(self, rf_chains: int, chain_of_element: list[int] | None) -> list[int] | None:
        """None where the digital weights are not ours to apply."""
        if not self._is_behind_phaser:
            return list(self._channels) if rf_chains == len(self._channels) else None
        chains = chain_of_element or [0] * 8
        if len(self._channels) != 2 or rf_chains > 2 or len({*chains[:4]}) + len({*chains[4:]}) != 2:
            raise InputError(
                "A Phaser's elements 1 to 4 share one of the Pluto's two channels, and 5 to 8 the other.",
                'Give meter.channels = 2, array.rf_chains = 2 and array.connection = "sub".',
            )
        return [chains[4], chains[0]]

    def identify(self) -> str:
        """Sets the radio up."""
        radio = self._radio
        if len(self._channels) == 2 and radio._rxadc.find_channel("voltage2") is None:
            raise DeviceError(
                "This Pluto has only one receive channel.",
                "Two need a revision C board that is set to 2r2t mode.",
            )
        self._wanted = self._tuning()
        # Manual mode before the gain, which is silently dropped until then.
        modes = {f"gain_control_mode_chan{channel}": "manual" for channel in self._channels}
        gains = [f"rx_hardwaregain_chan{channel}" for channel in self._channels]
        self._found = {name: getattr(radio, name) for name in (*self._wanted, *gains, *modes)}
        for name, value in (self._wanted | modes).items():
            if value != self._found[name]:
                self._set(name, value)
        if not math.isclose(radio.rx_lo, self._wanted["rx_lo"], rel_tol=1e-6):
            raise _cannot_tune(self._wanted["rx_lo"], f"it stays at {in_hertz(radio.rx_lo)}")
        self._set_gain(self._gain_db)
        radio.rx_enabled_channels, radio.rx_buffer_size = list(self._channels), self._samples
        radio._rxadc.set_kernel_buffers_count(1)  # by default four queue up, each with older samples
        return f"ADALM-Pluto, {len(self._channels)} channel(s)"

    def _tuning(self) -> dict[str, int]:
        """Within the limits that this Pluto reports."""
        bandwidths_hz = self._available("voltage0", False, "rf_bandwidth") or _BANDWIDTHS_HZ
        bandwidth_hz = self._bandwidth_hz or float(np.clip(0.8 * self._rate_hz, *bandwidths_hz))
        _require_within("The bandwidth", bandwidth_hz, bandwidths_hz, "meter.bandwidth_hz")
        low_hz, high_hz = self._available("altvoltage0", True, "frequency") or _TUNING_HZ
        offset_hz = min(self._rate_hz / 8, bandwidth_hz / 4)  # keeps the tone off the DC offset
        below_hz, above_hz = self._signal_hz - offset_hz, self._signal_hz + offset_hz
        lo_hz = below_hz if below_hz >= low_hz else above_hz
        if not low_hz <= lo_hz <= high_hz:
            finding = f"it covers {in_hertz(low_hz)} to {in_hertz(high_hz)}"
            raise _cannot_tune(self._signal_hz, finding)
        low_db, high_db = next(gains for top_hz, gains in _GAINS_DB_UP_TO.items() if lo_hz <= top_hz)
        if not low_db <= self._gain_db <= high_db:
            raise InputError(
                f"At {in_hertz(lo_hz)} a Pluto's gain runs from {low_db} to {high_db} dB.",
                "Change meter.gain_db, or leave it out.",
            )
        return {"rx_lo": int(lo_hz), "sample_rate": int(self._rate_hz), "rx_rf_bandwidth": int(bandwidth_hz)}

    def _available(self, channel: str, is_output: bool, name: str) -> tuple[float, float] | None:
        """The ends of a range such as "[325000000 1 3800000000]". Old firmware tells none."""
        attribute = self._radio._ctrl.find_channel(channel, is_output).attrs.get(f"{name}_available")
        if attribute is None:
            return None
        low, _, high = map(float, attribute.value.strip("[] \n").split())
        return low, high

    def _set(self, name: str, value: object) -> None:
        try:
            setattr(self._radio, name, value)
        except OSError as error:
            if name == "rx_lo" and error.errno == errno.EINVAL:
                raise _cannot_tune(self._wanted["rx_lo"], "it refuses that") from None
            raise

    def snapshot(self) -> dict[str, Any]:
        gain = "fitted" if self._may_choose_gain else self._gain_db
        return {"found": self._found, "set": self._wanted | {"gain_db": gain, "samples": self._samples}}

    def adjust(self, beams: Iterable[None]) -> None:
        """Find the tone, and the highest gain at which a focused beam should not clip."""
        captures = [self._capture() for _ in beams]
        self._tone.learn(np.array(captures))
        if self._may_choose_gain:
            amplitude = math.sqrt(max(self._tone.power(row) for capture in captures for row in capture))
            peak = float(abs(np.array(captures)).max()) + (self._headroom - 1) * amplitude
            self._set_gain(
                float(np.clip(math.floor(20 * math.log10(_FITTED_PEAK / max(peak, 1e-9))), *_GAINS_DB))
            )

    def hears_signal(self) -> bool:
        """After `adjust`: whether anything in its band followed the beams."""
        return self._tone.has_signal

    def find_source(self, tune: Callable[[float], None], band_hz: tuple[float, float]) -> float | None:
        """The frequency of the strongest tone in a band. `tune(f)` makes a mixer bring f to our input.

        A spur or a WiFi signal at the Pluto itself stays in its bins, while the source moves with each step.
        """
        width_hz = min(self._rate_hz, self._wanted["rx_rf_bandwidth"])
        tried_hz = np.arange(band_hz[0] - width_hz / 2, band_hz[1] + width_hz, width_hz / 3)

        def spectrum_at(frequency_hz: float) -> Reals:
            tune(frequency_hz)
            return _spectrum(self._capture()[:, :_SAMPLES]).sum(axis=0)

        spectra = np.array([spectrum_at(frequency_hz) for frequency_hz in tried_hz.tolist()])
        floor = np.maximum(np.median(spectra, axis=0), np.median(spectra))
        excess, bin_hz = spectra / floor, self._rate_hz / len(floor)
        # `_capture` has undone the mixer's mirroring, which puts our own offset on the other side.
        offsets_hz = np.fft.fftfreq(len(floor), 1 / self._rate_hz) + self._signal_hz - self._wanted["rx_lo"]
        in_place = abs(offsets_hz) < len(_WANDER_BINS) * bin_hz
        for step in np.argsort(-excess.max(axis=1))[:_CANDIDATES]:
            if excess[step].max() < _HEARD:
                break
            source_hz = float(tried_hz[step] + offsets_hz[excess[step].argmax()])
            # An alias, an image or a passing burst is not where it should be once we tune to it.
            if (spectrum_at(source_hz) / floor)[in_place].max() > max(_HEARD, excess[step].max() / 10):
                return source_hz
        return None

    def set_digital(self, weights: Complexes) -> None:
        if self._chain_of_channel is None:
            raise InputError(
                f"The Pluto has {len(self._channels)} channel(s) for {len(weights)} RF chains.",
                "Give meter.channels = 2, for an array of two chains.",
            )
        self._digital = weights[self._chain_of_channel]

    def read_power(self) -> float:
        return self._tone.power(np.einsum("c,cs", self._digital, self._capture()))

    def is_overloaded(self) -> bool:
        return self._was_clipped

    def close(self) -> None:
        self._radio.rx_destroy_buffer()
        # The oscillator first, since it decides which gains are allowed; each gain before its mode.
        for name, value in self._found.items():
            mode = self._found[name.replace("rx_hardwaregain", "gain_control_mode")]
            is_automatic_gain = name.startswith("rx_hardwaregain") and mode != "manual"
            if not is_automatic_gain and getattr(self._radio, name) != value:
                setattr(self._radio, name, value)

    def _capture(self) -> Complexes:
        """Fresh samples (channels, samples), referred to a gain of 0 dB."""
        while True:
            self._radio.rx()  # this buffer was filled as soon as the last was read, before the beam changed
            counts = np.atleast_2d(np.array(self._radio.rx(), complex))
            self._was_clipped = bool(abs(counts.view(float)).max() >= _FULL_SCALE - 1)
            if not (self._was_clipped and self._may_choose_gain and self._gain_db > _GAINS_DB[0]):
                break
            self._set_gain(max(self._gain_db - _GAIN_STEP_DB, _GAINS_DB[0]))
        samples = counts / (_FULL_SCALE * 10 ** (self._gain_db / 20))
        return samples.conj() if self._is_behind_phaser else samples  # its oscillator mirrors the spectrum

    def _set_gain(self, gain_db: float) -> None:
        self._gain_db = gain_db
        for channel in self._channels:
            setattr(self._radio, f"rx_hardwaregain_chan{channel}", gain_db)


def _require_within(what: str, value: float, limits: tuple[float, float], key: str) -> None:
    if not limits[0] <= value <= limits[1]:
        raise InputError(
            f"{what} is {in_hertz(value)}, outside {in_hertz(limits[0])} to {in_hertz(limits[1])}.",
            f"Set {key}.",
        )


def _cannot_tune(hertz: float, finding: str) -> DeviceError:
    return DeviceError(
        f"This Pluto cannot tune to {in_hertz(hertz)}: {finding}.",
        "A stock Pluto covers 325 MHz to 3.8 GHz, or 70 MHz to 6 GHz once it is set up as an AD9364. "
        "Behind a converter, give the frequency at its input as meter.lo_hz.",
    )


pluto = Pluto
