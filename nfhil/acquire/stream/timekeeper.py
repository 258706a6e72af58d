"""Keeps a run's guard time true: measures it at the start and after a restart, and confirms it at the end."""

import time
from dataclasses import replace
from functools import partial

from nfhil.acquire.beamformer import Beamformer, Pair
from nfhil.acquire.rig import SetUpChanged, no_better, no_signal, retaking
from nfhil.acquire.stream.finder import SignalFinder
from nfhil.acquire.stream.survey import Survey, Timing
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import InvalidReading, Stream, StreamStatus
from nfhil.devices.radio.clock import SLIP_PROOF_S, smallest_slip_s
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import SignalError

_CRYSTAL_DRIFT = 1e-4
_MAX_CLOCK_CORRECTION_S = 0.02  # unbounded, a fast sample clock would lengthen each beam's hold for ever
_LONGEST_ROUTINE_SLIP_S = 0.25  # a longer loss may be a restart, however often it comes


class Timekeeper:
    def __init__(self, beamformer: Beamformer, stream: Stream, settings: ReceiverSettings) -> None:
        self._beamformer, self._stream, self._note = beamformer, stream, beamformer.note
        self._stated_s = settings.guard_s
        self.finder = SignalFinder(beamformer, stream, settings)
        self.found: Survey | None = None  # None also if a stated guard lets a run go on without a signal
        self.timing = Timing(self._stated_s or 0.0)  # what readings go by
        self.routine_slip_s = 0.0  # losses up to this size have proved to leave the delay as it was
        self._status: StreamStatus | None = None  # when the delay was last measured
        self._measured_s = 0.0

    def is_current(self, status: StreamStatus) -> bool:
        """False once the stream has restarted or slipped, since its delay and gain may then differ."""
        if self._status is None or status.epoch != self._status.epoch:
            return False
        return _largest_slip_s(self._status, status) <= self.routine_slip_s

    def clock_correction_s(self, status: StreamStatus) -> float:
        """If every message was late while the delay was measured, timestamps are since earlier by this."""
        assert self._status is not None
        drift_s = _CRYSTAL_DRIFT * (time.perf_counter() - self._measured_s)
        return min(
            max(self._status.clock_offset_s - status.clock_offset_s - drift_s, 0), _MAX_CLOCK_CORRECTION_S
        )

    def await_verdict(self, lateness_s: float) -> None:
        """Samples this late may come from a radio that has restarted. Wait until the stream shows if so."""
        before = self._stream.status()
        tolerated_s, slips = smallest_slip_s(before.burst_s) + 3 * self.routine_slip_s, before.slips
        deadline = time.perf_counter() + 1.5 * SLIP_PROOF_S
        while lateness_s > tolerated_s and time.perf_counter() < deadline:
            status = self._stream.status()
            if status.lateness_s <= tolerated_s or status.slips != slips or not self.is_current(status):
                return
            time.sleep(0.005)

    def measure(self) -> None:
        """Raises `InvalidReading` if a device fails meanwhile."""
        self._stream.settle()
        status, started_s, before = self._stream.status(), time.perf_counter(), self.found
        found = self.find()
        if found is None and self._stated_s is None:
            raise self._lost_signal()
        if found is not None:
            found = self._with_flowgraph(found)
            self._require_stated_guard_covers(found.timing)
        if self._status is not None and status.epoch == self._status.epoch:
            self._trust_slip(_largest_slip_s(self._status, status), before, found)
        self.found, self._status, self._measured_s = found, status, started_s
        if self._stated_s is not None:
            self.timing = Timing(self._stated_s, earliest_s=-status.burst_s)
        elif found is not None:
            self.timing = found.timing

    def find(self) -> Survey | None:
        """None only if no beam showed, and the radio lost no more samples than it routinely may."""
        before, found = self._stream.status(), self.finder.find()
        if found is None and _largest_slip_s(before, self._stream.status()) > _LONGEST_ROUTINE_SLIP_S:
            raise InvalidReading(
                "The radio stopped for a while as its signal was sought.", "Keep the flowgraph running."
            )
        return found

    def go_by(self, found: Survey) -> None:
        """In place of `measure`, for a caller that knows the bench, or will confirm this."""
        self._stream.settle()
        self.found, self.timing = found, found.timing
        self._status, self._measured_s = self._stream.status(), time.perf_counter()

    def forget(self) -> None:
        self.found = self._status = None

    def _trust_slip(self, slip_s: float, before: Survey | None, after: Survey | None) -> None:
        """A radio that overflows does so again and again. A delay that grew would not shrink, so if some
        later slip were no mere loss, the final check would find that out."""
        has_grown = (
            before is not None and after is not None and after.timing.late_edge_s > before.timing.guard_s
        )
        if 0 < slip_s < _LONGEST_ROUTINE_SLIP_S and not has_grown:
            self.routine_slip_s = max(self.routine_slip_s, min(2.2 * slip_s, _LONGEST_ROUTINE_SLIP_S))
            self._note("overflow", {"lost_s": slip_s})

    def _with_flowgraph(self, found: Survey) -> Survey:
        """A flowgraph does not acknowledge its digital weights, so their delay is measured as well."""
        if not self._beamformer.has_flowgraph or self.finder.pair is None:
            return found
        strong, guard_s = self.finder.pair.strong, found.timing.guard_s
        muted = Pair(strong, replace(strong, digital=strong.digital / 10))
        digital = self.finder.confirm(muted, guard_s) or self.finder.confirm(muted, guard_s, thorough=True)
        if digital is None:
            raise SignalError(
                "The power does not follow the digital weights.",
                "Connect the flowgraph's message source to the set_A port of its Multiply by Matrix block.",
            )
        guard_s = max(guard_s, digital.timing.guard_s + self._beamformer.digital_delay_s)
        return replace(found, timing=replace(found.timing, guard_s=guard_s))

    def confirm(self, best: Beams, weak_beams: list[Beams]) -> Survey:
        """Switch between the best beam and a weak one: the power must follow, and within the guard time."""
        attempts = [*((weak, False) for weak in weak_beams), (weak_beams[-1], True)]
        for weak, thorough in attempts:
            switch = partial(self.finder.confirm, Pair(best, weak), self.timing.guard_s, thorough=thorough)
            if found := retaking(switch, self._note):
                self._note("verification", vars(found.timing))
                self._require_guard_covers(found.timing)
                return found
        # Other beams show whether it is the signal that failed, the guard time, or only the search.
        others = retaking(self.find, self._note)
        if others is None:
            raise self._lost_signal()
        self._require_guard_covers(others.timing)
        raise no_better()

    def _lost_signal(self) -> SignalError:
        beam = self._beamformer.trial_beams(8)[0]
        self._beamformer.play(beam, verify=True)  # a failed read-back is the likelier cause
        return no_signal()

    def _require_guard_covers(self, found: Timing) -> None:
        self._require_stated_guard_covers(found)
        if found.late_edge_s > self.timing.guard_s and self.is_current(self._stream.status()):
            self._status = None
            raise SetUpChanged(
                f"The radio's delay grew to {1000 * found.guard_s:.0f} ms during the run, so some readings "
                "may belong to earlier beams.",
                f"Set receiver.guard_s to {2 * found.guard_s:.3f} or more.",
            )

    def _require_stated_guard_covers(self, found: Timing) -> None:
        if self._stated_s is not None and found.late_edge_s > self._stated_s:
            raise SignalError(
                f"receiver.guard_s is {self._stated_s:g} s, and the radio's delay needs {found.guard_s:.3f} "
                "s, so readings would start in the beam before.",
                "Leave guard_s out to have it measured.",
            )


def _largest_slip_s(since: StreamStatus, status: StreamStatus) -> float:
    count = status.slips - since.slips
    return max(status.slips_s[-count:]) if count > 0 else 0.0
