"""A measurement as the journal holds it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import Reading
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes
from nfhil.store.journal import MALFORMED, Event, damaged, read_events


@dataclass(frozen=True, eq=False)
class Record:
    number: int
    stage: str
    beam: Beams
    reading: Reading
    aim: Estimate | None

    def to_json(self) -> dict[str, Any]:
        reading = self.reading
        fields: dict[str, Any] = {"n": self.number, "stage": self.stage, "power": reading.power}
        fields |= {"retakes": reading.retakes, "clipped": reading.clipped}
        fields |= beam_fields(self.beam, 0)
        if reading.taken_s is not None:
            fields["taken"] = round(reading.taken_s, 6)
        if reading.field is not None:
            fields["field"] = [reading.field.real, reading.field.imag]
        for name, place in (("pose", reading.pose), ("aim", self.aim)):
            if place is not None:
                fields[name] = [place.angle_deg, place.elevation_deg, place.range_m]
        return fields

    @classmethod
    def from_json(cls, event: Event, array: FrontEnd) -> "Record":
        """Raises one of `MALFORMED` for a damaged event."""
        pose = aim = None
        if "pose" in event:
            angle, elevation, distance = map(float, event["pose"])
            pose = Position(angle, distance, elevation)
        if "aim" in event:
            angle, elevation, distance = event["aim"]
            aim = Estimate(float(angle), distance and float(distance), float(elevation))
        power = float(event["power"])
        taken_s = float(
            event["taken" if "taken" in event else "time"]
        )  # version 1 has only the time of writing
        if not (0 <= power < math.inf and math.isfinite(taken_s)):
            raise ValueError("No reading has such numbers.")
        field = complex(*event["field"]) if "field" in event else None
        reading = Reading(power, int(event["retakes"]), bool(event["clipped"]), taken_s, field, pose)
        return cls(int(event["n"]), str(event["stage"]), beam_from(event, array), reading, aim)


def pairs(values: Complexes) -> list[list[float]]:
    return np.column_stack([values.real, values.imag]).tolist()


def from_pairs(values: Any) -> Complexes:
    return np.array(values, float).reshape(-1, 2).view(complex).ravel()


def beam_fields(beams: Beams, row: int) -> dict[str, Any]:
    fields = {"codes": beams.codes[row].tolist(), "digital": pairs(beams.digital[row])}
    return fields if beams.gains is None else fields | {"gains": beams.gains[row].tolist()}


def beam_from(fields: Event, array: FrontEnd) -> Beams:
    codes, digital = np.array(fields["codes"]), from_pairs(fields["digital"])
    if (
        codes.dtype.kind != "i"
        or not 0 <= codes.min() <= codes.max() < 1 << 16
        or not np.isfinite(digital).all()
    ):
        raise ValueError("These are no shifter states and digital weights.")
    gains = None if fields.get("gains") is None else np.array(fields["gains"], np.uint16).reshape(1, -1)
    codes = codes.astype(np.uint16).reshape(1, -1, array.codes_per_chain)
    beam = array.assemble(codes, digital[None], gains, normalise=False)
    if "weights" in fields:  # a log's, which the bench need not be able to form
        return replace(beam, weights=from_pairs(fields["weights"]).reshape(beam.weights.shape))
    return beam


def read_records(path: Path, array: FrontEnd, size: int | None = None) -> Iterator[Record]:
    """The readings that the run's result rests on, in order, one at a time.

    Those that a `rewind` superseded stay in the journal, and are left out. `size` is as for `read_events`.
    """
    restarts = [
        (place, event.get("n"))
        for place, event in enumerate(read_events(path, size))
        if event["event"] == "rewind"
    ]
    count = 0
    for place, event in enumerate(read_events(path, size)):
        if event["event"] != "reading":
            continue
        try:
            if any(place < at and event["n"] >= number for at, number in restarts):
                continue
            record = Record.from_json(event, array)
            if record.number != count:
                raise ValueError
        except MALFORMED:
            raise damaged(path, f"reading {count}") from None
        count += 1
        yield record
