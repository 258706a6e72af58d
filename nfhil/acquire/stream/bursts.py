"""When the signal is there: a transmitter that sends packets, and interference that comes in bursts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nfhil.acquire.stream.edges import Trace
from nfhil.acquire.stream.spectrum import Bins, runs_of
from nfhil.model.types import Reals

_FEWEST_FLOOR_BINS = 8
_HARMFUL_SHARE = 0.05  # of a block's power in the band


@dataclass(frozen=True)
class BurstTiming:
    """Times are 0 where there is no such thing."""

    packet_s: float = 0.0  # the shortest
    gap_s: float = 0.0  # the longest between packets, with an allowance if they are irregular
    burst_s: float = 0.0  # the longest that was seen in the band
    noise_spread: float = np.inf  # of one block's amplitude under the weak beam
    relative_spread: float = 0.0  # the same under the strong beam, as a share of its amplitude

    @property
    def window_s(self) -> float:
        """The shortest that is sure to hold a whole packet, and more time without a burst than with one."""
        return max(1.25 * self.gap_s + 2 * min(self.packet_s, self.gap_s), 2.5 * self.burst_s)


def noise_floors(spectra: Reals, quiet_bins: Bins) -> Reals | None:
    """Each block's noise power in one bin, judged by bins that hold nothing else. None if too few do."""
    if quiet_bins.sum() < _FEWEST_FLOOR_BINS:
        return None
    chosen = spectra[:, np.flatnonzero(quiet_bins)[:: max(int(quiet_bins.sum()) // 64, 1)]]
    return np.partition(chosen, chosen.shape[1] // 2, axis=1)[:, chosen.shape[1] // 2] / np.log(2)


def hit_by_noise(
    powers: Reals, floors: Reals, usual_floor: float, bins: Bins, quiet: Bins
) -> NDArray[np.bool_]:
    """For each block, whether wideband noise that is seen beside the band adds much to the power in it."""
    chance = 1.5 + 10 / np.sqrt(min(quiet.sum(), 64))  # noise alone stays under this many times its usual
    return (floors > chance * usual_floor) & ((floors - usual_floor) * bins.sum() > _HARMFUL_SHARE * powers)


def find_burst_timing(trace: Trace, delay: int, step_s: float) -> tuple[BurstTiming, Trace]:
    """For a strong and a weak beam by turns. Also gives the trace with its gaps filled, or its bursts cut."""
    dwells = trace.dwells(delay, 0.1, 0.9)
    strong, weak = (np.concatenate([trace.known(steps) for steps in dwells[side::2]]) for side in (0, 1))
    strong_spread, weak_spread = _spread(strong), _spread(weak)
    relative = strong_spread / max(float(np.median(strong)), 1e-300)
    timing = BurstTiming(noise_spread=weak_spread, relative_spread=relative)
    step = float(strong.mean() - weak.mean())
    # Between packets even the strong beam falls to the noise.
    silence = np.median(weak) + max(4 * weak_spread, 0.35 * step)
    is_silent = trace.amplitudes < silence
    gaps = _runs_within(is_silent, trace, delay)
    is_gapped = np.quantile(strong, 0.98) > 2 * silence and np.mean(strong < silence) > 0.02
    if is_gapped and len(gaps) >= 2:
        return _with_packets(trace, delay, step_s, timing, strong, weak)
    longest = max(int((trace.released - trace.acknowledged).min() / 3), 1)
    floor = _moving(np.max, _moving(np.min, trace.amplitudes, longest), longest)
    is_burst = trace.amplitudes - floor > 8 * np.hypot(weak_spread, relative * floor) + 0.1 * step
    bursts = [stop - start for start, stop in runs_of(is_burst[dwells[0].start :])]
    if not bursts:
        return timing, trace
    amplitudes = np.where(is_burst | ~trace.is_known, np.nan, trace.amplitudes)
    cut = Trace.of(amplitudes, trace.acknowledged, trace.released, trace.horizon)
    return replace(timing, burst_s=(max(bursts) + 1) * step_s), cut


def _with_packets(
    trace: Trace, delay: int, step_s: float, timing: BurstTiming, strong: Reals, weak: Reals
) -> tuple[BurstTiming, Trace]:
    high, low = float(np.quantile(strong[strong > strong.mean()], 0.75)), float(np.quantile(weak, 0.99))
    is_on = trace.amplitudes > max(0.35 * high, (high + 2 * low) / 3)
    gaps, packets = _runs_within(~is_on, trace, delay), _runs_within(is_on, trace, delay)
    if not gaps or not packets:
        return timing, trace
    gap = max(gaps) + 2
    is_irregular = bool(max(gaps) > 1.5 * np.median(gaps) + 1)
    filled = _moving(np.min, _moving(np.max, is_on, gap), gap)
    timing = replace(
        timing,
        packet_s=float(np.quantile(packets, 0.25)) * step_s,
        gap_s=gap * step_s * (1 + is_irregular),
    )
    return timing, replace(trace, amplitudes=np.where(filled, high, low), is_known=np.ones(len(filled), bool))


def longest_period(amplitudes: Reals) -> int:
    """Of a signal that comes and goes under one unchanging beam, in steps. 0 if it is steady."""
    low, high = np.quantile(amplitudes, [0.1, 0.995])
    starts = [start for start, _ in runs_of(amplitudes > (low + high) / 2) if start]
    is_gapped = high > 8 * low and len(starts) >= 2
    return int(np.diff(starts).max()) if is_gapped else 0


def _runs_within(flags: NDArray[np.bool_], trace: Trace, delay: int) -> list[int]:
    """The lengths of the runs that lie in a turn of the strong beam, and so are not due to the switching."""
    starts = trace.acknowledged + delay
    # A run counts if it lies between the middles of the weak turns on either side, or within the last turn.
    bounds = [0, *(starts + trace.released + delay) / 2, trace.released[-1] + delay]
    lengths = []
    for start, stop in runs_of(flags):
        beam = np.searchsorted(starts, (start + stop) / 2) - 1
        if beam >= 0 and not beam % 2 and bounds[beam] < start and stop < bounds[beam + 2]:
            lengths.append(stop - start)
    return lengths


def _spread(amplitudes: Reals) -> float:
    """The deviation from step to step, which a few edges and bursts do not change."""
    return float(np.median(abs(np.diff(amplitudes)))) / 0.954


def _moving(statistic: Callable[..., np.ndarray], values: np.ndarray, size: int) -> np.ndarray:
    """The least or the greatest within about `size` / 2 steps to either side."""
    padded = np.pad(values, size // 2, mode="edge")
    return statistic(np.lib.stride_tricks.sliding_window_view(padded, size // 2 * 2 + 1), axis=1)
