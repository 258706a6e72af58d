"""Training with each strategy at each place."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.campaign.scan_loop import ScanLoop
from nfhil.engine.job import JobSpec
from nfhil.inference.checks import judge
from nfhil.model.geometry import Position
from nfhil.store.tables import ExperimentResult, rows_of
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.registry import distinct_names
from nfhil.strategies.runner import rehearse
from nfhil.warning import RunWarning


class Experiment(ScanLoop[ExperimentResult]):
    def __init__(self, spec: JobSpec, strategies: Sequence[Strategy]) -> None:
        super().__init__(spec)
        self._strategies = dict(zip(distinct_names(self.campaign.strategies), strategies, strict=True))
        self._trainings = list(
            itertools.product(self._strategies, self.campaign.budgets, range(self.campaign.repeats))
        )
        self.steps_per_place = len(self._trainings)
        # This also refuses, before anything moves, a strategy that does not suit the array or a budget.
        self._readings = sum(
            sum(rehearse(strategy, self.bench.task(0, budget))) + 8
            for strategy, budget in itertools.product(strategies, self.campaign.budgets)
        )

    @property
    def readings_per_place(self) -> int:
        return self._readings * self.campaign.repeats

    def step(self, place: Position, which: int) -> dict[str, Any]:
        """Beside its own beam, each training reads one that is focused on the known place."""
        name, budget, repeat = self._trainings[which]
        seed = [self.plan.seed, self.places.index(place), repeat]
        outcome, task = self.search(self._strategies[name], seed, budget)
        final = self.repeated_powers(outcome.beam, "final beam")
        focused = self.repeated_powers(self.bench.array.focus(place.point), "focused beam")
        verdict = judge(task, outcome, task.evidence.readings())
        found, pose, warnings = (
            verdict.estimate,
            self.ledger.pose or place,
            [*outcome.warnings, *verdict.warnings],
        )
        noise_power = float(np.sqrt(final).var(ddof=1) + np.sqrt(focused).var(ddof=1))
        row = {
            "strategy": name,
            "budget": budget,
            "repeat": repeat,
            "angle_deg": place.angle_deg,
            "range_m": place.range_m,
            "measurements": task.evidence.count,
            "power_db": decibels(float(final.mean())),
            "focused_db": decibels(float(focused.mean())),
            "noise_db": decibels(max(noise_power, 1e-10 * float(focused.mean()))),
            "angle_error_deg": found.angle_deg - pose.angle_deg if found else None,
            "range_error_m": found.range_m - pose.range_m if found and found.range_m else None,
            "warning": " ".join(map(str, warnings)),
            "warning_codes": " ".join(warning.code for warning in warnings),
        }
        if any(self.campaign.elevation_deg):
            row["elevation_error_deg"] = found.elevation_deg - pose.elevation_deg if found else None
        return {"rows": [row]}

    def result(self) -> ExperimentResult:
        results, warnings = rows_of(self.steps), []
        if warned := [row["warning"] for row in results if row["warning"]]:
            warnings = [
                RunWarning("trainings-warned", count=len(warned), total=len(results), first=warned[0])
            ]
        return ExperimentResult(results=results, **self.common_fields(*warnings))
