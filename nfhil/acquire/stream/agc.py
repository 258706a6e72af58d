"""Automatic gain control: after each change of beam, it takes back some of the change in power."""

import numpy as np

from nfhil.acquire.stream.switching import Recording
from nfhil.model.types import Reals

_LEAST_SAG_DB = 0.6


def sags(recording: Recording) -> bool:
    """For two beams by turns. It sees time constants up to about three times their dwell."""
    powers = recording.trace(recording.spectra.sum(axis=1)).amplitudes ** 2
    shortest = int((recording.released - recording.acknowledged).min())
    widths = [width for width in (2, 8, 32, 128, 512) if width <= max(shortest / 5, 2)]
    return any(_sags_after(recording, powers, width) for width in widths)


def _sags_after(recording: Recording, powers: Reals, width: int) -> bool:
    """Whether `width` early steps of each beam lie further from the beam before than its late ones."""
    total = np.concatenate([[0], np.cumsum(powers)])

    def level_db(starts: np.ndarray, size: int | np.ndarray = width) -> Reals:
        firsts = np.clip(starts, 0, len(powers) - size)
        return 10 * np.log10(np.maximum((total[firsts + size] - total[firsts]) / size, 1e-300))

    edges = np.round(recording.acknowledged[1:]).astype(int)
    held = (recording.released - recording.acknowledged)[1:]
    signs = np.resize([-1, 1], len(edges))
    moments = edges + np.arange(recording.horizon + 1)[:, None]
    jumps_db = signs * (level_db(moments) - level_db(moments - width - 1))
    delay = int(abs(np.median(jumps_db, axis=1)).argmax())
    if np.median(jumps_db[delay]) < 0:  # AGC makes the noise follow the beam in reverse, which can mislead
        signs, jumps_db = -signs, -jumps_db
    late, late_size = edges + delay + (0.7 * held).astype(int), np.maximum((0.25 * held).astype(int), width)
    late_db = level_db(late, late_size)
    # On a busy computer one edge may come later than the rest, so the next `width` steps are tried too.
    sags_db = signs * (level_db(edges + delay + np.array([[0], [width]])) - late_db)
    scatter_db = np.median(
        [level_db(start + np.arange(size)).std() for start, size in zip(late - width, late_size, strict=True)]
    )
    # A level that drifts one way adds to the sag after a rise what it takes from that after a fall.
    pairs_db = (sags_db[:, 1:] + sags_db[:, :-1]) / 2
    sag_db = float(np.quantile(pairs_db, 0.25, axis=1).max())
    # The edges of packets can fall on half of the changes of beam by chance, but hardly on more.
    low_jump_db, usual_jump_db = np.quantile(jumps_db[delay], [1 / 3, 1 / 2])
    is_sudden = usual_jump_db > 0.5 * sag_db and low_jump_db > 0.25 * sag_db
    return bool(is_sudden and sag_db > max(_LEAST_SAG_DB, 3 * scatter_db))
