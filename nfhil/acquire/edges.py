"""Finding, in a trace of received amplitude, when each change of beam took effect."""

from dataclasses import dataclass

import numpy as np

from nfhil.model.types import Integers, Reals

_SETTLED = 0.02  # of the step in amplitude
_LEAST_CONTRAST = 1.02


@dataclass(frozen=True)
class Trace:
    """Amplitudes in equal bins, with the moments of a run of beams. All times are counted in bins."""

    amplitudes: Reals
    acknowledged: Reals  # (K,), when each beam was known to be on
    released: Reals  # (K,), when the next command was sent
    horizon: int  # the longest delay that the trace can show


@dataclass(frozen=True)
class Edges:
    """Bins after an acknowledgement: before `earliest` the old beam shows, and after `latest` the new."""

    earliest: float
    latest: float
    high: float
    low: float


def _delay(trace: Trace, order: Integers) -> int:
    """The shift at which a staircase, with one level for each beam in `order` (K,), fits the trace best."""
    values = trace.amplitudes - trace.amplitudes.mean()
    total = np.concatenate([[0], np.cumsum(values)])
    steps = np.ceil(trace.acknowledged - 1e-6).astype(int) + np.arange(trace.horizon + 1)[:, None]
    borders = np.pad(np.minimum(steps, len(values)), ((0, 0), (1, 1)), constant_values=(0, len(values)))
    of_beam = np.eye(order.max() + 2)[np.append(0, order + 1)]  # whatever came before has a level too
    explained = (np.diff(total[borders]) @ of_beam) ** 2 / np.maximum(np.diff(borders) @ of_beam, 1)
    return int(explained.sum(axis=1).argmax())


def sweep_levels(trace: Trace, order: Integers) -> Reals:
    """Each beam's amplitude. Each must be played twice: one strong step alone would fit at any delay."""
    starts, stops = np.ceil([trace.acknowledged, trace.released]).astype(int) + _delay(trace, order)
    steps = [trace.amplitudes[a : max(b, a + 1)].mean() for a, b in zip(starts, stops, strict=True)]
    return np.bincount(order, steps) / np.bincount(order)


def find_edges(trace: Trace) -> Edges | None:
    """For beams that were strong and weak by turns, a strong one first. None if the trace did not follow."""
    acknowledged, values = trace.acknowledged, trace.amplitudes
    delay = _delay(trace, np.arange(len(acknowledged)) % 2)
    signs = np.resize([1, -1], len(acknowledged))
    middles = ((acknowledged + trace.released) / 2).astype(int) + delay
    stops = np.maximum(
        (acknowledged + 0.9 * (trace.released - acknowledged)).astype(int) + delay, middles + 2
    )
    settled = [values[middle:stop] for middle, stop in zip(middles, stops, strict=True)]
    levels = np.array([part.mean() for part in settled])
    spreads = np.sqrt([np.mean([part.var(ddof=1) for part in settled[side::2]]) for side in (0, 1)])
    high, low = float(levels[::2].mean()), float(levels[1::2].mean())
    is_clear = high - low > 2.5 * spreads.mean() and high > _LEAST_CONTRAST * low
    if not is_clear or levels[::2].min() - levels[1::2].max() < 0.5 * (high - low):
        return None
    limits = np.maximum(4 * spreads, _SETTLED * (high - low))
    starts, finishes = [], []
    for beam in range(1, len(levels)):
        part = values[middles[beam - 1] : middles[beam]]
        gone = signs[beam] * (part - levels[beam - 1])  # how far each bin is from the old level
        left = signs[beam] * (levels[beam] - part)  # and from the new
        start = finish = int(np.concatenate([[0], np.cumsum(left - gone)]).argmax())
        while start and gone[start - 1] > limits[(beam - 1) % 2]:
            start -= 1
        while finish < len(part) and left[finish] > limits[beam % 2]:
            finish += 1
        if not start or finish == len(part):
            return None  # slower than the beams were held
        # Noise hides the two ends of a slow edge, and blurs where a sharp one is.
        blur = 1 + (finish - start) / 4 + 8 * (spreads.mean() / (high - low)) ** 2
        starts.append(middles[beam - 1] + start - blur - acknowledged[beam])
        finishes.append(middles[beam - 1] + finish + blur - acknowledged[beam])
    # A slow acknowledgement makes its edge seem early. Scatter beyond that is the delay's own, and so few
    # edges will not have shown its extremes.
    round_trips = acknowledged[1:] - trace.released[:-1]
    slowness = round_trips - round_trips.min()
    jitter = max(max(finishes) - (finishes + slowness).min() - 1, 0)
    earliest = min(np.median(starts), (starts + slowness).min())
    return Edges(float(earliest - 0.8 * jitter), float(max(finishes) + 0.8 * jitter), high, low)
