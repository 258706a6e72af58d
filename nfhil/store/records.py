"""A measurement as the journal holds it."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import Reading, Reference
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes
from nfhil.store.journal import Event, damaged, read_events
from nfhil.strategies.protocol import Probes


@dataclass(frozen=True, eq=False)
class Record:
    number: int
    stage: str
    beam: Beams
    reading: Reading
    aim: Estimate | None


def pairs(values: Complexes) -> list[list[float]]:
    return np.column_stack([values.real, values.imag]).tolist()


def from_pairs(values: Any) -> Complexes:
    return np.array(values, float).reshape(-1, 2) @ [1, 1j]


def beam_fields(beams: Beams, row: int) -> dict[str, Any]:
    return {"codes": beams.codes[row].tolist(), "digital": pairs(beams.digital[row])}


def beam_from(fields: Event, array: FrontEnd) -> Beams:
    codes, digital = np.array(fields["codes"]), from_pairs(fields["digital"])
    if (
        codes.dtype.kind != "i"
        or not 0 <= codes.min() <= codes.max() < 1 << 16
        or not np.isfinite(digital).all()
    ):
        raise ValueError("These are no shifter states and digital weights.")
    return array.assemble(
        codes.astype(np.uint16).reshape(1, -1, array.elements), digital[None], normalise=False
    )


def reading_fields(number: int, probes: Probes, row: int, reading: Reading) -> dict[str, Any]:
    fields: dict[str, Any] = {"n": number, "stage": probes.stage, "power": reading.power}
    fields |= {"retakes": reading.retakes, "clipped": reading.clipped}
    fields |= beam_fields(probes.beams, row)
    if reading.taken_s is not None:
        fields["taken"] = round(reading.taken_s, 6)
    if reading.field is not None:
        fields["field"] = [reading.field.real, reading.field.imag]
    if reading.pose is not None:
        fields["pose"] = [reading.pose.angle_deg, reading.pose.elevation_deg, reading.pose.range_m]
    if probes.points is not None:
        aim = Estimate.at(probes.points[row])
        fields["aim"] = [aim.angle_deg, aim.elevation_deg, aim.range_m]
    return fields


def read_records(path: Path, array: FrontEnd, size: int | None = None) -> Iterator[Record]:
    """The readings that the run's result rests on, in order, one at a time.

    A resumed strategy that asks for other beams than were recorded starts again from that number. The
    readings that it passed over stay in the journal. `size` is as for `read_events`.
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
            record = _record(event, array)
            if record.number != count or not 0 <= record.reading.power < math.inf:
                raise ValueError
            if not math.isfinite(record.reading.taken_s or 0):
                raise ValueError
        except (KeyError, IndexError, TypeError, ValueError, OverflowError):
            raise damaged(path, f"reading {count}") from None
        count += 1
        yield record


def readings_are_void(path: Path) -> bool:
    """Whether the run was refused for its signal. Replaying such readings would give a false beam."""
    is_void = False
    for event in read_events(path):
        is_void = event["event"] != "rewind" and (is_void or bool(event.get("readings_void")))
    return is_void


def presumption(path: Path) -> dict[str, float] | None:
    """The remembered tone and timing that the run's readings went by, unless a check has confirmed them."""
    presumed, tone_hz = None, None
    for event in read_events(path):
        if event["event"] == "signal":
            tone_hz = event.get("tone_hz")
        elif event["event"] == "timing" and event.get("remembered"):
            try:
                presumed = {name: float(event[name]) for name in ("guard_s", "earliest_s", "window_s")}
                presumed |= {} if tone_hz is None else {"tone_hz": float(tone_hz)}
            except (KeyError, TypeError, ValueError, OverflowError):
                raise damaged(path, "a timing") from None
        elif event["event"] == "verification" or (event["event"] == "rewind" and not event.get("n")):
            presumed = None
    return presumed


def began_in_version_1(path: Path) -> bool:
    """Of the readings that stand. Version 1 read a stream's whole band, unless the bench gave a tone."""
    firsts = [event for event in read_events(path) if event["event"] == "reading" and event.get("n") == 0]
    return bool(firsts) and "taken" not in firsts[-1]


def references(path: Path, array: FrontEnd) -> list[Reference]:
    """The two strongest readings, and the strongest of the last few, which shows a late loss of signal."""
    strongest: list[Record] = []
    latest: deque[Record] = deque(maxlen=4)
    power = attrgetter("reading.power")
    for record in read_records(path, array):
        strongest = sorted([*strongest, record], key=power, reverse=True)[:2]
        latest.append(record)
    if latest and (late := max(latest, key=power)) not in strongest:
        strongest.append(late)
    return [Reference(record.beam, record.reading.power) for record in strongest]


def _record(event: Event, array: FrontEnd) -> Record:
    pose = None
    if "pose" in event:
        angle, elevation, distance = map(float, event["pose"])
        pose = Position(angle, distance, elevation)
    reading = Reading(
        float(event["power"]),
        int(event["retakes"]),
        bool(event["clipped"]),
        float(event["taken" if "taken" in event else "time"]),  # version 1 has only the time of writing
        complex(*event["field"]) if "field" in event else None,
        pose,
    )
    aim = None
    if "aim" in event:
        angle, elevation, distance = event["aim"]
        aim = Estimate(float(angle), distance and float(distance), float(elevation))
    return Record(event["n"], str(event["stage"]), beam_from(event, array), reading, aim)
