"""A training or a calibration: one search, and the checks on its outcome."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from nfhil.acquire.rig import Remembers, Rig, StartAgain, Unconfirmed
from nfhil.bench.calibration_file import Calibration
from nfhil.bench.places import position_of
from nfhil.engine.equipment import Equipment
from nfhil.engine.recorder import Inherited, Observer, Recorder
from nfhil.engine.running import Job, Running
from nfhil.errors import SignalError
from nfhil.files.atomic import write_json
from nfhil.inference.checks import judge
from nfhil.inference.outcome import Outcome
from nfhil.model.geometry import Position
from nfhil.store import folder as folders
from nfhil.store.plan import now
from nfhil.store.records import began_in_version_1, presumption, read_records, readings_are_void, references
from nfhil.store.result import Result
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.runner import drive, one_thread

_LOST_BEAM_DB = -6.0
_FRESH_STARTS = 2


@dataclass(frozen=True, kw_only=True)
class SearchJob(Job):
    strategy: Strategy

    @property
    def spot(self) -> Position | None:
        return position_of(self.plan.at, self.bench.array.geometry) if self.plan.at else None


def execute(job: SearchJob, equipment: Equipment, observer: Observer | None = None) -> Result:
    return _Search(job, equipment, observer).execute()


class _Search:
    def __init__(self, job: SearchJob, equipment: Equipment, observer: Observer | None) -> None:
        self._job, self._bench, self._plan, self._truth = job, job.bench, job.plan, equipment.simulation
        self._task = job.bench.task(job.plan.seed, job.plan.budget, job.plan.noise_power)
        self._recorder = Recorder(observer)
        self._running = Running(job, equipment, self._recorder)
        self._has_changed = False

    def execute(self) -> Result:
        return self._running.run(self._measure, self._save)

    def _rejoin(self, rig: Rig, journal: Path) -> None:
        if readings_are_void(journal):
            self._recorder.start_again("The earlier readings failed their check, so all were taken afresh.")
            return
        presumed = presumption(journal)
        if presumed is not None and not (isinstance(rig, Remembers) and rig.bears_out(presumed)):
            self._recorder.start_again(
                "The earlier readings went by a signal or a delay that the bench no longer has, so all were "
                "taken afresh."
            )
            return
        self._recorder.replay(read_records(journal, self._bench.array))
        warnings = len(rig.warnings)
        rig.rejoin(references(journal, self._bench.array), whole_band=began_in_version_1(journal))
        self._has_changed = len(rig.warnings) > warnings

    def _measure(self, rig: Rig) -> Result:
        """Search, and check the outcome. If the rig finds that its readings do not compare, do so again."""
        is_resuming, fresh_starts = self._job.resumes, 0
        if isinstance(rig, Remembers) and not is_resuming and self._plan.at is None:
            with self._recorder.timed("set-up"):
                rig.presume()
        while True:
            try:
                return self._conclude(rig, self._search(rig, is_resuming))
            except Unconfirmed as reason:  # no fault of the bench, so no warning
                self._recorder.rewind(0, cause=reason.cause)
            except StartAgain as reason:
                self._running.is_judging, is_resuming, fresh_starts = True, False, fresh_starts + 1
                if fresh_starts > _FRESH_STARTS:
                    raise
                self._recorder.start_again(f"{reason.cause} The search was started afresh.")

    def _search(self, rig: Rig, is_resuming: bool) -> Outcome:
        recorder, plan = self._recorder, self._plan
        with recorder.timed("set-up"):
            recorder.announce("finding the signal")
            rig.prepare()
            if is_resuming and self._running.folder is not None:
                self._rejoin(rig, self._running.folder / folders.JOURNAL)
        self._task = replace(
            self._bench.task(plan.seed, plan.budget, plan.noise_power), is_coherent=rig.is_coherent
        )
        self._running.is_judging = True
        with recorder.timed("choosing beams"):
            recorder.keeps_all = ":" not in plan.strategy
            try:
                return drive(self._job.strategy, self._task, partial(recorder.read, rig))[0]
            except Inherited:
                assert self._running.folder is not None
                given = recorder.inherited(
                    list(read_records(self._running.folder / folders.JOURNAL, self._bench.array))
                )
            self._task = self._bench.task(plan.seed, plan.budget, plan.noise_power)
            return drive(self._job.strategy, self._task, partial(recorder.read, rig), given)[0]

    def _conclude(self, rig: Rig, outcome: Outcome) -> Result:
        recorder, evidence = self._recorder, self._task.evidence
        assert evidence.weakest is not None
        with recorder.timed("final check"):
            recorder.announce("final check")
            weak_beams = [evidence.weakest[1], self._bench.array.null_beam(outcome.beam)]
            level = rig.verify(outcome.beam, weak_beams, outcome.power)
            change_db = level.change_db(outcome.power) if level and outcome.power is not None else 0.0
            if change_db < _LOST_BEAM_DB and not self._has_changed:
                raise SignalError(
                    f"The best beam now reads {-change_db:.0f} dB less than it did in the search.",
                    "Something moved or interfered. Keep the set-up still, and start a new run.",
                )
            rig.leave(outcome.beam)
        warnings = [*recorder.warnings, *rig.warnings, *map(str, outcome.warnings)]
        if self._truth is None:
            warnings += self._bench.real_use_warnings()
        if change_db:
            warnings.append(f"The level drifted: the best beam now reads {change_db:+.1f} dB from before.")
        beam, truth, array = outcome.beam, self._truth, self._bench.array
        estimate, details = outcome.estimate, outcome.details
        if self._plan.at is None:
            with recorder.timed("final check"), one_thread():
                verdict = judge(self._task, outcome, evidence.readings(), level.spread if level else None)
            warnings += map(str, verdict.warnings)
            estimate = verdict.estimate
            details = details | {"model_fits": verdict.model_fits}
        power = level.power if level else outcome.power
        if power is None and outcome.expected_power is not None:
            power, details = outcome.expected_power, details | {"power_is_estimated": True}
        return Result(
            strategy=self._plan.strategy,
            measurements=evidence.count,
            setup_readings=rig.setup_readings,
            power=power,
            estimate=estimate,
            warnings=warnings,
            weights=beam.weights[0].astype(complex),
            codes=array.plain_codes(beam.codes)[0],
            digital=beam.digital[0].copy(),
            run_dir=self._running.folder,
            truth=truth.position if truth else None,
            loss_db=truth.loss_db(beam.weights[0]) if truth else None,
            seconds=dict(recorder.seconds),
            details=details,
        )

    def _save(self, result: Result) -> Result:
        result.warnings.extend(self._recorder.unclosed)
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
        return result
