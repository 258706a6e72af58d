"""A training whose readings were all taken elsewhere. It opens no device, and keeps them as its journal."""

import time
from functools import partial
from typing import NoReturn

from nfhil.acquire.rig import Reading
from nfhil.codebook.beams import Beams
from nfhil.engine.equipment import Equipment
from nfhil.engine.job import JobSpec
from nfhil.engine.search import Training
from nfhil.inference.checks import Verdict
from nfhil.inference.evidence import Readings
from nfhil.inference.outcome import Outcome
from nfhil.store.log import Log
from nfhil.store.records import Record, pairs
from nfhil.strategies.from_log import from_log
from nfhil.strategies.protocol import Probes
from nfhil.strategies.runner import drive
from nfhil.warning import RunWarning


def _unread(_: object) -> NoReturn:
    raise AssertionError("A fit's budget is spent from the start.")


NO_DEVICES = Equipment(measure=_unread)


class Fitting(Training):
    def __init__(self, spec: JobSpec, log: Log) -> None:
        super().__init__(spec, partial(from_log, weights=log.beams.weights, powers=log.powers))
        self._log = log

    def _search(self) -> Outcome:
        log, now_s = self._log, time.time()
        for number, (beam, power) in enumerate(zip(log.beams, log.powers.tolist(), strict=True)):
            fields = Record(number, "log", beam, Reading(power, taken_s=now_s), None).to_json()
            self.ledger.note(
                "reading", fields | ({"weights": pairs(beam.weights[0])} if log.has_own_weights else {})
            )
        for warning in log.warnings:
            self.ledger.warn(warning)
        return drive(self._strategy, self._task, _unread, (Probes(log.beams, "log"), log.powers))[0]

    def _miswiring(
        self, final: Beams, verdict: Verdict, readings: Readings, *, can_read: bool
    ) -> RunWarning | None:
        """A log is in element order, so no key of the bench would mend it."""
        warning = super()._miswiring(final, verdict, readings, can_read=can_read)
        if warning is None or warning.code != "miswired":
            return warning
        remedy = "Put the log's elements in nfhil's order, row by row from the top left, and fit it again."
        return RunWarning(warning.code, **warning.values | {"remedy": remedy})
