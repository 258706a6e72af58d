"""Checking a meter, alone and with the board."""

import statistics
import time

from nfhil.acquire.rig import decibels, no_signal
from nfhil.checkup.findings import Findings
from nfhil.devices.meters.driver import MeterDriver
from nfhil.errors import SignalError

STEPS = ("meter", "reading time", "power follows the beam", "fresh readings", "phase")
_PLAINLY_SLOW_S = 1.0


def check_meter(meter: MeterDriver, findings: Findings) -> float:
    """Returns the usual time for one reading."""
    findings.add(f"It answers as '{meter.identity}'.")
    times_s = []
    for _ in range(3):
        asked_s, _ = time.perf_counter(), meter.measure()
        times_s.append(time.perf_counter() - asked_s)
        if times_s[-1] > _PLAINLY_SLOW_S:
            break
    findings.add(f"{1000 * statistics.median(times_s):.1f} ms for one reading.")
    return statistics.median(times_s)


def check_signal(findings: Findings) -> None:
    rig = findings.ledger.rig
    try:
        findings.ledger.prepare()
    except SignalError as error:
        if "stale" in error.cause:
            findings.blame("fresh readings")
        raise
    if rig.pair is None:
        raise no_signal()
    strong, weak = map(findings.ledger.level, rig.pair)
    findings.add(
        f"A strong and a weak beam differ by {decibels(strong.power) - decibels(weak.power):.1f} dB."
    )
    findings.add("Each reading is of the beam that is on, and of no earlier one.")
    if rig.is_coherent:
        findings.add("It reads a steady phase, so a calibration needs few readings.")
    elif findings.noted("phase"):
        findings.add(
            "Its phase is not steady, so only its power is used.", "warning", "Lock it to the source."
        )
    else:
        findings.add("It reads power alone.")
