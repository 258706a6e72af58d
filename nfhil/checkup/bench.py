"""The order of a check's steps."""

import time
from contextlib import ExitStack

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.meter_rig import MeterRig
from nfhil.bench.load import Bench
from nfhil.checkup import board, loop, meter, stream
from nfhil.checkup.findings import Finding, Findings
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, undisturbed
from nfhil.engine.ledger import Ledger
from nfhil.engine.opening import open_beamformer, open_meter, open_positioner, open_receiver, stream_rig


def check_bench(bench: Bench, equipment: Equipment) -> list[Finding]:
    meter_settings = bench.settings.meter
    has_positioner = bench.settings.positioner is not None
    reader, positioner_step = meter if meter_settings else stream, ["positioner"] * has_positioner
    findings = Findings(
        (*board.STEPS, *reader.STEPS, *loop.STEPS, *positioner_step, "parking"), Ledger(bench.array)
    )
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
            with (
                findings.starting_at("positioner"),
                open_positioner(bench, equipment, findings.note) as positioner,
            ):
                findings.add(f"It answers as '{positioner.identity}', and is ready. It was not moved.")
    for unclosed in findings.noted("unclosed"):
        with findings.starting_at(unclosed["device"]):
            findings.add(unclosed["cause"], "failed")
    return findings.in_order()


def _park(beamformer: Beamformer, findings: Findings) -> None:
    with undisturbed(), findings.starting_at("parking"):
        parking = beamformer.park()
        findings.add(parking.words, "ok" if parking.is_done else "failed")
