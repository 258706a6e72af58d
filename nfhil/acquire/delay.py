"""Measuring the radio's delay, by switching between a strong beam and a weak one."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.edges import Trace, find_edges, sweep_levels
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.codebook.tree import wide_beams
from nfhil.devices.boards.driver import Latch
from nfhil.devices.radio.faults import Spoilt
from nfhil.devices.radio.receiver import Receiver
from nfhil.devices.radio.samples import power_of

_DWELLS = (1.0, 1.5, 1.1, 1.7, 1.3, 1.0, 1.6, 1.2)  # uneven, so that only the true delay fits
_MARGIN_S = 0.0005
_TRACE_LAG_S = 0.7
_SLOWER_REPLY_S = 0.01  # how much longer than the first a later round trip may take


@dataclass(frozen=True)
class Effort:
    slowness: int  # how many times longer than usual each beam is held
    horizon_s: float  # the longest delay that is looked for
    wide_beams: int  # among which a strong one is sought


QUICK, THOROUGH = Effort(1, 0.3, 8), Effort(4, 2.0, 16)


@dataclass(frozen=True)
class Timing:
    """After an acknowledgement, samples show the old beam until `earliest_s`, and the new from `guard_s`."""

    guard_s: float
    earliest_s: float = 0.0
    high_power: float = 0.0
    low_power: float = 0.0
    round_trip_s: float = 0.0  # the quickest while this was measured

    def window_start_s(self, latch: Latch) -> float:
        """An acknowledgement quicker than any that was measured may be that much nearer its latch."""
        return max(latch.acknowledged_s, latch.sent_s + self.round_trip_s) + self.guard_s


class _Traced(NamedTuple):
    trace: Trace
    bin_s: float
    lead_s: float  # its moments are this much too early, so that a negative delay shows too
    doubt_s: float  # its samples may be dated this much too early


class DelayMeter:
    """Its methods raise `Spoilt` if a device fails while they run."""

    def __init__(self, bench: Bench, beamformer: Beamformer, receiver: Receiver) -> None:
        self._bench, self._beamformer, self._receiver = bench, beamformer, receiver
        self.beams_played = 0

    def contrasting_pair(self, effort: Effort) -> tuple[Beams, Beams]:
        """The strongest and the weakest of some wide beams. They share their digital weights."""
        array = self._bench.array
        scattered = np.exp(
            2j * np.pi * np.random.default_rng(0).random((effort.wide_beams // 8, array.elements))
        )
        beams = Beams.join(
            [wide_beams(array, self._bench.region, effort.wide_beams), array.realise(scattered)]
        )
        if self._bench.route != "board":
            codes = beams.codes[:, :1]
            beams = array.assemble(
                codes, np.ones((len(codes), 1 if array.fully_connected else array.chains), complex)
            )
        # There and back: no shift then puts both of a beam's turns on another beam's.
        order = np.concatenate([np.arange(len(beams)), np.arange(len(beams))[::-1]])
        levels = sweep_levels(self._trace(beams[order], effort, 0.3).trace, order)
        return beams[levels.argmax()], beams[levels.argmin()]

    def timing(self, strong: Beams, weak: Beams, effort: Effort) -> Timing | None:
        """None if the power does not follow the switching."""
        traced = self._trace(Beams.join([strong, weak] * 4), effort, 1.0)
        edges = find_edges(traced.trace)
        if edges is None:
            return None
        margin_s = _MARGIN_S + self._receiver.grain_s
        if not self._receiver.is_indexed:
            margin_s += 0.01 + self._receiver.grain_s  # nothing shows that a message came late
        guard_s = max(edges.latest * traced.bin_s - traced.lead_s + traced.doubt_s, 0) + margin_s
        earliest_s = edges.earliest * traced.bin_s - traced.lead_s - margin_s
        round_trip_s = (
            float((traced.trace.acknowledged[1:] - traced.trace.released[:-1]).min()) * traced.bin_s
        )
        return Timing(guard_s, earliest_s, edges.high**2, edges.low**2, round_trip_s)

    def _trace(self, beams: Beams, effort: Effort, dwell_share: float) -> _Traced:
        receiver, board = self._receiver, self._beamformer.board
        bin_s = effort.slowness * max(receiver.settings.reading_s / 8, receiver.grain_s)
        burst_s = receiver.burst_s
        dwell_s = max(dwell_share * max(0.03 * effort.slowness, 12 * bin_s), (1 + 2 * dwell_share) * burst_s)
        combine = beams.digital[0] if self._bench.route == "combine" else None
        epoch, start_s = receiver.epoch, time.perf_counter()
        amplitudes: list[float] = []
        doubt_s = math.inf

        def read_until(end_s: float) -> None:
            nonlocal doubt_s
            while (next_s := start_s + len(amplitudes) * bin_s) < end_s:
                span = receiver.span(next_s, bin_s)
                amplitudes.append(math.sqrt(power_of(span.items, receiver.settings, combine)))
                doubt_s = min(doubt_s, span.doubt_s)

        latches, faults = [], None
        for number, beam in enumerate(beams):
            latches.append(self._beamformer.play(beam))
            self.beams_played += 1
            if faults is None:  # a fault before the first beam spoils nothing
                # A beam can show before its acknowledgement: the board latches earlier, and a flowgraph with
                # a simulated source changes a whole burst at once.
                faults, start_s = board.faults, latches[0].sent_s - burst_s - _SLOWER_REPLY_S
            read_until(time.perf_counter() - _TRACE_LAG_S)  # a fast stream's history is short
            release_s = latches[-1].acknowledged_s + dwell_s * _DWELLS[number % len(_DWELLS)]
            time.sleep(max(release_s - time.perf_counter(), 0))
        released_s = [*(latch.sent_s for latch in latches[1:]), time.perf_counter()]
        if board.faults != faults or not board.still_holds(beams[len(beams) - 1]):
            raise Spoilt("The board failed while the delay was measured.")
        read_until(released_s[-1] + effort.horizon_s + 4 * bin_s)
        if receiver.epoch != epoch:
            raise Spoilt("The radio restarted while the delay was measured.")
        lead_s = latches[0].acknowledged_s - start_s
        moments_s = np.array([[latch.acknowledged_s for latch in latches], released_s]) - lead_s - start_s
        horizon = int((effort.horizon_s + lead_s) / bin_s)
        trace = Trace(np.array(amplitudes), moments_s[0] / bin_s, moments_s[1] / bin_s, horizon)
        return _Traced(trace, bin_s, lead_s, doubt_s)
