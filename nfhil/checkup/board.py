"""Checking the board alone."""

import statistics

from nfhil.bench.load import Bench
from nfhil.checkup.findings import Findings
from nfhil.devices.boards.driver import BoardDriver
from nfhil.devices.boards.profile_board import ProfileBoard

STEPS = ("board", "write and read back", "round trip")


def check_board(bench: Bench, board: BoardDriver, findings: Findings) -> float:
    """Returns the usual time to set a beam."""
    array = bench.array
    findings.add(
        f"It answers as '{board.identity}'."
        if board.identity
        else "The port opens. It has no identity query."
    )
    beams = array.random_beams(8)
    latches = [board.set_beam(beam, verify=True) for beam in beams]
    passed = ", and its own check passes" if board.self_test() else ""
    if faults := findings.noted("fault"):
        findings.add(f"It needed {len(faults)} retries. {faults[0]['cause']}", "warning", "Check the cable.")
    elif board.can_read_back:
        findings.add(f"{len(beams)} random patterns read back as written.")
    else:
        findings.add(f"{len(beams)} random patterns were sent{passed}. It has no read-back.")
    round_trip_s = statistics.median(latch.acknowledged_s - latch.sent_s for latch in latches)
    size = ""
    if isinstance(board, ProfileBoard):
        size = f" of {len(board.commands.wire_bytes(board.commands.values_of(beams[0]))):,} bytes"
    habits = {event["kind"]: event["text"] for event in findings.noted("skipped")}
    worked_round = "".join(f" Worked round its {kind}: '{text:.60}'." for kind, text in habits.items())
    findings.add(f"{1000 * round_trip_s:.1f} ms to set a beam{size}.{worked_round}")
    return round_trip_s
