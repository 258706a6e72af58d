"""Finding, in a trace of received amplitude, when each change of beam took effect."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfhil.model.types import Integers, Reals

_SETTLED = 0.02  # of the step in amplitude
_MOST_FADING = 0.15
_LEAST_CONTRAST = 1.02
_FEWEST_EDGES = 3


@dataclass(frozen=True)
class Trace:
    """Amplitudes at equal steps, with the moments of a run of beams. All times are counted in steps."""

    amplitudes: Reals
    is_known: NDArray[np.bool_]  # where it is not, the amplitude before stands in
    acknowledged: Reals  # (K,), when each beam was known to be on
    released: Reals  # (K,), when the next command was sent
    horizon: int  # the longest delay that the trace can show

    @classmethod
    def of(cls, amplitudes: Reals, acknowledged: Reals, released: Reals, horizon: int) -> "Trace":
        """NaN marks an amplitude that is not known."""
        is_known = ~np.isnan(amplitudes)
        last_known = np.maximum.accumulate(np.where(is_known, np.arange(len(amplitudes)), is_known.argmax()))
        return cls(
            np.nan_to_num(amplitudes[last_known]).astype(float), is_known, acknowledged, released, horizon
        )

    @property
    def by_turns(self) -> Integers:
        """The order of beams that were strong and weak by turns, a strong one first."""
        return np.arange(len(self.acknowledged)) % 2

    def dwells(self, delay: int, start: float = 0.0, stop: float = 1.0) -> list[slice]:
        """The steps of each beam, from one share of the time that it was held to another."""
        held = self.released - self.acknowledged
        firsts = np.ceil(self.acknowledged + start * held).astype(int) + delay
        stops = np.maximum((self.acknowledged + stop * held).astype(int) + delay, firsts + 2)
        return list(map(slice, firsts.tolist(), stops.tolist()))

    def known(self, steps: slice) -> Reals:
        is_known = self.is_known[steps]
        return self.amplitudes[steps][is_known] if is_known.sum() >= 2 else self.amplitudes[steps]


@dataclass(frozen=True)
class Edges:
    """In steps after an acknowledgement, and in amplitude."""

    earliest: float  # before this, the old beam is sure to show
    latest: float  # after this, the new one is
    late_edge: float  # up to this, the new one was seen not to show yet
    high: float
    low: float


class Staircase(NamedTuple):
    delay: int
    levels: Reals  # one for each different beam
    clarity: float  # the levels' variance over that between two turns of one beam


def fit_staircase(trace: Trace, order: Integers) -> Staircase:
    """`order` (K,) says which beam each was. Each must be played twice: one step alone fits any delay."""
    delay = _delay(trace, order)
    turns = np.array([trace.known(steps).mean() for steps in trace.dwells(delay)])
    levels = np.bincount(order, turns) / np.bincount(order)
    # With the second term, an interferer that merely drifts cannot score, however smoothly it does so.
    scatter = np.mean((turns - levels[order]) ** 2) + (0.05 * levels.mean()) ** 2
    return Staircase(delay, levels, float(levels.var() / max(scatter, 1e-300)))


def _delay(trace: Trace, order: Integers) -> int:
    """The shift at which the staircase fits the trace best, by least squares."""
    values = trace.amplitudes - trace.amplitudes.mean()
    total = np.concatenate([[0], np.cumsum(values)])
    steps = np.ceil(trace.acknowledged - 1e-6).astype(int) + np.arange(trace.horizon + 1)[:, None]
    borders = np.pad(np.minimum(steps, len(values)), ((0, 0), (1, 1)), constant_values=(0, len(values)))
    of_beam = np.eye(order.max() + 2)[np.append(0, order + 1)]  # whatever came before has a level too
    explained = (np.diff(total[borders]) @ of_beam) ** 2 / np.maximum(np.diff(borders) @ of_beam, 1)
    return int(explained.sum(axis=1).argmax())


def find_edges(trace: Trace) -> Edges | None:
    """For beams that were strong and weak by turns, a strong one first. None if the trace did not follow."""
    acknowledged, values = trace.acknowledged, trace.amplitudes
    dwells = trace.dwells(_delay(trace, trace.by_turns), 0.5, 0.9)
    settled = [trace.known(steps) for steps in dwells]
    levels = np.array([part.mean() for part in settled])
    spreads = np.sqrt([np.mean([part.var(ddof=1) for part in settled[side::2]]) for side in (0, 1)])
    high, low = float(levels[::2].mean()), float(levels[1::2].mean())
    is_clear = high - low > 2.5 * spreads.mean() and high > _LEAST_CONTRAST * low
    if not is_clear or levels[::2].min() - levels[1::2].max() < 0.5 * (high - low):
        return None
    limits = np.maximum(4 * spreads, _SETTLED * (high - low))
    # Fading moves a level within a turn, but by less than from one turn to the next.
    fading = np.array([abs(np.diff(levels[side::2])).max() for side in (0, 1)])
    limits = np.maximum(limits, np.minimum(fading, _MOST_FADING * (high - low)))
    round_trips = acknowledged[1:] - trace.released[:-1]
    seen = []
    for beam in range(1, len(levels)):
        between, sign = slice(dwells[beam - 1].start, dwells[beam].start), -1 if beam % 2 else 1
        gone = sign * (values[between] - levels[beam - 1])  # how far each step is from the old level
        left = sign * (levels[beam] - values[between])  # and from the new
        start = finish = int(np.concatenate([[0], np.cumsum(left - gone)]).argmax())
        while start and gone[start - 1] > limits[(beam - 1) % 2]:
            start -= 1
        while finish < len(left) and left[finish] > limits[beam % 2]:
            finish += 1
        if not trace.is_known[between][max(start - 2, 0) : finish + 2].all():
            continue
        if not start or finish == len(left):
            return None  # slower than the beams were held
        # Noise hides the two ends of a slow edge, and blurs where a sharp one is.
        noise_blur = 8 * (spreads.mean() / (high - low)) ** 2
        blur, since = 1 + (finish - start) / 4 + noise_blur, between.start - acknowledged[beam]
        slowness = round_trips[beam - 1] - round_trips.min()
        seen.append(
            (since + start - blur, since + finish + blur, since + finish - 1 - 3 * noise_blur, slowness)
        )
    if len(seen) < _FEWEST_EDGES:
        return None
    starts, finishes, late_edges, slowness = np.array(seen).T
    # A slow acknowledgement makes its edge seem early. Scatter beyond that is the delay's own, and so few
    # edges will not have shown its extremes.
    jitter = max(finishes.max() - (finishes + slowness).min() - 1, 0)
    earliest = min(np.median(starts), (starts + slowness).min()) - 0.8 * jitter
    late_edge = np.sort(late_edges)[-2]  # one alone may be a glitch
    return Edges(float(earliest), float(finishes.max() + 0.8 * jitter), float(late_edge), high, low)
