"""A tracking run: it journals the path and each outage, and keeps none of it in memory."""

import math
from collections import deque
from dataclasses import asdict
from statistics import median
from typing import Any

from nfhil.acquire.rig import Reading, decibels, no_signal
from nfhil.engine.following import follow
from nfhil.engine.job import Job, JobSpec
from nfhil.engine.ledger import Ledger
from nfhil.errors import SignalError
from nfhil.store.tables import Row, TrackResult
from nfhil.strategies.protocol import Aim
from nfhil.strategies.runner import one_thread
from nfhil.strategies.tracker import tracking
from nfhil.warning import RunWarning

_ROW_EVERY_S, _SYNC_EVERY_S = 0.05, 5.0
_FINDING_S, _FINDING_READINGS = 15.0, 400  # it gives up only once both are spent
_SLOW_READING_S = 0.2
_POOR_SHARE = 0.15
_NULL_SHARE = 0.25  # of the usual reading
_LATEST_READINGS = 5  # the last alone may be of a probe to one side
_MOST_ROWS = 20_000  # in the result; the journal has them all


class Tracking(Job[TrackResult]):
    can_start_again = False  # the receiver has moved on

    def __init__(self, spec: JobSpec) -> None:
        super().__init__(spec, Ledger(spec.bench.array, chooses_references=False))
        self._began_s = self._found_s = math.inf
        self._row_s = self._synced_s = -math.inf
        self._elapsed_s, self._rows, self._poor_rows = 0.0, 0, 0
        self._power: float | None = None
        self._latest_powers = deque([0.0], _LATEST_READINGS)
        self._outage: float | None = None  # since when
        self._aim: Aim  # the latest
        self._true_gain = [0.0, 0]  # in simulation: the sum, and the count

    def measure(self) -> None:
        ledger = self.ledger
        try:
            with one_thread():
                for aim, reading in follow(tracking(self.bench.task(self.plan.seed)), ledger, self._on_aim):
                    self._on_reading(aim, reading)
            if self._aim.state == "locked":
                self._final_check()
        except KeyboardInterrupt:
            if self.plan.seconds is not None or not self._rows:
                raise
            if (parking := ledger.rig.park()) and not parking.is_done:
                ledger.warn(RunWarning("not-parked", cause=parking.words))
        if self._outage is not None:
            ledger.warn(RunWarning("ended-in-outage"))
            self._end_outage(self._aim.state)
        if self._poor_rows > _POOR_SHARE * self._rows:
            ledger.warn(RunWarning("track-misfit", share=self._poor_rows / self._rows))

    def _final_check(self) -> None:
        """A board that has frozen, or a meter that has turned stale, looks like a receiver that keeps still.

        The receiver moves on meanwhile, so it gets the long check only if one reading of a null is high.
        """
        beam = self._aim.focused or self._aim.beam
        null = self.bench.array.null_beam(beam)
        (reading,) = self.ledger.read_unrecorded(null)
        if reading.power > _NULL_SHARE * median(self._latest_powers):
            self.ledger.verify(beam, [null])
        self.ledger.leave(beam)

    def _on_reading(self, aim: Aim, reading: Reading) -> None:
        self.ledger.record(aim.state, aim.beam, reading)
        self._power = reading.power
        self._latest_powers.append(reading.power)
        if self.equipment.simulation is not None and self._rows:
            self._true_gain[0] += 10 ** (-self.equipment.simulation.loss_db(self._aim.beam) / 10)
            self._true_gain[1] += 1

    def _on_aim(self, aim: Aim, now_s: float) -> bool:
        self._began_s, self._aim = min(self._began_s, now_s), aim
        if aim.state == "finding":
            if now_s > self._began_s + _FINDING_S and self.ledger.count > _FINDING_READINGS:
                raise _not_found(reading_s=(now_s - self._began_s) / self.ledger.count)
            self.announce("finding the receiver")
            return True
        self._found_s = min(self._found_s, now_s)
        if aim.state != "locked" and self._outage is None:
            self._outage = self._elapsed_s  # from the last aim in lock, so that it takes in any gap
        self._elapsed_s = now_s - self._found_s
        if aim.state == "locked" and self._outage is not None:
            self._end_outage(aim.cause)
        if now_s >= self._row_s + _ROW_EVERY_S:
            self._row_s, self._rows = now_s, self._rows + 1
            self._poor_rows += aim.fits_poorly
            self.ledger.note(
                "step", {"number": self._rows, "readings": self.ledger.count, "rows": [self._row(aim)]}
            )
            self.announce(aim.state)
        if now_s >= self._synced_s + _SYNC_EVERY_S:
            self._synced_s = now_s
            self.ledger.journal.sync()
        return self._elapsed_s < (self.plan.seconds or math.inf)

    def _row(self, aim: Aim) -> Row:
        """In an outage the place is unknown, and so is left empty."""
        names = ("angle_deg", "elevation_deg", "range_m", "angle_std_deg", "range_std_m")
        place = {name: aim.estimate and asdict(aim.estimate)[name] for name in names}
        if not self.bench.array.geometry.knows_range:
            place |= {"range_m": None, "range_std_m": None}
        row = {"time_s": self._elapsed_s, **place, "power_db": decibels(self._power or 0)}
        if self.equipment.simulation is not None:
            row |= {f"true_{name}": value for name, value in vars(self.equipment.simulation.position).items()}
        return {name: value and round(value, 4) for name, value in row.items()} | {"state": aim.state}

    def _end_outage(self, kind: str | None) -> None:
        assert self._outage is not None
        since_s, self._outage = self._outage, None
        self.ledger.note("outage", {"kind": kind, "time_s": since_s, "seconds": self._elapsed_s - since_s})

    def progress(self) -> tuple[int, int | None, float | None]:
        return int(self._elapsed_s), math.ceil(self.plan.seconds) if self.plan.seconds else None, self._power

    def result(self) -> TrackResult:
        folder, stride = self.folder, self._rows // _MOST_ROWS + 1
        assert folder is not None
        path: list[Row] = []
        outages: list[dict[str, Any]] = []
        for event in self.ledger.journal.events():
            if event["event"] == "step" and event["number"] % stride == 0:
                path += event["rows"]
            elif event["event"] == "outage":
                outages.append({key: event[key] for key in ("kind", "time_s", "seconds")})
        total, count = self._true_gain
        return TrackResult(
            path=path,
            outages=outages,
            readings=self.ledger.count,
            true_gain=total / count if count else None,
            run_dir=folder,
            **self.warning_fields(),
        )


def _not_found(reading_s: float) -> SignalError:
    too_slow = f"A reading takes {reading_s:.1f} s. Make them quicker, since tracking needs five a second."
    remedy = too_slow if reading_s > _SLOW_READING_S else no_signal().remedy
    return SignalError(
        "The receiver was not found: no narrow beam reads as the model says it should.",
        f"See what `nfhil train` says of this bench. {remedy}",
    )
