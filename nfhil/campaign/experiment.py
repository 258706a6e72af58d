"""Training with each strategy at each place."""

import itertools
from collections.abc import Sequence
from typing import Any

from nfhil.acquire.rig import decibels
from nfhil.campaign.station import Station
from nfhil.campaign.tour import Campaign
from nfhil.engine.running import Job
from nfhil.inference.checks import judge
from nfhil.model.geometry import Position
from nfhil.store.journal import Event
from nfhil.store.tables import ExperimentResult, rows_of
from nfhil.strategies.protocol import Strategy
from nfhil.strategies.runner import rehearse


class Experiment(Campaign):
    def __init__(self, job: Job, strategies: Sequence[Strategy]) -> None:
        super().__init__(job)
        self._strategies = dict(zip(self.spec.strategies, strategies, strict=True))
        self._trainings = list(
            itertools.product(self._strategies, self.spec.budgets, range(self.spec.repeats))
        )
        self.steps_per_place = len(self._trainings)
        # This also refuses, before anything moves, a strategy that does not suit the array or a budget.
        self._readings = sum(
            sum(rehearse(strategy, self.bench.task(0, budget))) + 8
            for strategy, budget in itertools.product(strategies, self.spec.budgets)
        )

    @property
    def readings_per_place(self) -> int:
        return self._readings * self.spec.repeats

    def step(self, station: Station, place: Position, which: int, reference: Event) -> dict[str, Any]:
        """Beside its own beam, each training reads one that is focused on the known place."""
        name, budget, repeat = self._trainings[which]
        seed = [self.job.plan.seed, self.places.index(place), repeat]
        outcome, task = station.search(self._strategies[name], seed, budget)
        level = station.level(outcome.beam, "final beam")
        focused = station.level(self.bench.array.focus(place.point), "focused beam")
        verdict = judge(task, outcome, task.evidence.readings())
        found, pose = verdict.estimate, station.positioner.pose or place
        noise_power = level.spread**2 + focused.spread**2
        row = {
            "strategy": name,
            "budget": budget,
            "repeat": repeat,
            "angle_deg": place.angle_deg,
            "range_m": place.range_m,
            "measurements": task.evidence.count,
            "power_db": decibels(level.power),
            "focused_db": decibels(focused.power),
            "noise_db": decibels(max(noise_power, 1e-10 * focused.power)),
            "angle_error_deg": found.angle_deg - pose.angle_deg if found else None,
            "range_error_m": found.range_m - pose.range_m if found and found.range_m else None,
            "warning": " ".join(map(str, [*outcome.warnings, *verdict.warnings])),
        }
        return {"rows": [row]}

    def result(self, steps: list[Event], **common: Any) -> ExperimentResult:
        results = rows_of(steps)
        if doubted := [row for row in results if row["warning"]]:
            common["warnings"].append(
                f"{len(doubted)} of {len(results)} trainings have a warning in their row. The first: "
                f"{doubted[0]['warning']}"
            )
        return ExperimentResult(results=results, **common)
