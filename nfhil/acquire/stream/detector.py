"""The part of a stream that follows the beam: what it is, and its power in one window's samples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfhil.acquire.stream.bands import Band, powers_in
from nfhil.acquire.stream.bursts import BurstTiming, hit_by_noise, noise_floors
from nfhil.acquire.stream.spectrum import (
    TONE_HALF_WIDTH,
    Bins,
    Blocking,
    around,
    power_of,
    runs_of,
    tone_power,
)
from nfhil.devices.interfaces import InvalidReading
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.model.types import Reals

_REACH_BINS, _REACH_BINS_PER_S = 3, 20  # how far a tone is sought from where it was last heard
_HEARD = 6.0  # a tone this far above the noise and the bins beside it is no chance peak
_FEWEST_BLOCKS = 6  # to tell a burst from the rest
_JOURNALLED_BINS = 512
_NAMED_INTERFERERS = 3


@dataclass(frozen=True)
class Signal:
    blocking: Blocking
    band: Band
    quiet_bins: Bins  # these hold noise alone
    noise_floor: float | None  # in one of those
    bursts: BurstTiming
    window_s: float
    stated_hz: float | None = None  # the bench's tone_hz, if that is what is read
    stated_width_hz: float = 0.0

    @classmethod
    def as_stated(cls, settings: ReceiverSettings, blocking: Blocking) -> "Signal":
        """What the bench says, for when nothing could be found out."""
        band = Band.unseen(np.ones(len(blocking.frequencies_hz), bool))
        stated = settings.tone_hz, settings.tone_width_hz
        return cls(blocking, band, band.foreign, None, BurstTiming(), settings.reading_s, *stated)

    @property
    def tone_hz(self) -> float | None:
        if self.stated_hz is None and self.band.tones_hz is not None:
            return float(np.median(self.band.tones_hz))
        return self.stated_hz

    def words(self) -> str:
        bursts, sentences = self.bursts, [f"It reads {self.what()}."]
        if interferers := self._interferers_hz():
            places = ", ".join(map(kilohertz, interferers))
            sentences.append(f"It leaves out what is at {places}, which does not follow the beam.")
        if bursts.gap_s:
            sentences.append(
                f"The transmitter sends packets of about {1000 * bursts.packet_s:.1f} ms, so each reading "
                f"waits {1000 * self.window_s:.0f} ms and takes the strongest."
            )
        if bursts.burst_s:
            sentences.append(f"Bursts of up to {1000 * bursts.burst_s:.1f} ms in that band are cut out.")
        return " ".join(sentences)

    def what(self) -> str:
        tones_hz = self.band.tones_hz
        if self.stated_hz is not None:
            return f"the tone at {kilohertz(self.stated_hz)}, as the bench says"
        if tones_hz is not None:
            wanders = ", and follows its wander" if np.ptp(tones_hz) > self.blocking.bin_hz / 2 else ""
            return f"the tone at {kilohertz(float(np.median(tones_hz)))}{wanders}"
        if self.band.bins.all():
            return "the whole band" if self.blocking.is_spectral else "the mean power"
        ranges = " and ".join(
            f"{kilohertz(low)} to {kilohertz(high)}" for low, high in self._ranges_hz(self.band.bins)
        )
        return f"a wideband signal, from {ranges}"

    def fields(self) -> dict[str, Any]:
        """For the journal."""
        bursts, band = self.bursts, self.band
        fields = {"words": self.words(), "tone_hz": self.tone_hz, "window_s": self.window_s}
        fields |= {
            "packet_s": bursts.packet_s,
            "gap_s": bursts.gap_s,
            "burst_s": bursts.burst_s,
        }
        if not self.blocking.is_spectral or not band.strong.any():
            return fields
        starts = np.arange(0, len(band.bins), -(-len(band.bins) // _JOURNALLED_BINS))
        strong_db, weak_db = (
            (10 * np.log10(np.maximum.reduceat(powers, starts).astype(float) + 1e-30)).round(1).tolist()
            for powers in (band.strong, band.weak)
        )
        frequencies_hz = self.blocking.frequencies_hz[starts].round(1).tolist()
        spectrum = {"frequency_hz": frequencies_hz, "strong_db": strong_db, "weak_db": weak_db}
        return fields | {
            "read_hz": self._ranges_hz(band.bins),
            "left_out_hz": self._ranges_hz(band.foreign),
            "spectrum": spectrum,
        }

    def _ranges_hz(self, bins: Bins) -> list[tuple[float, float]]:
        lowest_hz, bin_hz = float(self.blocking.frequencies_hz[0]), self.blocking.bin_hz
        return [
            (lowest_hz + (start - 0.5) * bin_hz, lowest_hz + (stop - 0.5) * bin_hz)
            for start, stop in runs_of(bins)
        ]

    def _interferers_hz(self) -> list[float]:
        weak = self.band.weak
        peaks = [start + int(weak[start:stop].argmax()) for start, stop in runs_of(self.band.foreign)]
        strongest = sorted(peaks, key=lambda peak: -weak[peak])[:_NAMED_INTERFERERS]
        return sorted(float(self.blocking.frequencies_hz[peak]) for peak in strongest)


def kilohertz(frequency_hz: float) -> str:
    return f"{frequency_hz / 1000:+,.1f} kHz" if abs(frequency_hz) >= 50 else "0 Hz"


class Detector:
    """It follows a tone that wanders, so it must be given the readings in the order of their times."""

    def __init__(self, signal: Signal, moment_s: float) -> None:
        self.signal, self._floor = signal, signal.noise_floor
        tones_hz = signal.band.tones_hz if signal.stated_hz is None else [signal.stated_hz]
        self._tone = None if tones_hz is None else signal.blocking.bin_of(float(tones_hz[-1]))
        self._first_tone, self._heard_s = self._tone, moment_s

    @property
    def tone_hz(self) -> float | None:
        """Where the tone was last heard."""
        blocking = self.signal.blocking
        return (
            float(blocking.frequencies_hz[self._tone])
            if self._tone is not None and blocking.is_spectral
            else None
        )

    @property
    def has_met_interferer(self) -> bool:
        """Whether the tone has wandered up to something that does not follow the beam."""
        if self._tone is None or self._first_tone is None or abs(self._tone - self._first_tone) < 2:
            return False
        foreign = self.signal.band.foreign
        return bool((around(self._tone, 1, len(foreign)) & foreign).any())

    def power(self, samples: np.ndarray, moment_s: float) -> float:
        """Linear, with 1 for a full-scale tone."""
        signal, bursts, size = self.signal, self.signal.bursts, self.signal.blocking.samples
        if len(samples) < size:
            return (
                self._stated_tone_power(samples)
                if signal.stated_hz is not None
                else float(power_of(samples).mean())
            )
        hop = max(size // (4 if bursts.gap_s else 2), 1)
        spectra = signal.blocking.spectra(np.lib.stride_tricks.sliding_window_view(samples, size)[::hop])
        is_clean = self._clean_blocks(spectra)
        self._follow_tone(spectra[is_clean].mean(axis=0), moment_s)
        bins = self._bins()
        powers = np.where(is_clean, powers_in(spectra, bins), np.nan)
        if bursts.gap_s:
            return _strongest_packet(powers, bursts.packet_s / signal.blocking.block_s, size // hop)
        kept = self._without_outliers(powers[~np.isnan(powers)])
        if len(kept) < len(powers):
            return float(kept.mean())
        if signal.stated_hz is not None:
            return self._stated_tone_power(samples)  # narrower than a block's bins, so it hears less noise
        return float((power_of(samples) if bins.all() else kept).mean())

    def power_left_out(self, samples: np.ndarray) -> float:
        """The steady power at the frequencies that are not read, unless the bench chose those itself."""
        blocking, size = self.signal.blocking, self.signal.blocking.samples
        if len(samples) < size or self.signal.stated_hz is not None:
            return 0.0
        spectra = blocking.spectra(samples[: len(samples) // size * size].reshape(-1, size))
        return float(np.median(powers_in(spectra, ~self._bins())))

    def _stated_tone_power(self, samples: np.ndarray) -> float:
        signal = self.signal
        sample_s = signal.blocking.block_s / signal.blocking.samples
        return tone_power(samples, (signal.stated_hz or 0) * sample_s, signal.stated_width_hz * sample_s)

    def _bins(self) -> Bins:
        signal, count = self.signal, len(self.signal.band.bins)
        if self._tone is None or count == 1:
            return signal.band.bins
        if signal.stated_hz is None:
            return around(self._tone, TONE_HALF_WIDTH, count) & ~signal.band.foreign
        return around(
            self._tone, TONE_HALF_WIDTH + round(signal.stated_width_hz / 2 / signal.blocking.bin_hz), count
        )

    def _follow_tone(self, spectrum: Reals, moment_s: float) -> None:
        if self._tone is None or self.signal.stated_hz is not None:
            return
        reach = _REACH_BINS + math.ceil(_REACH_BINS_PER_S * max(moment_s - self._heard_s, 0))
        is_near = around(self._tone, reach, len(spectrum)) & ~self.signal.band.foreign
        peak = int(np.where(is_near, spectrum, -1).argmax())
        beside = spectrum.take([peak - TONE_HALF_WIDTH - 1, peak + TONE_HALF_WIDTH + 1], mode="wrap").min()
        if spectrum[peak] > _HEARD * max(np.median(spectrum), beside):
            self._tone, self._heard_s = peak, moment_s

    def _clean_blocks(self, spectra: Reals) -> NDArray[np.bool_]:
        bins = self._bins()
        quiet = self.signal.quiet_bins & ~bins
        if (floors := noise_floors(spectra, quiet)) is None:
            return np.ones(len(spectra), bool)
        if self._floor is None:
            self._floor = float(np.median(floors))
        is_clean = ~hit_by_noise(powers_in(spectra, bins), floors, self._floor, bins, quiet)
        if is_clean.mean() < 0.25:
            self._floor *= 2  # if the noise stays up, it is no burst
            raise InvalidReading(
                "A burst of noise covered the reading.", "Silence its source, or raise receiver.window_s."
            )
        self._floor += 0.2 * (float(np.median(floors[is_clean])) - self._floor)
        return is_clean

    def _without_outliers(self, powers: Reals) -> Reals:
        """The signal is steady within a window, and whatever interferes in its band only adds to it."""
        if len(powers) < _FEWEST_BLOCKS:
            return powers
        bursts, amplitudes = self.signal.bursts, np.sqrt(powers)
        usual = np.partition(amplitudes, len(powers) // 4)[len(powers) // 4]
        spread = math.hypot(bursts.noise_spread, bursts.relative_spread * usual)
        return powers[amplitudes <= 1.1 * usual + 6 * spread]


def _strongest_packet(powers: Reals, packet_blocks: float, hops_per_block: int) -> float:
    """A long packet is averaged over its flat top. A short one has none, so all of its energy is summed."""
    is_long = packet_blocks >= 3
    size = max(round((0.8 * packet_blocks - 1.5 if is_long else packet_blocks + 1) * hops_per_block), 1)
    kernel, is_known = np.ones(min(size, len(powers) // 3 + 1)), ~np.isnan(powers)
    sums, counts = (np.convolve(values, kernel, "valid") for values in (np.nan_to_num(powers), is_known))
    return float((sums / np.maximum(counts, len(kernel) / 2)).max())
