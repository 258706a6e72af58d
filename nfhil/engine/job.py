"""The frame of every job: its devices, its folder, the one loop that measures, and the way out."""

import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from nfhil.acquire.rig import SetUpChanged, SignalLost
from nfhil.bench.load import Bench
from nfhil.devices.boards.faults import WrongPhases
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, made_safe_on_error, undisturbed
from nfhil.engine.ledger import Ledger
from nfhil.engine.opening import open_positioner, open_rig, reachable
from nfhil.errors import NfhilError, SignalError
from nfhil.files.atomic import write_json
from nfhil.model.geometry import Position
from nfhil.store import folder as folders
from nfhil.store.plan import Plan, current_versions
from nfhil.store.result import Result
from nfhil.store.tables import TableResult
from nfhil.warning import RunWarning, warning_fields

Finished = TypeVar("Finished", bound=Result | TableResult)
_FRESH_STARTS = 3  # in a row, with no reading verified between them


class Progress(NamedTuple):
    stage: str
    measurements: int
    planned: int | None
    best_power: float | None


Observer = Callable[[Progress], None]


@dataclass(frozen=True, kw_only=True)
class JobSpec:
    bench: Bench
    plan: Plan
    folder: Path | None = None  # with `keeps_run`, None picks one under runs/
    keeps_run: bool = True
    resumes: bool = False


class Job(ABC, Generic[Finished]):
    """Jobs differ only in what they measure, and in what they make of it."""

    can_start_again: ClassVar[bool] = True
    uses_positioner = False
    places: Sequence[Position] = ()  # that it visits
    start_place: Position | None = None  # where the receiver must be for the set-up, if that is known

    def __init__(self, spec: JobSpec, ledger: Ledger) -> None:
        if spec.folder is not None and not spec.resumes:
            folders.require_unused(spec.folder)
        self.spec, self.bench, self.plan, self.ledger = spec, spec.bench, spec.plan, ledger
        self.folder = spec.folder and spec.folder.absolute()
        self.seconds: dict[str, float] = defaultdict(float)

    @abstractmethod
    def measure(self) -> None:
        """Replay what the ledger counts, measure the rest, and verify it. After a rejection it runs again."""

    @abstractmethod
    def result(self) -> Finished:
        """Called once the devices are closed."""

    def run(self, equipment: Equipment, observer: Observer | None) -> Finished:
        self.equipment, self._observer, ledger = equipment, observer, self.ledger
        ledger.tell, ledger.tiles = self.announce, self.bench.tile_parts
        # The folder outlasts the devices, so that it records how they were left.
        with interruptible(), ExitStack() as folder:
            with ExitStack() as devices:
                with self.timed("set-up"):
                    self.announce_start()
                    reached = devices.enter_context(reachable(self.bench, equipment))
                    ledger.rig = devices.enter_context(open_rig(reached, equipment, ledger.note))
                    if self.uses_positioner:
                        ledger.positioner = devices.enter_context(
                            open_positioner(reached, equipment, ledger.note)
                        )
                        ledger.positioner.require_elevations(self.places)
                    if self.spec.keeps_run:
                        self._open_folder(folder)
                folder.enter_context(self._noting_the_end())
                with made_safe_on_error(ledger.rig.park, ledger.positioner):
                    self._measure_until_verified()
                folder.enter_context(undisturbed())
            result = self.result()
            if self.folder is not None:
                ledger.note("end", {"status": "done"})
                ledger.journal.sync()
                write_json(self.folder / folders.RESULT, result.to_json())
        return result

    def _measure_until_verified(self) -> None:
        ledger, fresh_starts = self.ledger, 0
        while True:
            verified = ledger.verified_count
            try:
                with self.timed("set-up"):
                    self.announce("finding the signal")
                    ledger.move_to(self.place_to_go_on_from())
                    ledger.prepare()
                return self.measure()
            except SetUpChanged as reason:
                fresh_starts = 1 if ledger.verified_count > verified else fresh_starts + 1
                if fresh_starts > _FRESH_STARTS or not self.can_start_again:
                    raise
                ledger.reject(reason.cause)

    def place_to_go_on_from(self) -> Position | None:
        return self.start_place

    def _open_folder(self, opened: ExitStack) -> None:
        spec, journal = self.spec, self.ledger.journal
        self.folder = self.folder or folders.fresh_folder(self.plan.strategy)
        opened.enter_context(folders.locked(self.folder))
        if not spec.resumes:
            folders.lay_out(self.folder, self.bench, self.plan)
        opening = "resume" if spec.resumes else "start"
        journal.open(self.folder / folders.JOURNAL, opening, {"versions": current_versions()})
        opened.callback(journal.close)
        if spec.resumes:
            self.ledger.restore()

    @contextmanager
    def _noting_the_end(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            ledger = self.ledger
            status = "interrupted" if isinstance(error, KeyboardInterrupt | SystemExit) else "failed"
            fields = {"status": status, "cause": str(error) if isinstance(error, NfhilError) else repr(error)}
            ending: dict[str, Any] = fields | warning_fields(ledger.warnings)
            if ledger.has_worked and self.can_start_again and _refutes_readings(error):
                ending |= {"readings_void": True, "n": ledger.verified_count}
            with undisturbed(), suppress(NfhilError):
                ledger.note("end", ending)
                ledger.journal.sync()
            if self.folder is not None:
                error.add_note(f"The readings so far are kept in {self.folder}")
                if command := folders.resume_command(self.folder, self.bench, self.plan):
                    error.add_note(f"To go on: {command}")
            raise

    def warning_fields(self, *own: RunWarning) -> dict[str, Any]:
        """For the result: the ledger's warnings, the job's own, and any about the bench."""
        of_bench = [] if self.equipment.simulation else self.bench.real_use_warnings()
        return warning_fields([*self.ledger.warnings, *own, *of_bench])

    @contextmanager
    def timed(self, activity: str) -> Iterator[None]:
        """Time that an inner block counts is not counted again."""
        start_s = time.perf_counter() - sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[activity] += time.perf_counter() - sum(self.seconds.values()) - start_s

    def announce_start(self) -> None:
        self.announce("opening")

    def announce(self, stage: str) -> None:
        if self._observer is not None:
            self._observer(Progress(stage, *self.progress()))

    @abstractmethod
    def progress(self) -> tuple[int, int | None, float | None]:
        """How much is done, how much is planned, and a power to show."""


def _refutes_readings(error: BaseException) -> bool:
    """Whether it says that the unverified readings were bad, and not just the next."""
    return isinstance(error, SignalError | WrongPhases) and not isinstance(error, SignalLost)
