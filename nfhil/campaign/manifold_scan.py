"""Measuring every element's response at each place."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import StartAgain, decibels
from nfhil.bench.array_model import measured
from nfhil.bench.manifold_file import write_manifold
from nfhil.campaign.station import Station
from nfhil.campaign.tour import Campaign
from nfhil.errors import InputError, SignalError
from nfhil.inference.outcome import Outcome
from nfhil.model.geometry import Position
from nfhil.store.journal import Event
from nfhil.store.records import from_pairs, pairs
from nfhil.store.tables import ScanResult, rows_of
from nfhil.strategies.calibration import measure_channel, unmirrored
from nfhil.strategies.protocol import Search, Task
from nfhil.strategies.stages.direct_path import direct_path_details

_TRIES = 2


class ManifoldScan(Campaign):
    @property
    def readings_per_place(self) -> float:
        is_coherent = (
            self.bench.meter_profile is not None and self.bench.meter_profile.reply.unit == "complex"
        )
        return self.job.plan.budget or (1.3 if is_coherent else 8) * self.bench.array.elements

    def step(self, station: Station, place: Position, which: int, reference: Event) -> dict[str, Any]:
        plan, cause = self.job.plan, ""
        for attempt in range(_TRIES):
            try:
                outcome, _ = station.search(
                    partial(_response, place=place), [plan.seed, attempt], plan.budget
                )
            except StartAgain:
                raise
            except SignalError as error:
                cause = error.cause
                continue
            row = {
                "angle_deg": place.angle_deg,
                "range_m": place.range_m,
                "power_db": decibels(outcome.power or 0),
            }
            pose = station.positioner.pose or place
            found = {
                "at": [pose.angle_deg, 0.0, pose.range_m],
                "response": pairs(outcome.details["response"]),
            }
            return {"rows": [row | {"explained": outcome.details["explained"]}], **found}
        return {
            "rows": [],
            "warnings": [f"{place.angle_deg:g} degrees and {place.range_m:g} m was left out. {cause}"],
        }

    def result(self, steps: list[Event], **common: Any) -> ScanResult:
        path = Path(self.spec.manifold or "")
        whole = sorted((step for step in steps if step["rows"]), key=lambda step: step["number"])
        if not whole:
            raise SignalError("No place gave a fit that passed its check.", "Raise the signal, or --budget.")
        responses = np.array([from_pairs(step["response"]) for step in whole])
        write_manifold(path, np.array([step["at"] for step in whole]), responses)
        try:
            measured(self.bench.array.geometry, path)
        except InputError as error:
            common["warnings"].append(f"array.manifold will not take the file as it is. {error}")
        return ScanResult(points=rows_of(steps), beams=[], manifold=str(path), **common)


def _response(task: Task, place: Position) -> Search:
    found = yield from measure_channel(task)
    response, _ = unmirrored(found, task.array.geometry.response(place.point), has_phase=task.is_coherent)
    details = {"response": response, "explained": found.check["explained"]}
    return Outcome(
        found.beam,
        None,
        found.power,
        details=details | direct_path_details(found.direct, found.channel @ found.beam.weights[0]),
    )
