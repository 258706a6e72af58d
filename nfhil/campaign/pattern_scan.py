"""Holding beams, and measuring their patterns."""

from functools import cached_property
from typing import Any

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.campaign.lobes import describe_beams
from nfhil.campaign.station import Station
from nfhil.campaign.tour import Campaign
from nfhil.codebook.beams import Beams
from nfhil.model.geometry import Position
from nfhil.model.types import Reals
from nfhil.store.journal import Event
from nfhil.store.records import beam_from
from nfhil.store.tables import ScanResult, rows_of

_FEWEST_READINGS = 4  # at each place, since a reading costs little beside a move


class PatternScan(Campaign):
    @cached_property
    def _beams(self) -> Beams:
        return Beams.join([beam_from(beam.model_dump(), self.bench.array) for beam in self.spec.beams])

    @property
    def readings_per_place(self) -> int:
        return len(self._beams) * -(-_FEWEST_READINGS // len(self._beams))

    @cached_property
    def home(self) -> Position:
        if len(self._beams) > 1:
            return super().home
        gains = self.bench.array.gain(self._beams.weights, np.array([place.point for place in self.places]))
        return self.places[int(gains.argmax())]

    def step(self, station: Station, place: Position, which: int, reference: Event) -> dict[str, Any]:
        """Gains are against a beam that is focused on `home`, with the spreading of free space taken out."""
        count = len(self._beams)
        powers = station.powers(self._beams[np.arange(self.readings_per_place) % count], "scan")
        offset_db = decibels(reference["focused_power"] * (self.home.range_m / place.range_m) ** 2)
        designed = self._designed(self._beams, place) / self._designed(
            self.bench.array.focus(self.home.point), self.home
        )
        rows = [
            {
                "beam": beam,
                "angle_deg": place.angle_deg,
                "range_m": place.range_m,
                "power_db": decibels(power),
            }
            | {"gain_db": decibels(power) - offset_db, "designed_db": decibels(max(designed[beam], 1e-10))}
            for beam, power in enumerate(powers.reshape(-1, count).mean(axis=0).tolist())
        ]
        return {"rows": rows}

    def _designed(self, beams: Beams, place: Position) -> Reals:
        array = self.bench.array
        strength = np.mean(abs(array.geometry.field(place.point)) ** 2)
        return strength * array.gain(beams.weights, place.point[None])[0].astype(float)

    def result(self, steps: list[Event], **common: Any) -> ScanResult:
        points = rows_of(steps)
        return ScanResult(points=points, beams=describe_beams(points, self.spec.beams), **common)
