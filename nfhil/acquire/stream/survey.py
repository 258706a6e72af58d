"""What a recording of a strong and a weak beam by turns shows: the signal, and its delay."""

from dataclasses import dataclass, replace

import numpy as np

from nfhil.acquire.stream.bands import Band, Candidate, describe_band, fitted, powers_in, ranked_candidates
from nfhil.acquire.stream.bursts import BurstTiming, find_burst_timing, hit_by_noise, noise_floors
from nfhil.acquire.stream.detector import Signal
from nfhil.acquire.stream.edges import Edges, find_edges, fit_staircase
from nfhil.acquire.stream.spectrum import TONE_HALF_WIDTH, around
from nfhil.acquire.stream.switching import Recording
from nfhil.devices.boards.driver import Latch
from nfhil.devices.interfaces import StreamStatus
from nfhil.devices.radio.settings import ReceiverSettings

_MARGIN_S = 0.0005
_ARRIVAL_MARGIN_S = 0.01  # where nothing shows that a message came late
_CANDIDATES_TRIED = 3
_LEAKAGE = 0.01  # a share of the signal this small may be only its skirt


@dataclass(frozen=True)
class Timing:
    """After an acknowledgement, samples show the old beam until `earliest_s`, and the new from `guard_s`."""

    guard_s: float
    earliest_s: float = 0.0
    high_power: float = 0.0
    low_power: float = 0.0
    round_trip_s: float = 0.0  # the quickest while this was measured
    late_edge_s: float = 0.0  # any shorter guard is known to be too short

    def covers(self, other: "Timing") -> bool:
        """Whether a window that this allows would be allowed by the other."""
        return self.guard_s >= other.guard_s and self.earliest_s <= other.earliest_s

    def window_start_s(self, latch: Latch) -> float:
        """An acknowledgement quicker than any that was measured may be that much nearer its latch."""
        return max(latch.acknowledged_s, latch.sent_s + self.round_trip_s) + self.guard_s


@dataclass(frozen=True)
class Survey:
    signal: Signal
    timing: Timing

    def delay_in(self, recording: Recording) -> int:
        """The steps from each acknowledgement until its beam is sure to show."""
        return round((self.timing.guard_s + recording.lead_s) / recording.step_s)


def survey(recording: Recording, settings: ReceiverSettings, status: StreamStatus) -> Survey | None:
    """None if no part of the stream followed the beams."""
    order = np.arange(len(recording.acknowledged)) % 2
    candidates = ranked_candidates(recording, order, settings.tone_hz)[:_CANDIDATES_TRIED]
    found = next(filter(None, (_survey_of(recording, each, settings, status) for each in candidates)), None)
    if found is None or settings.tone_hz is None or not recording.blocking.is_spectral:
        return found
    return _with_stated_tone(found, recording, settings, status)


def _survey_of(
    recording: Recording, chosen: Candidate, settings: ReceiverSettings, status: StreamStatus
) -> Survey | None:
    band = describe_band(recording, chosen)
    powers, floor = powers_in(recording.spectra, band.bins), None
    quiet = quiet_bins(band)
    if (floors := noise_floors(recording.spectra, quiet)) is not None:
        floor = float(np.nanmedian(floors))
        powers = np.where(hit_by_noise(powers, floors, floor, band.bins, quiet), np.nan, powers)
    trace = recording.trace(powers)
    bursts, trace = find_burst_timing(trace, fit_staircase(trace, trace.by_turns).delay, recording.step_s)
    if (edges := find_edges(trace)) is None:
        return None
    if floor is None and band.tones_hz is not None and not bursts.gap_s:
        # A steady tone has nothing beside it: a burst of noise happened to fall under the strong beam alone.
        quiet = ~band.bins & ~band.foreign
    signal = Signal(recording.blocking, band, quiet, floor, bursts, max(settings.reading_s, bursts.window_s))
    return Survey(signal, _timing(edges, bursts, recording, status))


def quiet_bins(band: Band) -> np.ndarray:
    """Those that hold noise alone, whichever the beam."""
    return ~band.bins & ~band.foreign & (band.strong < 1.5 * band.weak)


def _timing(edges: Edges, bursts: BurstTiming, recording: Recording, status: StreamStatus) -> Timing:
    def seconds(steps: float) -> float:
        return steps * recording.step_s - recording.lead_s

    margin_s = _MARGIN_S + status.item_s + (0 if status.is_indexed else _ARRIVAL_MARGIN_S + status.item_s)
    lateness_s = float(recording.lateness_s[: max(int(recording.acknowledged[-1] + edges.latest), 1)].max())
    round_trips_s = (recording.acknowledged[1:] - recording.released[:-1]) * recording.step_s
    # A busy computer hears every acknowledgement late, so the edges seem early. Their scatter shows how late.
    busy_s = np.mean(
        [np.median(trips_s) - trips_s.min() for trips_s in (round_trips_s[::2], round_trips_s[1::2])]
    )
    return Timing(
        guard_s=max(seconds(edges.latest), 0) + margin_s + 2 * float(busy_s),
        earliest_s=seconds(edges.earliest) - lateness_s - margin_s,
        high_power=edges.high**2,
        low_power=edges.low**2,
        round_trip_s=float(round_trips_s.min()),
        late_edge_s=seconds(edges.late_edge) - lateness_s - bursts.gap_s - (margin_s - _MARGIN_S),
    )


def _with_stated_tone(
    found: Survey, recording: Recording, settings: ReceiverSettings, status: StreamStatus
) -> Survey:
    """The bench's tone_hz wins if something there follows the beam, and is not just the skirt of a tone."""
    assert settings.tone_hz is not None
    blocking, band = recording.blocking, found.signal.band
    stated = replace(found.signal, stated_hz=settings.tone_hz, stated_width_hz=settings.tone_width_hz)
    bins = around(blocking.bin_of(settings.tone_hz), TONE_HALF_WIDTH, blocking.samples)
    excess = band.strong - band.weak
    if band.tones_hz is not None:
        distance_hz = float(np.median(abs(band.tones_hz - settings.tone_hz)))
        if distance_hz < settings.tone_width_hz / 2 + 1 / settings.reading_s + 0.05 * blocking.bin_hz:
            return replace(found, signal=stated)
        if distance_hz < (2 * TONE_HALF_WIDTH + 1) * blocking.bin_hz:
            return found
    if excess[bins].mean() < _LEAKAGE * excess[band.bins].mean():
        return found
    own = _survey_of(
        recording, fitted(recording, bins, np.arange(len(recording.acknowledged)) % 2), settings, status
    )
    if own is not None and own.signal.band.tones_hz is not None and band.tones_hz is None:
        return _with_stated_tone(own, recording, settings, status)
    if own is None:
        return found
    return replace(
        own, signal=replace(own.signal, stated_hz=stated.stated_hz, stated_width_hz=stated.stated_width_hz)
    )
