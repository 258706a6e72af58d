"""Measuring every element's response at each place."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import SetUpChanged, decibels
from nfhil.bench.array_model import measured, region_of
from nfhil.bench.manifold_file import write_manifold
from nfhil.campaign.scan_loop import ScanLoop
from nfhil.errors import InputError, SignalError
from nfhil.inference.outcome import Outcome
from nfhil.model.geometry import Position
from nfhil.store.records import from_pairs, pairs
from nfhil.store.tables import ScanResult, rows_of
from nfhil.strategies.calibration import measure_channel, unmirrored
from nfhil.strategies.protocol import Search, Task
from nfhil.strategies.stages.direct_path import direct_path_details
from nfhil.strategies.stages.measured_channel import SpotReader
from nfhil.warning import RunWarning

_TRIES = 2


class ManifoldScan(ScanLoop[ScanResult]):
    @property
    def readings_per_place(self) -> float:
        is_coherent = (
            self.bench.meter_profile is not None and self.bench.meter_profile.reply.unit == "complex"
        )
        return self.plan.budget or (1.3 if is_coherent else 8) * self.bench.array.elements

    def announce_start(self) -> None:
        if any(self.bench.region.elevation_deg) and len(self.campaign.elevation_deg) == 1:
            self.announce(
                "With no --elevation-deg list, the file will serve only region.elevation_deg = [0, 0]."
            )
        super().announce_start()

    def step(self, place: Position, which: int) -> dict[str, Any]:
        plan, cause = self.plan, ""
        for attempt in range(_TRIES):
            try:
                outcome, _ = self.search(partial(_response, place=place), [plan.seed, attempt], plan.budget)
            except SetUpChanged:
                raise
            except SignalError as error:
                cause = error.cause
                continue
            row = {
                "angle_deg": place.angle_deg,
                "range_m": place.range_m,
                "power_db": decibels(outcome.power or 0),
            }
            pose = self.ledger.pose or place
            found = {
                "warnings": [warning.to_json() for warning in outcome.warnings],
                "at": [pose.angle_deg, pose.elevation_deg, pose.range_m],
                "response": pairs(outcome.details["response"]),
            }
            return {"rows": [row | {"explained": outcome.details["explained"]}], **found}
        return {"rows": [], "warnings": [RunWarning("place-left-out", **vars(place), cause=cause).to_json()]}

    def result(self) -> ScanResult:
        steps, warnings = self.steps, []
        path = Path(self.campaign.manifold or "")
        whole = sorted((step for step in steps if step["rows"]), key=lambda step: step["number"])
        if not whole:
            raise SignalError("No place gave a fit that passed its check.", "Raise the signal, or --budget.")
        responses = np.array([from_pairs(step["response"]) for step in whole])
        write_manifold(path, np.array([step["at"] for step in whole]), responses)
        try:
            region_of(self.bench.settings.region, measured(self.bench.array.geometry, path))
        except InputError as error:
            warnings = [RunWarning("manifold-unusable", cause=str(error))]
        return ScanResult(
            points=rows_of(steps), beams=[], manifold=str(path), **self.common_fields(*warnings)
        )


def _response(task: Task, place: Position) -> Search:
    found = yield from measure_channel(SpotReader(task, place, task.budget, None))
    response, warnings = unmirrored(found.channel, task.array.geometry.response(place.point), task)
    details = {"response": response, "explained": found.check["explained"]}
    return Outcome(
        found.beam,
        None,
        found.power,
        tuple(warnings),
        details=details | direct_path_details(found.direct, found.channel @ found.beam.weights[0]),
    )
