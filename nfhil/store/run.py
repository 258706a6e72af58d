"""A run as it lies on disk, finished or not."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from nfhil.bench.load import Bench, PathLike, load_bench
from nfhil.errors import InputError
from nfhil.files.settings import read_json
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.store import folder as folders
from nfhil.store.display import Displayable
from nfhil.store.exports import export_rows, export_run, field_of, stacked_codes, stacked_gains
from nfhil.store.journal import damaged, read_events
from nfhil.store.records import Record, read_records
from nfhil.store.result import Measured, Result, readings_worth_keeping, result_from_json
from nfhil.store.tables import RESULT_KINDS, Row, TableResult, finished_steps, rows_of
from nfhil.warning import UNCODED


@dataclass(frozen=True, eq=False)
class Run(Displayable):
    """A run folder's content, made by `load_run`. The arrays have one row for each of M measurements.

    A run that is still going is seen as it was when it was loaded.

    Attributes:
        folder: Where it lies.
        status: "done", "failed", "interrupted", or "unfinished" if it was killed or is still going.
        result: That of a finished training or calibration; otherwise None.
        info: What it was asked to do, from run.json.
        events: All of the journal but the readings.

    Example:
        >>> import nfhil
        >>> _ = nfhil.train(measure=lambda weights: abs(weights.sum()) ** 2, budget=20, out="run")
        >>> run = nfhil.load_run("run")
        >>> run.weights.shape == (len(run.powers), 64)
        True
    """

    folder: Path
    status: str
    result: Result | None
    info: dict[str, Any] = field(repr=False)
    events: list[dict[str, Any]] = field(repr=False)
    _bench: Bench = field(repr=False)
    _journal_bytes: int | None = field(default=None, repr=False)  # when it was loaded

    @cached_property
    def powers(self) -> Reals:
        """Linear, on the receiver's own scale, shape (M,)."""
        return np.array([record.reading.power for record in self._records()])

    @cached_property
    def times_s(self) -> Reals:
        """When each reading's samples were taken, in seconds since 1970, shape (M,)."""
        return np.array([record.reading.taken_s for record in self._records()])

    @cached_property
    def fields(self) -> Complexes:
        """The complex readings of a coherent meter; NaN for any other. Shape (M,)."""
        return np.array([field_of(record) for record in self._records()], complex)

    @cached_property
    def stages(self) -> list[str]:
        """The stage of the job that took each reading."""
        return [record.stage for record in self._records()]

    @cached_property
    def weights(self) -> Complexes:
        """The multipliers that the hardware formed: complex, shape (M, N)."""
        rows = [record.beam.weights[0] for record in self._records()]
        return np.array(rows, complex).reshape(-1, self._bench.array.elements)

    @cached_property
    def codes(self) -> Integers:
        """The shifter states, shape (M, N); or (M, chains in use, N) on a fully connected array."""
        return stacked_codes(self._records(), self._bench.array)

    @cached_property
    def gain_codes(self) -> Integers | None:
        """Each element's gain code, shape (M, N). None if the array has no gain steps."""
        return stacked_gains(self._records(), self._bench.array)

    @cached_property
    def rows(self) -> list[Row]:
        """A scan's points, an experiment's trainings or a tracked path, so far. A training has none."""
        try:
            return rows_of(finished_steps(self.events))
        except (KeyError, TypeError):
            raise damaged(self.folder / folders.JOURNAL, "a step") from None

    def export(self, path: PathLike, *, readings: bool = False) -> None:
        """Write the run for a spreadsheet, MATLAB or NumPy.

        Args:
            path: A .csv, .mat or .npz file.
            readings: Write the measurements, even if the run has `rows`.

        Raises:
            InputError: The suffix is another, or the file cannot be written.
        """
        if self.rows and not readings:
            export_rows(Path(path), self.rows)
            return
        export_run(Path(path), self._records, self._bench.array, self.status, self.result)

    def write_report(self) -> Path:
        """Write the run's report into its folder, as `nfhil report` does.

        Returns:
            The page, which is one self-contained HTML file.

        Raises:
            InputError: The folder is damaged, or cannot be written.
        """
        from nfhil.report.page import write_report

        return write_report(self.folder, [])[0]

    def _records(self) -> Iterator[Record]:
        return read_records(self.folder / folders.JOURNAL, self._bench.array, self._journal_bytes)


def load_run(folder: PathLike) -> Run:
    """Read a run folder, also one whose run was cut short or is still going.

    Args:
        folder: The folder that a run printed, or its result's `run_dir`.

    Returns:
        Its content as it is now.

    Raises:
        InputError: It is no run folder, is damaged, or is from a later nfhil.

    Example:
        >>> import nfhil
        >>> _ = nfhil.train(measure=lambda weights: abs(weights.sum()) ** 2, out="run")
        >>> nfhil.load_run("run").status
        'done'
    """
    folder = Path(folder).absolute()
    plan = folders.read_plan(folder)
    is_done = (folder / folders.RESULT).exists()  # before the journal's size: a run writes it last
    result = cast(Result, read_finished(folder)) if is_done and plan.command == "train" else None
    journal = folder / folders.JOURNAL
    size = journal.stat().st_size if journal.exists() else 0
    events = [event for event in read_events(journal, size) if event["event"] != "reading"]
    status = str(events[-1].get("status")) if events and events[-1]["event"] == "end" else "unfinished"
    status = "done" if is_done else status.replace("done", "unfinished")
    return Run(folder, status, result, plan.model_dump(), events, load_bench(folder / folders.BENCH), size)


def bench_of(result: Result) -> Bench:
    """The bench that it was trained on."""
    return result._measured.bench if result._measured else _run_of(result)._bench


def readings_of(source: Result | Run) -> Measured:
    """The last of its readings, from its run folder or from the result itself."""
    if isinstance(source, Result):
        return source._measured or readings_of(_run_of(source))
    records = deque(source._records(), readings_worth_keeping(source._bench.array.elements))
    weights = np.array([record.beam.weights[0] for record in records])
    return Measured(source._bench, weights, np.array([record.reading.power for record in records]))


def _run_of(result: Result) -> Run:
    if result.run_dir is None:
        raise InputError("This result has neither readings nor a run folder.", "Use one that nfhil returned.")
    return load_run(result.run_dir)


def read_finished(folder: Path) -> Result | TableResult | None:
    """The result of any kind of run. None if it has not finished."""
    path, command = folder / folders.RESULT, folders.read_plan(folder).command
    if not path.exists():
        return None
    try:
        content: dict[str, Any] = read_json(path) | {"run_dir": folder.absolute()}
        content.setdefault("warning_codes", [UNCODED] * len(content["warnings"]))
        return RESULT_KINDS[command](**content) if command in RESULT_KINDS else result_from_json(content)
    except (KeyError, TypeError, ValueError):
        remedy = "Delete it: the journal holds all that was measured, and resuming makes it again."
        raise InputError(f"{path} is damaged.", remedy) from None
