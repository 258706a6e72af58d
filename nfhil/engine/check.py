"""Testing a bench step by step. A step that fails skips only those that need it."""

import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.rig import decibels
from nfhil.acquire.stream_rig import LiveRig
from nfhil.bench.load import Bench
from nfhil.devices.radio.receiver import Receiver
from nfhil.devices.radio.samples import power_of
from nfhil.engine.interrupts import interruptible, undisturbed
from nfhil.engine.opening import open_beamformer, open_receiver
from nfhil.errors import DeviceError, SignalError
from nfhil.model.types import Reals
from nfhil.strategies.hierarchical import hierarchical
from nfhil.strategies.protocol import Probes
from nfhil.strategies.runner import drive

Status = Literal["ok", "warning", "failed", "skipped"]

STEPS = (
    "board",
    "write and read back",
    "round trip",
    "radio",
    "sample rate",
    "power follows the beam",
    "delay",
    "noise floor",
    "clipping",
    "training time",
)
_RATE_WATCH_S = 2.4


@dataclass(frozen=True)
class Finding:
    step: str
    status: Status
    detail: str
    remedy: str = ""


def check_bench(bench: Bench) -> list[Finding]:
    return _Check(bench).run()


class _Check:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._findings: dict[str, Finding] = {}
        self._step = STEPS[0]
        self._causes: list[str] = []
        self._round_trip_s = 0.0

    def run(self) -> list[Finding]:
        with interruptible(), ExitStack() as opened:
            receiver = opened.enter_context(open_receiver(self._bench))
            radio_watched_until_s = time.perf_counter() + _RATE_WATCH_S
            with self._failing_at("board"):
                beamformer = opened.enter_context(open_beamformer(self._bench, self._note))
                opened.callback(self._park, beamformer)
                self._test_board(beamformer)
            with self._failing_at("radio"):
                self._test_radio(receiver, radio_watched_until_s)
            if all(finding.status != "failed" for finding in self._findings.values()):
                with self._failing_at("power follows the beam"):
                    self._test_loop(LiveRig(self._bench, beamformer, receiver, self._note), receiver)
        return [
            self._findings.get(step, Finding(step, "skipped", "It needs a step that failed."))
            for step in STEPS
        ]

    @staticmethod
    def _park(beamformer: Beamformer) -> None:
        with undisturbed():
            beamformer.park()

    def _note(self, kind: str, fields: dict[str, str]) -> None:
        if kind == "fault":
            self._causes.append(fields["cause"])

    @contextmanager
    def _failing_at(self, first_step: str) -> Iterator[None]:
        self._step = first_step
        try:
            yield
        except (DeviceError, SignalError) as error:
            self._found(error.cause, "failed", error.remedy)

    def _found(self, detail: str, status: Status = "ok", remedy: str = "") -> None:
        """Record the current step, and go on to the next."""
        self._findings[self._step] = Finding(self._step, status, detail, remedy)
        self._step = STEPS[(STEPS.index(self._step) + 1) % len(STEPS)]

    def _test_board(self, beamformer: Beamformer) -> None:
        board, array = beamformer.board, self._bench.array
        if board.identity:
            self._found(f"It answers as '{board.identity}'.")
        else:
            self._found("The port opens. The profile has no identity query.")
        beams = array.realise(np.exp(2j * np.pi * np.random.default_rng(0).random((8, array.elements))))
        latches = [board.set_beam(beam, verify=True) for beam in beams]
        has_test = board.self_test()
        if self._causes:
            self._found(
                f"It needed {len(self._causes)} retries. {self._causes[0]}", "warning", "Check the cable."
            )
        elif board.can_read_back:
            self._found(f"{len(beams)} random patterns read back as written.")
        else:
            passed = ", and its own check passes" if has_test else ""
            self._found(f"{len(beams)} random patterns were sent{passed}. The profile has no read-back.")
        self._round_trip_s = statistics.median(latch.acknowledged_s - latch.sent_s for latch in latches)
        size = len(self._bench.commands.wire_bytes(self._bench.commands.values_of(beams[0])))
        self._found(f"{1000 * self._round_trip_s:.1f} ms to set a beam of {size:,} bytes.")

    def _test_radio(self, receiver: Receiver, watched_until_s: float) -> None:
        settings = receiver.settings
        power_of(receiver.latest_items(), settings)
        self._found(f"'{settings.item}' items come from {settings.address}.")
        time.sleep(max(watched_until_s - time.perf_counter(), 0))
        receiver.settle()
        stated = f"; the bench says {settings.sample_rate_hz:,.0f}" if settings.sample_rate_hz else ""
        self._found(f"{receiver.measured_rate_hz or 0:,.0f} items a second{stated}.")

    def _test_loop(self, rig: LiveRig, receiver: Receiver) -> None:
        timing, given_s = rig.timekeeper.measured(), receiver.settings.guard_s
        contrast_db = decibels(timing.high_power) - decibels(timing.low_power)
        self._found(f"A strong and a weak beam differ by {contrast_db:.1f} dB.")
        delay = f"Samples show a new beam {1000 * timing.guard_s:.1f} ms after its acknowledgement, at most."
        if given_s is not None and given_s < (timing.guard_s + timing.earliest_s) / 2:
            raise SignalError(
                f"{delay} receiver.guard_s is only {given_s:g} s.", "Raise it, or leave it out."
            )
        self._found(delay)
        assert rig.timekeeper.pair is not None
        strong, weak = map(rig.level, rig.timekeeper.pair)
        scatter_db = 20 * np.log10(1 + strong.spread / max(strong.power, 1e-300) ** 0.5)
        floor = (
            f"At most {decibels(weak.power):.1f} dB. A wide beam's readings scatter by {scatter_db:.2f} dB."
        )
        if contrast_db < 3 or scatter_db > 1:
            self._found(floor, "warning", "Raise the signal or receiver.window_s, or give receiver.tone_hz.")
        else:
            self._found(floor)
        if rig.warnings:
            raise SignalError("The receiver clips.", "Lower the radio's gain.")
        self._found(
            f"None on a wide beam at {decibels(strong.power):.1f} dB; a focused one will be stronger."
        )
        batches = self._rehearse()
        used = rig.timekeeper.timing
        hold_s = used.guard_s + receiver.settings.reading_s - used.earliest_s
        seconds = sum(batches) * (self._round_trip_s + hold_s) + len(batches) * max(used.earliest_s, 0)
        self._found(f"About {seconds:.1f} s for 'hierarchical' ({sum(batches)} measurements), plus set-up.")

    def _rehearse(self) -> list[int]:
        """The batch sizes of a training on a made-up channel."""
        wave, batches = self._bench.array.response(self._bench.region.at(np.full(3, 0.4), "inverse")), []

        def read(probes: Probes) -> Reals:
            batches.append(len(probes.beams))
            return abs(probes.beams.weights @ wave) ** 2

        drive(hierarchical, self._bench.task(0), read)
        return batches
