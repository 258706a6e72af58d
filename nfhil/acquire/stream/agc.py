"""What takes back a change of beam: automatic gain control (AGC), or a radio's DC correction."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nfhil.acquire.stream.bands import powers_in
from nfhil.acquire.stream.spectrum import TONE_HALF_WIDTH, around, runs_of
from nfhil.acquire.stream.survey import Survey
from nfhil.acquire.stream.switching import Recording
from nfhil.model.types import Integers, Reals

_LEAST_DROOP_DB = 0.6
_SIGNIFICANT = 5  # standard errors
_TRANSIENT_OVER_REST = _PACKET_OVER_GAP = 10.0  # in power
_FEWEST_GAPS = 8


def has_agc_droop(recording: Recording, fading_db: float = 0.0) -> bool:
    """For two beams by turns. It sees time constants up to about three times their dwell.

    A droop counts only if it is larger than the `fading_db` by which the level swings under one beam.
    """
    powers = recording.trace(recording.spectra.sum(axis=1)).amplitudes ** 2
    shortest = int((recording.released - recording.acknowledged).min())
    widths = [width for width in (2, 8, 32, 128, 512) if width <= max(shortest / 5, 2)]
    return any(_droop_db(recording, powers, width) > fading_db for width in widths)


def _droop_db(recording: Recording, powers: Reals, width: int) -> float:
    """How much further from the beam before a beam's first `width` steps lie than its late ones; or 0."""
    total = np.concatenate([[0], np.cumsum(powers)])

    def level_db(starts: np.ndarray, size: int | np.ndarray = width) -> Reals:
        firsts = np.clip(starts, 0, len(powers) - size)
        return 10 * np.log10(np.maximum((total[firsts + size] - total[firsts]) / size, 1e-300))

    def jump_db(steps: np.ndarray) -> Reals:
        return level_db(steps) - level_db(steps - width - 1)

    edges = np.round(recording.acknowledged[1:]).astype(int)
    held = (recording.released - recording.acknowledged)[1:]
    signs = np.resize([-1, 1], len(edges))
    moments = _sharpest_moments(recording, lambda steps: abs(jump_db(steps)))
    jumps_db = signs * jump_db(moments)
    delay = int(abs(np.median(jumps_db, axis=1)).argmax())
    if np.median(jumps_db[delay]) < 0:  # AGC makes the noise follow the beam in reverse, which can mislead
        signs, jumps_db = -signs, -jumps_db
    late, late_size = edges + delay + (0.7 * held).astype(int), np.maximum((0.25 * held).astype(int), width)
    late_db = level_db(late, late_size)
    # On a busy computer one edge may come later than the rest, so the next `width` steps are tried too.
    droops_db = signs * (level_db(moments[delay] + np.array([[0], [width]])) - late_db)
    settled = [start + np.arange(size) for start, size in zip(late - width, late_size, strict=True)]
    # Under a null beam there is only noise, which scatters far more than the strong beam does.
    scatters_db = [level_db(steps).std() for steps in settled]
    scatter_db = np.hypot(np.median(scatters_db[::2]), np.median(scatters_db[1::2])) / np.sqrt(2)
    # A level that drifts one way adds to the droop after a rise what it takes from that after a fall.
    pairs_db = (droops_db[:, 1:] + droops_db[:, :-1]) / 2
    droop_db = float(np.quantile(pairs_db, 0.25, axis=1).max())
    # The edges of packets can fall on the changes of beam by chance, but they come between those too.
    idle_jump_db = np.quantile([abs(jump_db(steps)).max() for steps in settled], 0.75)
    is_sudden = np.median(jumps_db[delay]) > max(0.5 * droop_db, 1.2 * idle_jump_db)
    return droop_db if is_sudden and droop_db > max(_LEAST_DROOP_DB, 3 * scatter_db) else 0.0


def _sharpest_moments(recording: Recording, sharpness: Callable[[Integers], Reals]) -> Integers:
    """(delays, changes of beam). A busy computer hears some acknowledgements late, and fast AGC has settled
    by then. Such a change is sought as far back as its round trip was longer than the quickest."""
    trips = recording.acknowledged[1:] - recording.released[:-1]
    moments = []
    for edge, slack in np.round([recording.acknowledged[1:], trips - trips.min()]).astype(int).T:
        steps = np.arange(edge - slack, edge + recording.horizon + 1)
        choices = sliding_window_view(sharpness(steps), slack + 1)
        moments.append(steps[: len(choices)] + choices.argmax(axis=1))
    return np.transpose(moments)


def may_have_agc(recording: Recording, found: Survey | None) -> bool:
    """For a brief recording. A flowgraph's slow average droops too, so it takes a longer one to be sure."""
    if found is not None and found.signal.bursts.gap_s and found.signal.noise_floor:
        noise = recording.trace(powers_in(recording.spectra, found.signal.quiet_bins))
        ends = [np.median(noise.known(turn)) for turn in noise.dwells(found.delay_in(recording), 0.6, 1)]
        if (
            20 * np.log10((np.median(ends[1::2]) + 1e-30) / (np.median(ends[2::2]) + 1e-30))
            > _LEAST_DROOP_DB / 2
        ):
            return True  # the noise follows the beam in reverse
    return has_agc_droop(recording) or has_agc_between_packets(recording, found)


def has_agc_between_packets(recording: Recording, found: Survey | None) -> bool:
    """The noise between a transmitter's packets shows the receiver's gain.

    Fast AGC leaves it lower just after a packet than just before the next. Slow AGC lowers it from the first
    gap under a strong beam to the last.
    """
    spectra = recording.spectra
    if recording.blocking.is_spectral:
        # The survey may have taken the noise for the signal, since under AGC that follows the beam too.
        line = around(int(np.nanmean(spectra, axis=0).argmax()), 2 * TONE_HALF_WIDTH, spectra.shape[1])
        if _rises_in(_gaps_db(powers_in(spectra, line), powers_in(spectra, ~line))):
            return True
    if found is None or not found.signal.bursts.gap_s:
        return False
    powers = powers_in(spectra, found.signal.band.bins)
    noise = powers_in(spectra, found.signal.quiet_bins) if found.signal.noise_floor else powers
    turns = recording.trace(powers).dwells(found.delay_in(recording), 0, 0.95)[2::2]
    gaps_by_turn = [_gaps_db(powers[turn], noise[turn]) for turn in turns]
    gaps = [gap for each in gaps_by_turn for gap in each]
    falls_db = [np.median(each[0]) - np.median(each[-1]) for each in gaps_by_turn if len(each) > 1]
    is_slow = len(falls_db) > 1 and min(falls_db) > max(_LEAST_DROOP_DB, 2 * _rise_db(gaps)[1])
    return bool(is_slow) or _rises_in(gaps)


def _gaps_db(powers: Reals, noise: Reals) -> list[Reals]:
    """The noise in each gap between packets, less the blocks that hold their edges."""
    if np.isnan(powers).all():
        return []
    low, high = np.nanquantile(powers, [0.1, 0.98]).astype(float)
    if high < _PACKET_OVER_GAP * low:
        return []
    noise_db, runs = 10 * np.log10(np.maximum(noise, 1e-30)), runs_of(powers < np.sqrt(low * high))
    return [noise_db[start + 1 : stop - 1] for start, stop in runs if stop - start > 3]


def _rise_db(gaps_db: list[Reals]) -> tuple[float, float]:
    """From the first half of a gap to the second: the median, and the deviation but for outliers."""
    rises_db = np.array([gap[len(gap) // 2 :].mean() - gap[: len(gap) // 2].mean() for gap in gaps_db])
    return float(np.median(rises_db)), 1.48 * float(np.median(abs(rises_db - np.median(rises_db))))


def _rises_in(gaps_db: list[Reals]) -> bool:
    if len(gaps_db) < _FEWEST_GAPS:
        return False
    rise_db, spread_db = _rise_db(gaps_db)
    return rise_db > max(_LEAST_DROOP_DB / 3, _SIGNIFICANT * spread_db / math.sqrt(len(gaps_db)))


def strongest_dc_transient(recording: Recording) -> int | None:
    """For any run of beams: the number of the one that began with the strongest pulse at 0 Hz, if any."""
    at_dc, _, pulses = _dc_pulses(recording)
    best = pulses[pulses.sum(axis=1).argmax()]
    return int(best.argmax()) + 1 if best.max() > _TRANSIENT_OVER_REST * np.quantile(at_dc, 0.9) else None


def _dc_pulses(recording: Recording) -> tuple[Reals, Integers, Reals]:
    """The power at 0 Hz, and the step and the height of its peak for each (delay, change of beam)."""
    count = recording.spectra.shape[1]
    at_dc = np.nan_to_num(powers_in(recording.spectra, around(count // 2, TONE_HALF_WIDTH, count)))
    moments = _sharpest_moments(recording, lambda steps: at_dc.take(steps, mode="clip"))
    nearby = np.clip(moments[..., None] + np.arange(-2, 3), 0, len(at_dc) - 1)
    moments = np.take_along_axis(nearby, at_dc[nearby].argmax(axis=-1)[..., None], -1)[..., 0]
    return at_dc, moments, at_dc[moments]


def has_dc_transients(recording: Recording) -> bool:
    """Whether each change of beam, up or down, gives only a brief pulse at 0 Hz.

    A DC correction is a high-pass filter, so that is all that it leaves of a tone there.
    """
    at_dc, moments, pulses = _dc_pulses(recording)
    total = np.nan_to_num(recording.spectra.sum(axis=1))
    delay = int(np.quantile(pulses, 0.25, axis=1).argmax())
    turns = recording.trace(at_dc).dwells(delay, 0.5, 0.8)
    rest = max(np.median([at_dc[turn].max() for turn in turns[side::2]]) for side in (0, 1))
    # Any sudden change spreads a little over the whole spectrum, so the pulse must be most of what is new.
    is_at_dc = pulses[delay] > 0.5 * (total[moments[delay]] - np.quantile(total, 0.1))
    return bool(np.mean(is_at_dc & (pulses[delay] > _TRANSIENT_OVER_REST * rest)) >= 0.75)
