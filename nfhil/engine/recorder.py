"""Between a strategy and a rig: replays what the journal holds, and records what is new."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from nfhil.acquire.rig import Reader, Reading
from nfhil.codebook.beams import Beams
from nfhil.model.types import Complexes, Reals
from nfhil.store.journal import Journal
from nfhil.store.records import Record, reading_fields
from nfhil.strategies.protocol import Probes


class Progress(NamedTuple):
    stage: str
    measurements: int
    planned: int | None
    best_power: float | None


Observer = Callable[[Progress], None]


class Inherited(Exception):
    pass


class Recorder:
    def __init__(self, observer: Observer | None) -> None:
        self.keeps_all = False
        self.count = 0  # of the readings that stand
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = defaultdict(float)
        self.identity = ""  # the board's
        self.unclosed: list[str] = []
        self._observer = observer
        self._journal: Journal | None = None
        self._early: list[tuple[str, dict[str, Any]]] = []
        self._replay: Iterator[Record] = iter(())
        self._best_power: float | None = None

    def replay(self, records: Iterator[Record]) -> None:
        self._replay = records

    def attach(self, journal: Journal) -> None:
        self._journal = journal
        for kind, fields in self._early:
            journal.write(kind, fields)

    def note(self, kind: str, fields: dict[str, Any]) -> None:
        if kind == "board":
            self.identity = fields["identity"]
        if kind == "unclosed":
            self.unclosed.append(fields["cause"])
        if self._journal is not None:
            self._journal.write(kind, fields)
        elif len(self._early) < 100:  # the board is opened before the run's folder is made
            self._early.append((kind, fields))

    def start_again(self, warning: str) -> None:
        """The readings so far stay in the journal, and no longer count."""
        self.rewind(0, cause=warning)
        self.warnings.append(warning)

    def rewind(self, count: int, **fields: str) -> None:
        self.note("rewind", {"n": count, **fields})
        self.count, self._replay, self._best_power = count, iter(()), None

    def sync(self) -> None:
        if self._journal is not None:
            self._journal.sync()

    @contextmanager
    def timed(self, activity: str) -> Iterator[None]:
        """Time that an inner block counts is not counted again."""
        start_s = time.perf_counter() - sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[activity] += time.perf_counter() - sum(self.seconds.values()) - start_s

    def announce(self, stage: str, done: int = 0, planned: int | None = None) -> None:
        if self._observer is not None:
            self._observer(Progress(stage, self.count + done, planned, self._best_power))

    def read(self, rig: Reader, probes: Probes) -> Reals | Complexes:
        """The probes' powers, or their fields if they ask for those. All are on disk when this returns."""
        with self.timed("measuring"):
            first, readings = self.count, self._replayed(probes)
            self._best_power = max([*(reading.power for reading in readings), self._best_power or 0]) or None
            if len(readings) < len(probes.beams):
                for reading in rig.read(probes.beams[len(readings) :], first + len(readings)):
                    if self._journal is not None:
                        self.note(
                            "reading", reading_fields(first + len(readings), probes, len(readings), reading)
                        )
                    readings.append(reading)
                    self._best_power = max(reading.power, self._best_power or 0)
                    self.announce(probes.stage, len(readings), probes.planned)
                self.sync()
            powers = np.array([reading.power for reading in readings])
            self.count += len(readings)
        return np.array([reading.field for reading in readings], complex) if probes.wants_fields else powers

    def record(self, beam: Beams, stage: str, reading: Reading) -> None:
        """One reading that no strategy waited for."""
        self.note("reading", reading_fields(self.count, Probes(beam, stage), 0, reading))
        self.count += 1

    def _replayed(self, probes: Probes) -> list[Reading]:
        records: list[Record] = []
        for weights, record in zip(probes.beams.weights, self._replay, strict=False):
            lacks_field = probes.wants_fields and record.reading.field is None
            if lacks_field or not np.allclose(weights, record.beam.weights[0], atol=1e-5):
                if self.keeps_all:
                    raise Inherited
                self._replay = iter(())
                self.note("rewind", {"n": record.number})
                self.warnings.append(
                    f"From measurement {record.number} on, the strategy asked for other beams than the "
                    "journal holds, as another version or machine may. Those were measured afresh."
                )
                break
            records.append(record)
        return [record.reading for record in records]

    def inherited(self, records: list[Record]) -> tuple[Probes, Reals]:
        powers, aims = (
            np.array([record.reading.power for record in records]),
            [record.aim for record in records],
        )
        self.count, self._replay = len(records), iter(())
        points = None if None in aims else np.array([aim.point for aim in aims if aim])
        return (Probes(Beams.join([record.beam for record in records]), "resumed", points), powers)
