"""What takes back a change of beam: automatic gain control (AGC), or a radio's DC correction."""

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
_TRANSIENT_OVER_REST = 10.0  # in power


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
    if found is None or not found.signal.bursts.gap_s:
        return False
    signal = found.signal
    powers = powers_in(recording.spectra, signal.band.bins)
    noise = powers_in(recording.spectra, signal.quiet_bins) if signal.noise_floor else powers
    noise_db = 10 * np.log10(np.maximum(noise, 1e-30))
    within_gaps_db, over_turns_db = [], []
    for turn in recording.trace(powers).dwells(found.delay_in(recording), 0, 0.95)[2::2]:
        if np.isnan(powers[turn]).any():
            continue
        is_gap = powers[turn] < np.sqrt(np.prod(np.quantile(powers[turn], [0.1, 0.98]), dtype=float))
        # The blocks beside a packet hold its edges.
        gaps = [noise_db[turn][start + 1 : stop - 1] for start, stop in runs_of(is_gap) if stop - start > 3]
        within_gaps_db += [gap[len(gap) // 2 :].mean() - gap[: len(gap) // 2].mean() for gap in gaps]
        over_turns_db += [np.median(gaps[0]) - np.median(gaps[-1])] if len(gaps) > 1 else []
    if len(within_gaps_db) < 4:
        return False
    centre_db = np.median(within_gaps_db)
    spread_db = 1.48 * np.median(abs(within_gaps_db - centre_db))  # the deviation, but for outliers
    is_fast = centre_db > max(_LEAST_DROOP_DB / 2, _SIGNIFICANT * spread_db / np.sqrt(len(within_gaps_db)))
    is_slow = len(over_turns_db) > 1 and min(over_turns_db) > max(_LEAST_DROOP_DB, 2 * spread_db)
    return bool(is_fast or is_slow)


def has_dc_transients(recording: Recording) -> bool:
    """Whether each change of beam, up or down, gives only a brief pulse at 0 Hz.

    A DC correction is a high-pass filter, so that is all that it leaves of a tone there.
    """
    count = recording.spectra.shape[1]
    at_dc = np.nan_to_num(powers_in(recording.spectra, around(count // 2, TONE_HALF_WIDTH, count)))
    total = np.nan_to_num(recording.spectra.sum(axis=1))
    moments = _sharpest_moments(recording, lambda steps: at_dc.take(steps, mode="clip"))
    pulses = np.maximum(*(at_dc.take(moments + late, mode="clip") for late in (0, 1)))
    delay = int(np.quantile(pulses, 0.25, axis=1).argmax())
    turns = recording.trace(at_dc).dwells(delay, 0.5, 0.8)
    rest = max(np.median([at_dc[turn].max() for turn in turns[side::2]]) for side in (0, 1))
    # Any sudden change spreads a little over the whole spectrum, so the pulse must be most of what is new.
    is_at_dc = pulses[delay] > 0.5 * (total.take(moments[delay], mode="clip") - np.quantile(total, 0.1))
    return bool(np.mean(is_at_dc & (pulses[delay] > _TRANSIENT_OVER_REST * rest)) >= 0.75)
