"""The last steps of a check, which are the same for a stream and a meter."""

from typing import NamedTuple

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.bench.load import Bench
from nfhil.checkup.findings import Findings
from nfhil.errors import SignalError
from nfhil.strategies.hierarchical import hierarchical
from nfhil.strategies.runner import rehearse

STEPS = ("noise floor", "clipping", "training time")


class Cost(NamedTuple):
    reading_s: float
    batch_s: float = 0.0  # the wait for a batch's last samples


def check_levels(bench: Bench, cost: Cost, findings: Findings) -> None:
    ledger = findings.ledger
    assert ledger.rig.pair is not None
    strong, weak = map(ledger.level, ledger.rig.pair)
    scatter_db = 20 * np.log10(1 + strong.spread / max(strong.power, 1e-300) ** 0.5)
    floor = f"At most {decibels(weak.power):.1f} dB. A wide beam's readings scatter by {scatter_db:.2f} dB."
    if strong.power < 2 * weak.power or scatter_db > 1:
        findings.add(floor, "warning", "Raise the signal, or average for longer.")
    else:
        findings.add(floor)
    if any(warning.code == "clipping" for warning in ledger.warnings):
        raise SignalError("The receiver clips.", "Lower its gain, or the signal.")
    level = f"on a wide beam at {decibels(strong.power):.1f} dB; a focused one will be stronger."
    receiver = bench.settings.receiver
    if receiver is None or receiver.is_iq or receiver.full_scale is not None:
        findings.add(f"None {level}")
    elif 1 <= strong.power <= 2:
        remedy = "IQ that clips has a power of 1 to 2. Lower the gain, or give receiver.full_scale."
        findings.add(f"It may clip {level}", "warning", remedy)
    else:
        findings.add(
            f"No sign of it {level} Averaged powers can hide it, unless receiver.full_scale is given."
        )
    batches = rehearse(hierarchical, bench.task(0))
    seconds = sum(batches) * cost.reading_s + len(batches) * cost.batch_s
    findings.add(f"About {seconds:.1f} s for 'hierarchical' ({sum(batches)} measurements), plus set-up.")
