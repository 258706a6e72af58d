"""The engine: owns the devices, the journal and the way out of a run."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from nfhil.acquire.rig import Rig, StartAgain
from nfhil.bench.calibration_file import Calibration
from nfhil.bench.load import Bench
from nfhil.bench.places import position_of
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, parking_on_error, undisturbed
from nfhil.engine.opening import open_rig
from nfhil.engine.recorder import Observer, Recorder
from nfhil.errors import NfhilError, SignalError
from nfhil.files.atomic import write_json
from nfhil.inference.doubts import judge
from nfhil.inference.outcome import Outcome
from nfhil.model.geometry import Position
from nfhil.store import folder as folders
from nfhil.store.folder import resume_command
from nfhil.store.journal import Journal
from nfhil.store.plan import Plan, current_versions, now
from nfhil.store.records import read_records, readings_are_void, references
from nfhil.store.result import Result
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.runner import drive, one_thread

_LOST_BEAM_DB = -6.0
_FRESH_STARTS = 2


@dataclass(frozen=True)
class Job:
    bench: Bench
    plan: Plan
    strategy: Strategy
    folder: Path | None = None  # with `keeps_run`, None picks one under runs/
    keeps_run: bool = True
    resumes: bool = False

    @property
    def spot(self) -> Position | None:
        return position_of(self.plan.at, self.bench.array.geometry) if self.plan.at else None


def execute(job: Job, equipment: Equipment, observer: Observer | None = None) -> Result:
    if job.folder is not None and not job.resumes:
        folders.require_unused(job.folder)
    return _Run(job, equipment, observer).execute()


class _Run:
    def __init__(self, job: Job, equipment: Equipment, observer: Observer | None) -> None:
        self._equipment, self._truth = equipment, equipment.simulation
        self._job, self._bench, self._plan = job, job.bench, job.plan
        self._task = job.bench.task(job.plan.seed, job.plan.budget, job.plan.noise_power)
        self._recorder = Recorder(observer)
        self._folder = job.folder and job.folder.absolute()
        self._is_judging = False  # a refusal from then on condemns the readings, not just a device
        self._has_changed = False

    def execute(self) -> Result:
        job, recorder = self._job, self._recorder
        # The folder outlasts the devices, so that it records how they were left.
        with interruptible(), ExitStack() as folder:
            with ExitStack() as devices:
                with recorder.timed("set-up"):
                    recorder.announce("opening")
                    rig = devices.enter_context(open_rig(job.bench, self._equipment, recorder.note))
                    if job.keeps_run:
                        self._open_folder(folder)
                folder.enter_context(self._noting_the_end(rig))
                with parking_on_error(rig.park):
                    result = self._measure(rig)
                folder.enter_context(undisturbed())
            result.warnings.extend(recorder.unclosed)
            self._save(result)
        return result

    def _open_folder(self, opened: ExitStack) -> None:
        self._folder = self._folder or folders.fresh_folder(self._plan.strategy)
        opened.enter_context(folders.locked(self._folder))
        if not self._job.resumes:
            folders.lay_out(self._folder, self._bench, self._plan)
        path = self._folder / folders.JOURNAL
        journal = opened.enter_context(closing(Journal(path)))
        journal.write("resume" if self._job.resumes else "start", {"versions": current_versions()})
        if self._job.resumes and readings_are_void(path):
            journal.write("rewind", {"n": 0})
            self._recorder.warnings.append(
                "The earlier readings failed their check, so all were taken afresh."
            )
        self._recorder.attach(
            journal, read_records(path, self._bench.array) if self._job.resumes else iter(())
        )

    @contextmanager
    def _noting_the_end(self, rig: Rig) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            status = "interrupted" if isinstance(error, KeyboardInterrupt | SystemExit) else "failed"
            cause = str(error) if isinstance(error, NfhilError) else repr(error)
            fields = {
                "warnings": rig.warnings,
                "readings_void": self._is_judging and isinstance(error, SignalError),
            }
            with undisturbed(), suppress(NfhilError):
                self._recorder.note("end", {"status": status, "cause": cause, **fields})
                self._recorder.sync()
            if self._folder is not None:
                error.add_note(f"The readings so far are kept in {self._folder}")
            if self._folder is not None and self._equipment.measure is None:
                error.add_note(f"To go on: {resume_command(self._folder, self._bench, self._plan)}")
            raise

    def _measure(self, rig: Rig) -> Result:
        """Search, and check the outcome. If the rig finds that its readings do not compare, do so again."""
        is_resuming, fresh_starts = self._job.resumes, 0
        while True:
            try:
                return self._conclude(rig, self._search(rig, is_resuming))
            except StartAgain as reason:
                self._is_judging, is_resuming, fresh_starts = True, False, fresh_starts + 1
                if fresh_starts > _FRESH_STARTS:
                    raise
                self._recorder.start_again(f"{reason.cause} The search was started afresh.")

    def _search(self, rig: Rig, is_resuming: bool) -> Outcome:
        recorder, plan = self._recorder, self._plan
        with recorder.timed("set-up"):
            recorder.announce("finding the signal")
            rig.prepare()
            if is_resuming and self._folder is not None:
                warnings = len(rig.warnings)
                rig.rejoin(references(self._folder / folders.JOURNAL, self._bench.array))
                self._has_changed = len(rig.warnings) > warnings
        self._task = replace(
            self._bench.task(plan.seed, plan.budget, plan.noise_power), is_coherent=rig.is_coherent
        )
        self._is_judging = True
        with recorder.timed("choosing beams"):
            return drive(self._job.strategy, self._task, partial(recorder.read, rig))[0]

    def _conclude(self, rig: Rig, outcome: Outcome) -> Result:
        recorder, evidence = self._recorder, self._task.evidence
        assert evidence.weakest is not None
        with recorder.timed("final check"):
            recorder.announce("final check")
            weak_beams = [evidence.weakest[1], self._bench.array.spoil(outcome.beam)]
            level = rig.verify(outcome.beam, weak_beams, outcome.power)
            change_db = level.change_db(outcome.power) if level and outcome.power is not None else 0.0
            if change_db < _LOST_BEAM_DB and not self._has_changed:
                raise SignalError(
                    f"The best beam now reads {-change_db:.0f} dB less than it did in the search.",
                    "Something moved or interfered. Keep the set-up still, and start a new run.",
                )
            rig.leave(outcome.beam)
        warnings = [*recorder.warnings, *rig.warnings, *outcome.warnings]
        if self._truth is None:
            warnings += self._bench.real_use_warnings()
        if change_db:
            warnings.append(f"The level drifted: the best beam now reads {change_db:+.1f} dB from before.")
        beam, truth, array = outcome.beam, self._truth, self._bench.array
        estimate, details = outcome.estimate, outcome.details
        if self._plan.at is None:
            with recorder.timed("final check"), one_thread():
                verdict = judge(self._task, outcome, evidence.readings(), level.spread if level else None)
            warnings += verdict.warnings
            estimate = verdict.estimate
            details = details | {"model_fits": verdict.model_fits}
        return Result(
            strategy=self._plan.strategy,
            measurements=evidence.count,
            setup_readings=rig.setup_readings,
            power=level.power if level else outcome.power,
            estimate=estimate,
            warnings=warnings,
            weights=beam.weights[0].astype(complex),
            codes=array.plain_codes(beam.codes)[0],
            digital=beam.digital[0].copy(),
            run_dir=self._folder,
            truth=truth.position if truth else None,
            loss_db=truth.loss_db(beam.weights[0]) if truth else None,
            seconds=dict(recorder.seconds),
            details=details,
        )

    def _save(self, result: Result) -> None:
        if self._plan.calibration_out is not None:
            calibration = Calibration(
                made=now(),
                simulated=self._truth is not None or self._bench.settings.simulation.served,
                board=self._recorder.identity,
                array=self._bench.identity,
                at=vars(self._job.spot),
                measurements=result.measurements,
                **result.details,
            )
            write_json(Path(self._plan.calibration_out), calibration.model_dump())
        if self._folder is not None:
            self._recorder.note("end", {"status": "done"})
            self._recorder.sync()
            write_json(self._folder / folders.RESULT, result.to_json())
