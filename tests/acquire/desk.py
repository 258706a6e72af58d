"""A board, a radio and a meter in closed form, on a clock that runs only when the rig waits.

So a rig's timing can be tested to the millisecond, in moments, and alike on any machine.
"""

import math
import time

import numpy as np

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.meter_rig import MeterRig
from nfhil.acquire.stream.cached_timing import CachingRig
from nfhil.devices.boards.driver import Latch
from nfhil.devices.interfaces import Blocks, LateSamples, Span, StreamStatus
from nfhil.devices.meters.driver import MeterDriver
from nfhil.engine.ledger import Ledger
from nfhil.strategies.protocol import Probes
from tests.support import RADIO, small_bench, spherical_wave

RATE_HZ, WIRE_S, WINDOW_S = 32_000, 0.016, 0.005
WAVE = spherical_wave(14, 0.5, 16) / 8


class Desk:
    identity, last_fault, quickest_s = "desk", "It rebooted.", WIRE_S
    can_lose_beam = can_read_back = True

    def __init__(self, monkeypatch):
        self.now_s, self.delay_s, self.gain, self.tone_hz, self.noise = 1000.0, 0.02, 1.0, 6400, 1e-4
        self.wave, self.lateness_s, self.epoch, self.slips_s = WAVE, 0.0, 0, ()
        self.faults, self.played, self.read_backs, self.is_reset = 0, 0, 0, False
        self.flowgraph_s, self.codes, self.journal, self.agc_s = 0.0, None, None, None
        self.clock_offset_s = 5.0  # from the index to the host's clock
        self.queue_s = 0.0  # before a command reaches the board
        self.slowness_s = 0.0  # before its reply is heard
        self.acknowledged_s = self.asked_s = 0.0  # the latest beam, and whether it still holds
        self.after, self.notes = {}, []  # what happens once so many more beams have been played
        self._since_s, self._weights, self._rng = [0.0], [np.zeros(16)], np.random.default_rng(0)
        monkeypatch.setattr(time, "perf_counter", lambda: self.now_s)
        monkeypatch.setattr(time, "time", lambda: self.now_s)
        monkeypatch.setattr(time, "sleep", self._sleep)

    def _sleep(self, seconds):
        assert self.now_s < 1200, "it waits for ever"
        self.now_s += seconds

    def with_stream(self, tables=None, may_use_cache=False, **receiver):
        """A ledger on a stream rig."""
        self.bench = small_bench(receiver=RADIO | {"sample_rate_hz": RATE_HZ} | receiver, **tables or {})
        to_flowgraph = (lambda weights: None) if self.bench.route == "flowgraph" else None
        ledger, beamformer = self._ledger(to_flowgraph, may_use_cache)
        ledger.rig = CachingRig(beamformer, self, self.bench.settings.receiver, "desk")
        return ledger

    def with_meter(self, to_flowgraph=None, settle_s=0):
        self.bench = small_bench()
        ledger, beamformer = self._ledger(to_flowgraph, False)
        ledger.rig = MeterRig(beamformer, MeterDriver(self, combines=False), settle_s)
        return ledger

    def _ledger(self, to_flowgraph, may_use_cache):
        """It resumes from `journal`, if that is set and exists."""
        bench, ledger = self.bench, Ledger(self.bench.array, may_use_cache=may_use_cache)
        write = ledger.journal.write
        ledger.journal.write = lambda kind, fields: self.notes.append((kind, fields)) or write(kind, fields)
        if self.journal:
            ledger.journal.open(self.journal, "resume", {})
            ledger.restore()
        return ledger, Beamformer(self, bench.array, bench.region, ledger.note, bench.verify, to_flowgraph)

    def noted(self, kind):
        return [fields for each, fields in self.notes if each == kind]

    def at_beam(self, count, action=None, **changes):
        self.after[self.played + count] = action or (lambda: vars(self).update(changes))

    def _show(self, weights, since_s):
        self._since_s.append(max(since_s + self.delay_s, self._since_s[-1]))
        self._weights.append(weights)

    def reset(self):
        """Just after it has answered. That shows at its next command."""
        self._show(np.full(16, 0.25), self.now_s + 0.002)
        self.is_reset = True

    def _owns_up(self):
        was_reset, self.is_reset = self.is_reset, False
        self.faults += was_reset
        return was_reset

    def set_beam(self, beam, *, verify=False):
        self._owns_up()
        sent_s, self.now_s = self.now_s, self.now_s + WIRE_S + self.queue_s
        self.played, self.read_backs = self.played + 1, self.read_backs + verify
        # What a flowgraph does to the beam shows later than what the board does.
        late_s = self.flowgraph_s if np.array_equal(beam.codes, self.codes) else 0
        self.codes, formed = beam.codes, self.bench.array.assemble(beam.codes, beam.digital, normalise=False)
        self._show(formed.weights[0], self.now_s - 0.001 + late_s)
        self.now_s += self.slowness_s * (1 + self._rng.random() * 3)
        self.after.pop(self.played, lambda: None)()
        self.acknowledged_s = self.now_s
        return Latch(sent_s, self.now_s)

    def still_holds(self, beam, *, verify=False):
        self.read_backs, self.asked_s = self.read_backs + verify, self.now_s
        return not self._owns_up()

    def _samples(self, times_s):
        fields = (self.gain * np.array(self._weights) @ self.wave)[
            np.searchsorted(self._since_s, times_s, side="right") - 1
        ]
        if self.agc_s:  # after each change, half of it in dB creeps back
            latest = np.searchsorted(self._since_s, times_s, side="right") - 1
            settled = 1 - np.exp((np.array(self._since_s)[latest] - times_s) / self.agc_s)
            fields = fields * np.maximum(abs(fields) / 0.1, 0.1) ** (-settled / 2)
        noise = self._rng.normal(size=(*times_s.shape, 2)) @ [1, 1j] * self.noise
        return (fields * np.exp(2j * np.pi * self.tone_hz * times_s) + noise)[..., None]

    def read_power(self):
        self.now_s += 0.003
        return float(abs(self._samples(np.array([self.now_s + 0.02]))[0, 0]) ** 2)

    def status(self):
        slipping = len(self.slips_s), self.slips_s, self.clock_offset_s, self.lateness_s
        return StreamStatus(self.epoch, True, 1 / RATE_HZ, 0.001, *slipping)

    def rate_mismatch(self):
        return None

    def settle(self):
        return

    def span(self, start_s, length_s, end_by_s=math.inf):
        """Late messages may hold samples that are newer than their timestamps by as much."""
        self.now_s = max(self.now_s, start_s + length_s)
        if (end_s := start_s + length_s + self.lateness_s) > end_by_s:
            raise LateSamples("The samples came too unevenly to be dated.")
        times_s = start_s + self.lateness_s + np.arange(round(length_s * RATE_HZ)) / RATE_HZ
        return Span(self._samples(times_s), end_s, self.lateness_s)

    def span_if_complete(self, start_s, length_s, end_by_s):
        is_complete = start_s + length_s <= min(self.now_s, end_by_s - self.lateness_s)
        return self.span(start_s, length_s) if is_complete else None

    def blocks(self, start_s, step_s, count, items):
        self.now_s = max(self.now_s, start_s + count * step_s)
        times_s = start_s + step_s * np.arange(count)[:, None] + np.arange(items) / RATE_HZ
        return Blocks(self._samples(times_s), np.ones(count, bool), np.zeros(count))

    def probes(self, count=12):
        """Strong and weak by turns, so that a few samples of a neighbour show."""
        shake = np.random.default_rng(1).normal(size=(count, 16)) * np.resize([0.3, 3], count)[:, None]
        return self.bench.array.realise(WAVE.conj() * np.exp(1j * shake))

    def read(self, ledger, beams):
        records = []
        ledger.read(Probes(beams, "test"), records.append)
        return [record.reading for record in records]

    def read_rightly(self, ledger, count=12):
        beams = self.probes(count)
        readings = self.read(ledger, beams)
        errors = np.sqrt([reading.power for reading in readings]) - abs(beams.weights @ WAVE)
        assert abs(errors).max() < 1e-3
        return readings

    def verify(self, ledger, earlier_power=None):
        best = self.bench.array.realise(WAVE.conj())
        return ledger.verify(best, [self.bench.array.null_beam(best)], earlier_power)
