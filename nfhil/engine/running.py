"""The frame of every run: its devices, its folder and journal, and the way out."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from nfhil.acquire.rig import Rig
from nfhil.bench.load import Bench
from nfhil.devices.boards.faults import WrongPhases
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, parking_on_error, undisturbed
from nfhil.engine.opening import open_rig, reachable
from nfhil.engine.recorder import Recorder
from nfhil.errors import NfhilError, SignalError
from nfhil.files.atomic import write_json
from nfhil.store import folder as folders
from nfhil.store.journal import Journal
from nfhil.store.plan import Plan, current_versions


class _Storable(Protocol):
    def to_json(self) -> dict[str, Any]: ...


CONDEMNING = (SignalError, WrongPhases)  # these say that earlier readings were bad, not just the next

Found = TypeVar("Found")
Finished = TypeVar("Finished", bound=_Storable)


@dataclass(frozen=True, kw_only=True)
class Job:
    bench: Bench
    plan: Plan
    folder: Path | None = None  # with `keeps_run`, None picks one under runs/
    keeps_run: bool = True
    resumes: bool = False


class Running:
    def __init__(self, job: Job, equipment: Equipment, recorder: Recorder) -> None:
        if job.folder is not None and not job.resumes:
            folders.require_unused(job.folder)
        self._job, self._equipment, self._recorder = job, equipment, recorder
        self.folder = job.folder and job.folder.absolute()
        self.reached = job.bench  # in simulation, it comes to name the virtual devices
        self.is_judging = False  # a refusal from then on condemns the readings, not just a device

    def run(self, measure: Callable[[Rig], Found], finish: Callable[[Found], Finished]) -> Finished:
        """`finish` is called once the devices are closed."""
        job, recorder = self._job, self._recorder
        # The folder outlasts the devices, so that it records how they were left.
        with interruptible(), ExitStack() as folder:
            with ExitStack() as devices:
                with recorder.timed("set-up"):
                    recorder.announce("opening")
                    self.reached = devices.enter_context(reachable(job.bench, self._equipment))
                    rig = devices.enter_context(open_rig(self.reached, self._equipment, recorder.note))
                    if job.keeps_run:
                        self._open_folder(folder)
                folder.enter_context(self._noting_the_end(rig))
                with parking_on_error(rig.park):
                    found = measure(rig)
                folder.enter_context(undisturbed())
            result = finish(found)
            if self.folder is not None:
                recorder.note("end", {"status": "done"})
                recorder.sync()
                write_json(self.folder / folders.RESULT, result.to_json())
        return result

    def _open_folder(self, opened: ExitStack) -> None:
        job = self._job
        self.folder = self.folder or folders.fresh_folder(job.plan.strategy)
        opened.enter_context(folders.locked(self.folder))
        if not job.resumes:
            folders.lay_out(self.folder, job.bench, job.plan)
        journal = opened.enter_context(closing(Journal(self.folder / folders.JOURNAL)))
        journal.write("resume" if job.resumes else "start", {"versions": current_versions()})
        self._recorder.attach(journal)

    @contextmanager
    def _noting_the_end(self, rig: Rig) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            status = "interrupted" if isinstance(error, KeyboardInterrupt | SystemExit) else "failed"
            cause = str(error) if isinstance(error, NfhilError) else repr(error)
            fields = {
                "warnings": rig.warnings,
                "readings_void": self.is_judging and isinstance(error, CONDEMNING),
            }
            with undisturbed(), suppress(NfhilError):
                self._recorder.note("end", {"status": status, "cause": cause, **fields})
                self._recorder.sync()
            if self.folder is not None:
                error.add_note(f"The readings so far are kept in {self.folder}")
                command = folders.resume_command(self.folder, self._job.bench, self._job.plan)
                if command and self._equipment.measure is None:
                    error.add_note(f"To go on: {command}")
            raise
