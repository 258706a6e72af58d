"""Automatic gain control: after each change of beam, it takes back some of the change in power."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nfhil.acquire.stream.switching import Recording
from nfhil.model.types import Integers, Reals

_LEAST_DROOP_DB = 0.6


def has_agc_droop(recording: Recording) -> bool:
    """For two beams by turns. It sees time constants up to about three times their dwell."""
    powers = recording.trace(recording.spectra.sum(axis=1)).amplitudes ** 2
    shortest = int((recording.released - recording.acknowledged).min())
    widths = [width for width in (2, 8, 32, 128, 512) if width <= max(shortest / 5, 2)]
    return any(_droops_after(recording, powers, width) for width in widths)


def _droops_after(recording: Recording, powers: Reals, width: int) -> bool:
    """Whether `width` early steps of each beam lie further from the beam before than its late ones."""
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
    scatter_db = np.median([level_db(steps).std() for steps in settled])
    # A level that drifts one way adds to the droop after a rise what it takes from that after a fall.
    pairs_db = (droops_db[:, 1:] + droops_db[:, :-1]) / 2
    droop_db = float(np.quantile(pairs_db, 0.25, axis=1).max())
    # The edges of packets can fall on the changes of beam by chance, but they come between those too.
    idle_jump_db = np.quantile([abs(jump_db(steps)).max() for steps in settled], 0.75)
    is_sudden = np.median(jumps_db[delay]) > max(0.5 * droop_db, 1.2 * idle_jump_db)
    return bool(is_sudden and droop_db > max(_LEAST_DROOP_DB, 3 * scatter_db))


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
