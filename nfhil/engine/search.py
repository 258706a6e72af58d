"""One search, and the checks on its outcome. A training is one, and so is a calibration."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nfhil.acquire.rig import Level, Reading
from nfhil.codebook.beams import Beams
from nfhil.codebook.rewiring import formed_weights
from nfhil.codebook.stored import StoredBeams
from nfhil.engine.job import Job, JobSpec
from nfhil.engine.ledger import Ledger, values_of
from nfhil.inference.checks import Verdict, judge
from nfhil.inference.evidence import Readings
from nfhil.inference.outcome import Outcome
from nfhil.inference.path_fit import is_outside
from nfhil.inference.wiring_rivals import better_wirings, leaves_doubt
from nfhil.model.types import Complexes, Reals
from nfhil.store.records import Record
from nfhil.store.result import Measured, Result, readings_worth_keeping
from nfhil.strategies.protocol import Probes, Strategy, Task
from nfhil.strategies.registry import is_shipped
from nfhil.strategies.runner import drive, one_thread
from nfhil.warning import RunWarning

_CLEARLY_STRONGER_DB = 1.5


class _OtherBeams(Exception):
    """The strategy asks for other beams than the journal holds, as another version or machine may."""


class Search(Job[Result]):
    """Runs a strategy, and leaves its beam on the board."""

    def __init__(self, spec: JobSpec, strategy: Strategy, *, may_use_cache: bool) -> None:
        super().__init__(spec, Ledger(spec.bench.array, may_use_cache=may_use_cache))
        self._strategy, self._task = strategy, self._new_task(is_coherent=False)
        self._replay: Iterator[Record] = iter(())
        self._planned: int | None = None
        self._best_power: float | None = None
        kept = 0 if spec.keeps_run else readings_worth_keeping(spec.bench.array.elements)
        self._unjournalled: deque[tuple[Complexes, float]] = deque(maxlen=kept)

    def measure(self) -> None:
        with self.timed("choosing beams"):
            outcome = self._search()
        assert self._task.evidence.weakest is not None
        with self.timed("final check"):
            self._planned = None
            self.announce("final check")
            weak_beams = [self._task.evidence.weakest[1], self.bench.array.null_beam(outcome.beam)]
            level = self.ledger.verify(outcome.beam, weak_beams, outcome.power)
            outcome = self._judged(outcome, level)
        self._outcome = replace(outcome, power=level.power) if level else outcome

    def _judged(self, outcome: Outcome, level: Level | None) -> Outcome:
        return outcome

    def _search(self) -> Outcome:
        ledger, self._best_power = self.ledger, None
        self._unjournalled.clear()
        is_coherent = ledger.rig.is_coherent and all(
            each.reading.field is not None for each in ledger.records()
        )
        self._task, self._replay = self._new_task(is_coherent), ledger.records()
        try:
            return drive(self._strategy, self._task, self._read)[0]
        except _OtherBeams:
            self._task, self._replay, records = self._new_task(is_coherent), iter(()), list(ledger.records())
        poses = [record.reading.pose for record in records if record.reading.pose] or None
        beams = Beams.join([record.beam for record in records])
        given = Probes(beams, "resumed", wants_fields=is_coherent, places=poses)
        values = values_of([record.reading for record in records], given)
        return drive(self._strategy, self._task, self._read, (given, values))[0]

    def _new_task(self, is_coherent: bool) -> Task:
        task = self.bench.task(self.plan.seed, self.plan.budget, self.plan.noise_power)
        return replace(task, is_coherent=is_coherent)

    def _read(self, probes: Probes) -> np.ndarray:
        with self.timed("measuring"):
            self._planned, values = probes.planned, values_of(self._replayed(probes), probes)
            if len(values) == len(probes.beams):
                return values
            return np.append(values, self.ledger.read(probes.only(slice(len(values), None)), self._show))

    def _replayed(self, probes: Probes) -> list[Reading]:
        """nfhil's strategies can start from any readings. A user's sees only the answers to its probes."""
        readings = []
        for weights, record in zip(probes.beams.weights, self._replay, strict=False):
            if not np.allclose(weights, record.beam.weights[0], atol=1e-5):
                if self.plan.kind == "calibration" or is_shipped(self.plan.strategy):
                    raise _OtherBeams
                self._replay = iter(())
                self.ledger.rewind(record.number)
                self.ledger.warn(RunWarning("other-beams", number=record.number))
                break
            readings.append(record.reading)
            self._best_power = max(record.reading.power, self._best_power or 0)
        return readings

    def _show(self, record: Record) -> None:
        self._best_power = max(record.reading.power, self._best_power or 0)
        self._unjournalled.append((record.beam.weights[0], record.reading.power))
        self.announce(record.stage)

    def progress(self) -> tuple[int, int | None, float | None]:
        return self.ledger.count, self._planned, self._best_power

    def result(self) -> Result:
        outcome, truth = self._outcome, self.equipment.simulation
        beam, power, details = outcome.beam, outcome.power, outcome.details
        if power is None and outcome.expected_power is not None:
            power, details = outcome.expected_power, details | {"power_is_estimated": True}
        readings = [np.array(column) for column in zip(*self._unjournalled, strict=True)]
        to_stated = self.bench.to_stated if self.plan.source == "function" else None
        return Result(
            strategy=self.plan.strategy,
            measurements=self._task.evidence.count,
            setup_readings=self.ledger.rig.setup_readings,
            power=power,
            estimate=outcome.estimate,
            weights=formed_weights(beam, to_stated)[0].astype(complex),
            codes=self.bench.array.plain_codes(beam.codes)[0],
            digital=beam.digital[0].copy(),
            gain_codes=beam.gain_codes,
            beam=beam.codes.item() if isinstance(self.bench.array, StoredBeams) else None,
            run_dir=self.folder,
            truth=truth.position if truth else None,
            loss_db=truth.loss_db(beam) if truth else None,
            seconds=dict(self.seconds),
            details=details,
            **self.warning_fields(*outcome.warnings),
            _measured=Measured(self.bench, *readings) if readings else None,
        )


class Training(Search):
    def __init__(self, spec: JobSpec, strategy: Strategy) -> None:
        super().__init__(spec, strategy, may_use_cache=True)

    def _judged(self, outcome: Outcome, level: Level | None) -> Outcome:
        with one_thread():
            readings = self._task.evidence.readings()
            verdict = judge(self._task, outcome, readings, level.spread if level else None)
            # Beside a direct path, a beam's power says little of its focus.
            can_read = level is not None and not self.bench.array.geometry.direct_paths
            doubt = self._miswiring(outcome.beam, verdict, readings, can_read=can_read)
        if doubt and doubt.code == "miswired":
            verdict = verdict._replace(warnings=[doubt], estimate=None, model_fits=False)
        elif doubt:
            verdict.warnings.append(doubt)
        return replace(
            outcome,
            estimate=verdict.estimate,
            warnings=(*outcome.warnings, *verdict.warnings),
            details=outcome.details | {"model_fits": verdict.model_fits},
        )

    def _miswiring(
        self, final: Beams, verdict: Verdict, readings: Readings, *, can_read: bool
    ) -> RunWarning | None:
        bench, estimate = self.bench, verdict.estimate
        if isinstance(bench.array, StoredBeams):
            return None
        is_sound = verdict.model_fits and not verdict.warnings
        if is_sound and not (estimate and self._is_doubtful(estimate.point, readings, can_read=can_read)):
            return None
        reads_higher = partial(self._reads_higher, final) if can_read else None
        wirings, is_clear = better_wirings(bench.assumed, bench.region, readings, reads_higher)
        if not is_clear:
            return RunWarning("wiring-doubtful") if wirings else None
        found = "; or else ".join(wiring.told_from(bench.wiring) for wiring in wirings[:3])
        return RunWarning("miswired", found=found, remedy=bench.remedy_for(wirings[0]))

    def _is_doubtful(self, point: Reals, readings: Readings, *, can_read: bool) -> bool:
        """With the opposite sign, a near receiver seems to be very far, at the mirrored angle."""
        array, region = self.bench.array, self.bench.region
        if is_outside(array, region, point) or point[2] < 1.01 * region.low[2] < region.high[2]:
            return True
        return can_read and leaves_doubt(self.bench.assumed, readings, point)

    def _reads_higher(self, final: Beams, rival: Beams, stated: Beams) -> bool:
        """Whether `rival` reads clearly higher than both others. It leaves `final` on the board."""
        level, *others = map(self.ledger.level, (rival, stated, final))
        self.ledger.leave(final)
        return level.change_db(max(other.power for other in others), _CLEARLY_STRONGER_DB) > 0
