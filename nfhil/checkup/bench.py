"""The order of a check's steps."""

import time
from contextlib import ExitStack

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.meter_rig import MeterRig
from nfhil.bench.load import Bench
from nfhil.checkup import board, loop, meter, stream, wiring
from nfhil.checkup.findings import Finding, Findings
from nfhil.devices.positioners.driver import PositionerDriver, in_words
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, made_safe_on_error, undisturbed
from nfhil.engine.job import Observer, Progress
from nfhil.engine.ledger import Ledger
from nfhil.engine.opening import open_beamformer, open_meter, open_positioner, open_receiver, stream_rig
from nfhil.model.geometry import Position


def check_bench(
    bench: Bench, equipment: Equipment, place: Position | None = None, progress: Observer | None = None
) -> list[Finding]:
    """With the receiver's `place`, the wiring is tried too."""
    meter_settings = bench.settings.meter
    has_positioner = bench.settings.positioner is not None
    reader, positioner_step = meter if meter_settings else stream, ["positioner"] * has_positioner
    findings = Findings(
        (*board.STEPS, *reader.STEPS, *loop.STEPS, *positioner_step, *[wiring.STEP] * bool(place), "parking"),
        Ledger(bench.array),
    )
    if progress is not None:
        findings.ledger.tell = lambda words: progress(Progress(words, 0, None, None))
    with interruptible(), ExitStack() as opened:
        receiver = None if meter_settings else opened.enter_context(open_receiver(bench))
        opened_s = time.perf_counter()
        with findings.starting_at(board.STEPS[0]):
            beamformer = opened.enter_context(open_beamformer(bench, equipment, findings.note))
            opened.callback(_park, beamformer, findings)
            round_trip_s = board.check_board(bench, beamformer.board, findings)
        if receiver is not None:
            with findings.starting_at(stream.STEPS[0]):
                stream.check_radio(receiver, opened_s, findings)
                if not findings.has_failed:
                    rig = findings.ledger.rig = stream_rig(bench, equipment, beamformer, receiver)
                    loop.check_levels(bench, stream.check_signal(rig, round_trip_s, findings), findings)
        elif meter_settings is not None:
            with findings.starting_at(meter.STEPS[0]):
                driver = opened.enter_context(open_meter(bench, equipment, findings.note))
                reading_s = meter.check_meter(driver, findings)
                if not findings.has_failed:
                    findings.ledger.rig = MeterRig(beamformer, driver, meter_settings.settle_s)
                    meter.check_signal(findings)
                    loop.check_levels(bench, loop.Cost(round_trip_s + reading_s), findings)
        if has_positioner:
            with findings.starting_at("positioner"):
                positioner = opened.enter_context(open_positioner(bench, equipment, findings.note))
                _check_positioner(positioner, None if findings.has_failed else place, findings)
        if place is not None and not findings.has_failed:
            with findings.starting_at(wiring.STEP):
                wiring.check_wiring(bench, place, findings)
    for unclosed in findings.noted("unclosed"):
        with findings.starting_at(unclosed["device"]):
            findings.add(unclosed["cause"], "failed")
    return findings.in_order()


def _check_positioner(positioner: PositionerDriver, place: Position | None, findings: Findings) -> None:
    if place is not None:
        positioner.require_elevations([place])
        with made_safe_on_error(lambda: None, positioner):
            positioner.move_to(place)
    moved = "It was not moved." if place is None else f"It went to {in_words(place)}."
    findings.add(f"It answers as '{positioner.identity}', and is ready. {moved}")


def _park(beamformer: Beamformer, findings: Findings) -> None:
    with undisturbed(), findings.starting_at("parking"):
        parking = beamformer.park()
        findings.add(parking.words, "ok" if parking.is_done else "failed")
