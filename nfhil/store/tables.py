"""The results that are tables: a scan's points, an experiment's trainings, a tracked path."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nfhil.store.journal import Event

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class TableResult:
    warnings: list[str]
    run_dir: Path

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"run_dir": str(self.run_dir)}


@dataclass(frozen=True, kw_only=True)
class ScanResult(TableResult):
    points: list[Row] = field(repr=False)  # one for each place and beam
    beams: list[Row]  # each one's peak, width and sidelobe, as measured and as designed
    manifold: str | None = None  # the file that was written


@dataclass(frozen=True, kw_only=True)
class ExperimentResult(TableResult):
    results: list[Row] = field(repr=False)  # one for each training


@dataclass(frozen=True, kw_only=True)
class TrackResult(TableResult):
    path: list[Row] = field(repr=False)  # about 20 a second
    outages: list[Row]
    readings: int
    true_gain: float | None = None  # in simulation: the mean, against the best beam at each moment


RESULT_KINDS: dict[str, type[TableResult]] = {
    "track": TrackResult,
    "scan": ScanResult,
    "experiment": ExperimentResult,
}


def finished_steps(events: Iterable[Event]) -> list[Event]:
    """The `step` events that stand. Each has its `rows`, and in `readings` the count when it ended."""
    steps: list[Event] = []
    for event in events:
        if event["event"] == "step":
            steps.append(event)
        elif event["event"] == "rewind":
            steps = [step for step in steps if step["readings"] <= event["n"]]
    return steps


def rows_of(steps: Iterable[Event]) -> list[Row]:
    """In the order that was planned, whatever the order of travel."""
    rows = [row for step in sorted(steps, key=lambda step: step["number"]) for row in step["rows"]]
    return _with_rates(rows) if rows and "noise_db" in rows[0] else rows


def _with_rates(trainings: list[Row]) -> list[Row]:
    """Each training's own few readings give the noise so roughly that it would pass for a difference in
    rate."""
    noise_db = 10 * math.log10(statistics.mean(10 ** (row["noise_db"] / 10) for row in trainings))
    return [
        row | {"noise_db": noise_db, "rate": math.log2(1 + 10 ** ((row["power_db"] - noise_db) / 10))}
        for row in trainings
    ]
