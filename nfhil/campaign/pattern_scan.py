"""Holding beams, and measuring their patterns."""

from functools import cached_property
from typing import Any

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.campaign.lobes import describe_beams
from nfhil.campaign.scan_loop import ScanLoop, passes_over
from nfhil.codebook.beams import Beams
from nfhil.model.geometry import Position
from nfhil.store.records import beam_from
from nfhil.store.tables import ScanResult, rows_of


class PatternScan(ScanLoop[ScanResult]):
    @cached_property
    def _beams(self) -> Beams:
        return Beams.join([beam_from(beam.model_dump(), self.bench.array) for beam in self.campaign.beams])

    @property
    def readings_per_place(self) -> int:
        return len(self._beams) * passes_over(len(self._beams))

    def choose_home(self) -> Position:
        if len(self._beams) > 1:
            return super().choose_home()
        gains = self.bench.array.gain(self._beams.weights, np.array([place.point for place in self.places]))
        return self.places[int(gains.argmax())]

    def step(self, place: Position, which: int) -> dict[str, Any]:
        """Gains are against a beam that is focused on `home`, with the spreading of free space taken out."""
        powers = self.repeated_powers(self._beams, "scan").mean(axis=0).tolist()
        designed = self.designed_gains(self._beams, place)
        rows = [
            {
                "beam": beam,
                "angle_deg": place.angle_deg,
                "range_m": place.range_m,
                "power_db": decibels(power),
                "gain_db": decibels(power) - decibels(self.focused_power(place)),
                "designed_db": decibels(max(designed[beam], 1e-10)),
            }
            for beam, power in enumerate(powers)
        ]
        return {"rows": rows}

    def result(self) -> ScanResult:
        points = rows_of(self.steps)
        return ScanResult(
            points=points, beams=describe_beams(points, self.campaign.beams), **self.common_fields()
        )
