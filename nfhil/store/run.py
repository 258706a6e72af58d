"""A run as it lies on disk, finished or not."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.bench.load import Bench, PathLike, load_bench
from nfhil.errors import InputError
from nfhil.files.settings import read_json
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.store import folder as folders
from nfhil.store.exports import export_rows, export_run, field_of, stacked_codes
from nfhil.store.journal import damaged, read_events
from nfhil.store.records import Record, read_records
from nfhil.store.result import Result, result_from_json
from nfhil.store.tables import RESULT_KINDS, Row, TableResult, finished_steps, rows_of


@dataclass(frozen=True, eq=False)
class Run:
    """A run folder's content. The arrays have one row for each measurement.

    A run that is still going is seen as it was when it was loaded.
    """

    folder: Path
    status: str  # "done", "failed", "interrupted", or "unfinished" if it was killed or is still going
    result: Result | None
    info: dict[str, Any] = field(repr=False)  # run.json
    events: list[dict[str, Any]] = field(repr=False)  # all of the journal but the readings
    _bench: Bench = field(repr=False)
    _journal_bytes: int | None = field(default=None, repr=False)  # when it was loaded

    @cached_property
    def powers(self) -> Reals:
        return np.array([record.reading.power for record in self._records()])

    @cached_property
    def times_s(self) -> Reals:
        """When each reading's samples were taken, in seconds since 1970."""
        return np.array([record.reading.taken_s for record in self._records()])

    @cached_property
    def fields(self) -> Complexes:
        """The complex readings of a coherent meter; NaN for any other."""
        return np.array([field_of(record) for record in self._records()], complex)

    @cached_property
    def stages(self) -> list[str]:
        return [record.stage for record in self._records()]

    @cached_property
    def weights(self) -> Complexes:
        rows = [record.beam.weights[0] for record in self._records()]
        return np.array(rows, complex).reshape(-1, self._bench.array.elements)

    @cached_property
    def codes(self) -> Integers:
        """Shape (M, N), or (M, chains in use, N) on a fully connected array."""
        return stacked_codes(self._records(), self._bench.array)

    @cached_property
    def rows(self) -> list[Row]:
        """A scan's points, an experiment's trainings or a tracked path, so far. A training has none."""
        try:
            return rows_of(finished_steps(self.events))
        except (KeyError, TypeError):
            raise damaged(self.folder / folders.JOURNAL, "a step") from None

    def export(self, path: PathLike, *, readings: bool = False) -> None:
        """Write .csv, .mat or .npz: the `rows`; or the measurements, if asked for or there are no rows."""
        if self.rows and not readings:
            export_rows(Path(path), self.rows)
            return
        export_run(Path(path), self._records, self._bench.array, self.status, self.result)

    def _records(self) -> Iterator[Record]:
        return read_records(self.folder / folders.JOURNAL, self._bench.array, self._journal_bytes)


def load_run(folder: PathLike) -> Run:
    """Read a run folder, also one whose run was cut short."""
    folder = Path(folder).absolute()
    plan = folders.read_plan(folder)
    is_done = (folder / folders.RESULT).exists()  # before the journal's size: a run writes it last
    result = read_result(folder) if is_done and plan.command == "train" else None
    journal = folder / folders.JOURNAL
    size = journal.stat().st_size if journal.exists() else 0
    events = [event for event in read_events(journal, size) if event["event"] != "reading"]
    status = str(events[-1].get("status")) if events and events[-1]["event"] == "end" else "unfinished"
    status = "done" if is_done else status.replace("done", "unfinished")
    return Run(folder, status, result, plan.model_dump(), events, load_bench(folder / folders.BENCH), size)


def read_result(folder: Path) -> Result | None:
    path = folder / folders.RESULT
    try:
        return result_from_json(read_json(path), folder.absolute()) if path.exists() else None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged.", "Delete it; `nfhil train --resume` makes it again.") from None


def read_table_result(folder: Path) -> TableResult | None:
    path, command = folder / folders.RESULT, folders.read_plan(folder).command
    if command not in RESULT_KINDS or not path.exists():
        return None
    try:
        content: dict[str, Any] = read_json(path) | {"run_dir": folder.absolute()}
        return RESULT_KINDS[command](**content)
    except TypeError:
        raise InputError(
            f"{path} is damaged.", "Delete it: the journal holds all that was measured."
        ) from None
