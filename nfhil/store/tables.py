"""The results that are tables: a scan's points, an experiment's trainings, a tracked path."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nfhil.store.display import Displayable
from nfhil.store.journal import Event
from nfhil.warning import UNCODED

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class TableResult(Displayable):
    """A result that is a table. Each row is a dict.

    Attributes:
        warnings: Reasons to distrust it, in words.
        warning_codes: The stable code of each of `warnings`, for a script to test.
        run_dir: The run folder.
    """

    warnings: list[str]
    warning_codes: list[str] = field(default_factory=list, repr=False)
    run_dir: Path

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self) | {"run_dir": str(self.run_dir)}


@dataclass(frozen=True, kw_only=True)
class ScanResult(TableResult):
    """What `scan` gives.

    Attributes:
        points: A row for each place and beam, with `power_db`, `gain_db` and `designed_db`.
        beams: Each beam's peak, width and sidelobe, as measured and as designed.
        manifold: The file that was written, if the scan measured each element.
    """

    points: list[Row] = field(repr=False)
    beams: list[Row]
    manifold: str | None = None


@dataclass(frozen=True, kw_only=True)
class ExperimentResult(TableResult):
    """What `experiment` gives.

    Attributes:
        results: A row for each training, with its beam's power, its errors in place and its warnings.
    """

    results: list[Row] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class TrackResult(TableResult):
    """What `track` gives.

    Attributes:
        path: About 20 rows a second: `time_s`, `angle_deg`, `elevation_deg`, `range_m`, their deviations,
            `power_db` and `state`. In an outage the place is None. A long path is thinned to 20,000 rows.
        outages: Each one's `time_s`, `seconds` and `kind`, which is "blocked" or "lost".
        readings: How many were taken.
        true_gain: In simulation, the mean gain against the best beam at each moment; otherwise None.
    """

    path: list[Row] = field(repr=False)
    outages: list[Row]
    readings: int
    true_gain: float | None = None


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
        elif event["event"] == "rewind" or (event.get("readings_void") and "n" in event):
            steps = [step for step in steps if step["readings"] <= event["n"]]
    return steps


def rows_of(steps: Iterable[Event]) -> list[Row]:
    """In the order that was planned, whatever the order of travel."""
    rows = [row for step in sorted(steps, key=lambda step: step["number"]) for row in step["rows"]]
    return _with_rates(rows) if rows and "noise_db" in rows[0] else rows


def at_peak_elevation(rows: list[Row], column: str) -> list[Row]:
    """Those at the elevation where that column is highest."""
    peak = max(rows, key=lambda row: row[column])
    return [row for row in rows if row.get("elevation_deg") == peak.get("elevation_deg")]


def _with_rates(trainings: list[Row]) -> list[Row]:
    """With the noise pooled: each training's own is so rough that it would pass for a difference in rate."""
    noise_db = 10 * math.log10(statistics.mean(10 ** (row["noise_db"] / 10) for row in trainings))
    return [
        row
        | {"warning_codes": row.get("warning_codes", UNCODED if row["warning"] else "")}
        | {"noise_db": noise_db, "rate": math.log2(1 + 10 ** ((row["power_db"] - noise_db) / 10))}
        for row in trainings
    ]
