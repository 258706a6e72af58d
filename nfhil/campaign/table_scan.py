"""Measuring every stored beam's power at each place."""

from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.bench.beams_file import write_beam_table
from nfhil.campaign.scan_loop import ScanLoop, passes_over
from nfhil.codebook.beams import Beams
from nfhil.codebook.stored import StoredBeams
from nfhil.engine.job import JobSpec
from nfhil.errors import InputError
from nfhil.files.atomic import require_suffix
from nfhil.model.geometry import Position
from nfhil.store.tables import ScanResult, rows_of


class TableScan(ScanLoop[ScanResult]):
    def __init__(self, spec: JobSpec) -> None:
        assert isinstance(spec.bench.array, StoredBeams)
        self._array = spec.bench.array
        super().__init__(spec)
        self._path = Path(self.campaign.manifold or "")
        require_suffix(self._path, (".csv",))
        if self.plan.budget is not None:
            raise InputError("Every stored beam is read at each place.", "Leave --budget out.")
        if len({place.angle_deg for place in self.places}) < 2:
            raise InputError("A table of stored beams needs two angles or more.", "Widen --angle-deg.")

    @property
    def readings_per_place(self) -> int:
        return self._array.elements * passes_over(self._array.elements)

    def _witnesses(self, place: Position) -> Beams:
        """The list may be wrong, which is one reason to measure. So any beam may have to serve."""
        return Beams.join([super()._witnesses(place), self._array.covering(self._array.elements)])

    def step(self, place: Position, which: int) -> dict[str, Any]:
        powers = self.repeated_powers(self._array.rows(np.arange(self._array.elements)), "scan").mean(axis=0)
        best, pose = int(self._array.geometry.numbers[powers.argmax()]), self.ledger.pose or place
        row = {"angle_deg": place.angle_deg, "range_m": place.range_m, "power_db": decibels(powers.max())}
        return {
            "rows": [row | {"best_beam": best}],
            "at": [pose.angle_deg, pose.elevation_deg, pose.range_m],
            "levels_db": [round(decibels(power), 2) for power in powers],
        }

    def result(self) -> ScanResult:
        steps = sorted(self.steps, key=lambda step: step["number"])
        places, levels_db = (np.array([step[key] for step in steps]) for key in ("at", "levels_db"))
        write_beam_table(self._path, places, self._array.geometry.numbers, levels_db)
        return ScanResult(points=rows_of(steps), beams=[], manifold=str(self._path), **self.common_fields())
