"""The part of a stream that is read, in numbers and in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nfhil.acquire.stream.bands import Band
from nfhil.acquire.stream.rhythm import Rhythm
from nfhil.acquire.stream.spectrum import Bins, Blocking, runs_of
from nfhil.devices.radio.settings import ReceiverSettings

_JOURNALLED_BINS = 512
_NAMED_INTERFERERS = 3


@dataclass(frozen=True)
class Signal:
    blocking: Blocking
    band: Band
    quiet_bins: Bins  # these hold noise alone
    noise_floor: float | None  # in one of those
    rhythm: Rhythm
    window_s: float
    stated_hz: float | None = None  # the bench's tone_hz, if that is what is read
    stated_width_hz: float = 0.0

    @classmethod
    def as_stated(cls, settings: ReceiverSettings, blocking: Blocking) -> "Signal":
        """What the bench says, for when nothing could be found out."""
        band = Band.unseen(np.ones(len(blocking.frequencies_hz), bool))
        stated = settings.tone_hz, settings.tone_width_hz
        return cls(blocking, band, band.foreign, None, Rhythm(), settings.reading_s, *stated)

    @property
    def tone_hz(self) -> float | None:
        if self.stated_hz is None and self.band.tones_hz is not None:
            return float(np.median(self.band.tones_hz))
        return self.stated_hz

    def words(self) -> str:
        rhythm, sentences = self.rhythm, [f"It reads {self.what()}."]
        if interferers := self._interferers_hz():
            places = ", ".join(map(kilohertz, interferers))
            sentences.append(f"It leaves out what is at {places}, which does not follow the beam.")
        if rhythm.gap_s:
            sentences.append(
                f"The transmitter sends packets of about {1000 * rhythm.packet_s:.1f} ms, so each reading "
                f"waits {1000 * self.window_s:.0f} ms and takes the strongest."
            )
        if rhythm.burst_s:
            sentences.append(f"Bursts of up to {1000 * rhythm.burst_s:.1f} ms in that band are cut out.")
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
        rhythm, band = self.rhythm, self.band
        fields = {"words": self.words(), "tone_hz": self.tone_hz, "window_s": self.window_s}
        fields |= {"packet_s": rhythm.packet_s, "gap_s": rhythm.gap_s, "burst_s": rhythm.burst_s}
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
