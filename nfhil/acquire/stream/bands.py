"""Which frequencies follow the beam."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfhil.acquire.stream.edges import Staircase, fit_staircase
from nfhil.acquire.stream.spectrum import TONE_HALF_WIDTH, Bins, around
from nfhil.acquire.stream.switching import Recording
from nfhil.model.types import Integers, Reals

_LINES = 6  # how many of the spectrum's peaks are tried, as the signal and as something to leave out
_SUB_BANDS = (2, 4, 8, 16)
_ABOVE_FLOOR = 4.0  # a bin this far above the median one holds more than noise
_TONE_SHARE = 0.7
_WANDER_BINS = 8


class Candidate(NamedTuple):
    bins: Bins
    fit: Staircase


@dataclass(frozen=True)
class Band:
    """The part of the spectrum that follows the beam."""

    bins: Bins
    foreign: Bins  # these hold something strong that does not follow
    strong: Reals  # the mean spectrum under the strong beam
    weak: Reals
    tones_hz: Reals | None = None  # if it is a tone: where that was in each turn of the strong beam

    @classmethod
    def unseen(cls, bins: Bins) -> "Band":
        """Where there is no spectrum to go by."""
        return cls(bins, np.zeros_like(bins), np.zeros(len(bins)), np.zeros(len(bins)))


def ranked_candidates(recording: Recording, order: Integers, stated_hz: float | None) -> list[Candidate]:
    """Parts of the spectrum, the one that follows the beams most clearly first."""
    candidates = [fitted(recording, bins, order) for bins in spectrum_parts(recording, stated_hz)]
    return sorted(candidates, key=lambda candidate: -candidate.fit.clarity)


def fitted(recording: Recording, bins: Bins, order: Integers) -> Candidate:
    return Candidate(bins, fit_staircase(recording.trace(powers_in(recording.spectra, bins)), order))


def powers_in(spectra: Reals, bins: Bins) -> Reals:
    return np.einsum("sb,b", spectra, bins.astype(spectra.dtype))


def spectrum_parts(recording: Recording, stated_hz: float | None) -> list[Bins]:
    spectra = recording.spectra[~np.isnan(recording.spectra[:, 0])]
    count = spectra.shape[1]
    parts = [np.ones(count, bool)]
    if count == 1:
        return parts
    mean = spectra.mean(axis=0)
    floor, rest = np.median(mean), parts[0]
    # By the mean, a steady spur stands out most; by the scatter over time, whatever follows the beam.
    for peak in dict.fromkeys([*_peaks(mean), *_peaks(spectra.std(axis=0))]):
        parts += [around(peak, half, count) for half in (1, _WANDER_BINS) if 4 * half < count]
    for peak in _peaks(mean):
        if mean[peak] > _ABOVE_FLOOR * floor:
            rest = rest & ~_skirt(mean, peak, floor)
            parts.append(rest)
    for pieces in (pieces for pieces in _SUB_BANDS if count >= 4 * pieces):
        parts += [np.arange(count) * pieces // count == piece for piece in range(pieces)]
    if stated_hz is not None:
        parts.append(around(recording.blocking.bin_of(stated_hz), TONE_HALF_WIDTH, count))
    return [bins for bins in parts if bins.any()]


def _peaks(spectrum: Reals) -> list[int]:
    is_peak = (spectrum >= np.roll(spectrum, 1)) & (spectrum > np.roll(spectrum, -1))
    return sorted(np.flatnonzero(is_peak).tolist(), key=lambda peak: -spectrum[peak])[:_LINES]


def _skirt(spectrum: Reals, peak: int, floor: float) -> Bins:
    """A line's bins, out to where it sinks into the floor or meets the next."""
    count, bins = len(spectrum), around(peak, 1, len(spectrum))
    for side in (-1, 1):
        for place in range(peak + 2 * side, peak + side * count // 4, side):
            level = spectrum[place % count]
            if level < 2 * floor or level < 1.2 * spectrum[(place + side) % count]:
                break
            bins[place % count] = True
    return bins


def describe_band(recording: Recording, chosen: Candidate) -> Band:
    """For a recording of a strong and a weak beam by turns. The band may be wider than the chosen part."""
    strong_turns, weak_turns = _turns(recording, chosen.fit.delay)
    if not strong_turns or not weak_turns or len(chosen.bins) == 1:
        return Band.unseen(chosen.bins)
    means = np.array([turn.mean(axis=0) for turn in strong_turns])
    strong, weak = means.mean(axis=0), np.concatenate(weak_turns).mean(axis=0)
    contrast = min(np.sqrt(strong[chosen.bins].sum() / max(weak[chosen.bins].sum(), 1e-300)), 3)
    foreign = (weak > _ABOVE_FLOOR * np.median(weak)) & (strong < contrast * weak)
    # Medians over time see a steady tone through bursts on its own frequency. Packets need the means.
    steady_weak = np.median(np.concatenate(weak_turns), axis=0)
    steady = np.array([np.median(turn, axis=0) for turn in strong_turns])
    is_steady = steady.min(axis=0) > 3 * steady_weak
    tones = (
        _tone_in_each((steady - steady_weak) * (is_steady | ~foreign), chosen.bins)
        if is_steady.any()
        else None
    )
    if tones is not None:
        foreign &= ~(is_steady & _spanning(tones, len(weak)))
    elif (tones := _tone_in_each((means - weak) * ~foreign, chosen.bins)) is None:
        bins = (chosen.bins | _following(means, weak, chosen.bins)) & ~foreign
        return Band(bins if bins.any() else chosen.bins, foreign, strong, weak)
    tones_hz = (tones - len(weak) // 2) * recording.blocking.bin_hz
    return Band(_spanning(tones, len(weak)) & ~foreign, foreign, strong, weak, tones_hz)


def _turns(recording: Recording, delay: int) -> tuple[list[Reals], list[Reals]]:
    """The spectra (steps, bins) of each turn of the strong beam and of the weak, less any noise bursts."""
    spectra = recording.spectra
    dwells = recording.trace(spectra[:, 0]).dwells(delay, 0.1, 0.95)
    floors = np.median(spectra, axis=1)
    is_kept = ~np.isnan(floors)
    weak_floors = np.concatenate([floors[steps][is_kept[steps]] for steps in dwells[1::2]])
    if len(weak_floors) and (burst := np.quantile(weak_floors, 0.99)) > 10 * np.median(weak_floors):
        strong_floor = np.nanquantile(np.concatenate([floors[steps] for steps in dwells[::2]]), 0.25)
        is_kept &= floors < max(burst / 30, 3 * strong_floor)
    turns = [spectra[steps][is_kept[steps]] for steps in dwells]
    return [turn for turn in turns[::2] if len(turn)], [turn for turn in turns[1::2] if len(turn)]


def _following(strong_turns: Reals, weak: Reals, known: Bins) -> Bins:
    """The bins that rise about as much as those `known` to follow the beam, and do so in every turn."""
    smooth = sum(np.roll(strong_turns - weak, shift, axis=1) for shift in range(-2, 3)) / 5
    excess = np.mean(smooth, axis=0)
    return (excess > 0.3 * np.quantile(excess[known], 0.75)) & (np.min(smooth, axis=0) > 0.2 * excess)


def _spanning(tones: Reals, count: int) -> Bins:
    """The bins of a tone that was seen in these, with room for it to have wandered further."""
    offsets = (tones - tones[0] + count / 2) % count - count / 2
    middle, swing = tones[0] + (offsets.min() + offsets.max()) / 2, np.ptp(offsets)
    return around(round(middle), TONE_HALF_WIDTH + (int(swing) + 1 if swing > 1 else 0), count)


def _tone_in_each(excesses: Reals, bins: Bins) -> Reals | None:
    """The bin, with its fraction, of the line in each of the spectra (turns, bins). None if it is no line."""
    count, tones = len(bins), []
    search = bins | np.roll(bins, 2) | np.roll(bins, -2)
    for excess in excesses:
        peak = int(np.where(search, excess, -np.inf).argmax())
        line = excess[around(peak, TONE_HALF_WIDTH, count)].sum()
        if line > _TONE_SHARE * max(excess[around(peak, _WANDER_BINS, count)].sum(), 0):
            beside = np.maximum(excess.take([peak - 1, peak, peak + 1], mode="wrap"), 0)
            below, middle, above = np.sqrt(beside)
            fraction = 2 * (above - below) / max(below + 2 * middle + above, 1e-30)  # exact for a Hann window
            tones.append(peak + fraction)
    return np.array(tones) if len(tones) > len(excesses) / 2 else None
