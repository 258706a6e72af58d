"""Checking a radio's stream, alone and with the board."""

import time

from nfhil.acquire.rig import decibels, no_signal
from nfhil.acquire.stream.finder import LONG_BURST_S
from nfhil.acquire.stream.stream_rig import StreamRig
from nfhil.checkup.findings import Findings
from nfhil.checkup.loop import Cost
from nfhil.devices.radio.receiver import Receiver
from nfhil.errors import SignalError
from nfhil.warning import WORDS

STEPS = ("radio", "sample rate", "power follows the beam", "signal", "delay", "fixed gain")
_RATE_WATCH_S = 2.4


def check_radio(receiver: Receiver, opened_s: float, findings: Findings) -> None:
    settings = receiver.settings
    receiver.latest_samples()
    findings.add(f"'{settings.item}' items come from {settings.address}.")
    time.sleep(max(opened_s + _RATE_WATCH_S - time.perf_counter(), 0))
    receiver.settle()
    stated = f"; the bench says {settings.sample_rate_hz:,.0f}" if settings.sample_rate_hz else ""
    rate, status = f"{receiver.measured_rate_hz or 0:,.0f} items a second{stated}.", receiver.status()
    if receiver.rate_mismatch():
        findings.add(rate, "warning", "Set receiver.sample_rate_hz to the rate that the radio really has.")
    elif status.slips > 1:
        lost = f"It overflows, and has lost up to {1000 * max(status.slips_s):.0f} ms at a time."
        findings.add(f"{rate} {lost}", "warning", "That slows each reading. Lower the rate, or the load.")
    elif status.is_indexed and status.burst_s > LONG_BURST_S:
        lumps = (
            f"They come in lumps of {1000 * status.burst_s:.0f} ms, and each step of a search waits for one."
        )
        findings.add(f"{rate} {lumps}", "warning", "Ask for smaller buffers: on an RTL-SDR, bufflen=16384.")
    else:
        findings.add(rate)


def check_signal(rig: StreamRig, round_trip_s: float, findings: Findings) -> Cost:
    try:
        findings.ledger.prepare()
    except SignalError as error:
        for clue, step in (("guard_s", "delay"), ("AGC", "fixed gain")):
            if clue in error.cause:
                findings.blame(step)
        raise
    if rig.timekeeper.found is None or rig.pair is None:
        raise no_signal()
    timing = rig.timekeeper.found.timing
    contrast_db = decibels(timing.high_power) - decibels(timing.low_power)
    findings.add(f"A strong and a weak beam differ by {contrast_db:.1f} dB.")
    remedies = [str(warning) for warning in findings.ledger.warnings if warning.code != "clipping"]
    if rig.signal.tone_hz is not None and abs(rig.signal.tone_hz) < rig.signal.blocking.bin_hz:
        remedies.append("The radio's DC offset adds to a tone at 0 Hz: tune the radio a little to one side.")
    findings.add(rig.signal.words(), "warning" if remedies else "ok", " ".join(remedies))
    findings.add(
        f"Samples show a new beam {1000 * timing.guard_s:.1f} ms after its acknowledgement, at most."
    )
    rig.require_fixed_gain(rig.pair.strong)
    rig.look_for_fading(rig.pair.strong, has_moved=False)
    if rig.fading_db:
        cause, remedy = WORDS["fading"]
        findings.add(cause.format(swing_db=rig.fading_db), "warning", remedy)
    else:
        findings.add("The level holds after a change of beam.")
    used = rig.timekeeper.timing
    return Cost(round_trip_s + used.guard_s + rig.signal.window_s - used.earliest_s, max(used.earliest_s, 0))
