"""Keeps a run's guard time true: measures it at the start and after a slip, and confirms it at the end."""

import time
from dataclasses import replace
from functools import partial

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.delay import QUICK, THOROUGH, DelayMeter, Effort, Timing
from nfhil.acquire.retakes import retaking
from nfhil.acquire.rig import no_better, no_signal
from nfhil.bench.load import Bench
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import Note
from nfhil.devices.radio.receiver import Receiver
from nfhil.errors import SignalError

_CRYSTAL_DRIFT = 1e-4
_MOST_FALL_S = 0.02  # a fast sample clock makes the anchor fall for ever, and does no harm
_MESSAGE_DELIVERY_S = 0.02  # our allowance for digital weights to reach a flowgraph's block


class Timekeeper:
    def __init__(self, bench: Bench, beamformer: Beamformer, receiver: Receiver, note: Note) -> None:
        self._beamformer, self._receiver, self._note = beamformer, receiver, note
        self._given_s = receiver.settings.guard_s
        self._epoch: int | None = None
        self._anchor_s = self._anchored_s = 0.0
        self.meter = DelayMeter(bench, beamformer, receiver)
        self.timing = Timing(self._given_s or 0.0)
        self.pair: tuple[Beams, Beams] | None = None  # a strong beam and a weak one

    @property
    def is_current(self) -> bool:
        """False once the stream has restarted or slipped, since its delay may then differ."""
        return self._epoch == self._receiver.epoch

    @property
    def anchor_fall_s(self) -> float:
        """If every message was late while the delay was measured, samples are since dated earlier by this."""
        drift_s = _CRYSTAL_DRIFT * (time.perf_counter() - self._anchored_s)
        return min(max(self._anchor_s - self._receiver.anchor_s - drift_s, 0), _MOST_FALL_S)

    def update(self) -> None:
        while not self.is_current:
            retaking(self._update, self._note)

    def _update(self) -> None:
        self._receiver.settle()
        epoch = self._receiver.epoch
        self._anchor_s, self._anchored_s = self._receiver.anchor_s, time.perf_counter()
        self.timing = (
            self._measure() if self._given_s is None else Timing(self._given_s, -self._receiver.burst_s)
        )
        self._epoch = epoch
        self._note("timing", {"window_s": self._receiver.settings.reading_s, **vars(self.timing)})

    def measured(self) -> Timing:
        """The delay as measured, even if the bench gives a guard time."""
        self.update()
        return self.timing if self._given_s is None else retaking(self._measure, self._note)

    def _measure(self) -> Timing:
        for effort in (QUICK, THOROUGH):
            strong, weak = self.pair or self.meter.contrasting_pair(effort)
            if timing := self.meter.timing(strong, weak, effort):
                break
        else:
            raise self._lost_signal(strong)
        self.pair = strong, weak
        if self._beamformer.send_digital is None:
            return timing
        muted = replace(strong, digital=strong.digital / 10)
        digital = self.meter.timing(strong, muted, effort) or self.meter.timing(strong, muted, THOROUGH)
        if digital is None:
            raise SignalError(
                "The power does not follow the digital weights.",
                "Connect the flowgraph's message source to the set_A port of its Multiply by Matrix block.",
            )
        return replace(timing, guard_s=max(timing.guard_s, digital.guard_s + _MESSAGE_DELIVERY_S))

    def confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        """Switch between the best beam and a weak one: the power must follow, and within the guard time."""
        self.update()
        quick = replace(QUICK, horizon_s=self.timing.guard_s + 0.08)
        thorough = replace(THOROUGH, horizon_s=self.timing.guard_s + 1)
        attempts = [*((weak, quick) for weak in weak_beams), (weak_beams[-1], thorough)]
        found = next(filter(None, (self._switch(best, *attempt) for attempt in attempts)), None)
        if found is not None:
            self._note("verification", vars(found))
            self._require_long_guard(found)
            return
        # Other beams show whether it is the signal that failed, the guard time, or only the search.
        others = self._switch(*self.pair, quick) if self.pair else self.measured()
        if others is None:
            raise self._lost_signal(best)
        self._require_long_guard(others)
        raise no_better()

    def _switch(self, strong: Beams, weak: Beams, effort: Effort) -> Timing | None:
        return retaking(partial(self.meter.timing, strong, weak, effort), self._note)

    def _lost_signal(self, beam: Beams) -> SignalError:
        self._beamformer.play(beam, verify=True)  # a read-back that fails is the likelier cause
        return no_signal()

    def _require_long_guard(self, found: Timing) -> None:
        if found.earliest_s <= self.timing.guard_s or (self._given_s is None and not self.is_current):
            return
        if self._given_s is None:
            raise SignalError(
                f"The radio's delay grew to {1000 * found.guard_s:.0f} ms during the run, so some readings "
                "may belong to earlier beams.",
                f"Set receiver.guard_s to {2 * found.guard_s:.3f} or more.",
            )
        raise SignalError(
            f"receiver.guard_s is {self._given_s:g} s, and the radio's delay needs {found.guard_s:.3f} s, so "
            "the readings belong to earlier beams.",
            "Leave guard_s out to have it measured.",
        )
