"""A run's readings for a spreadsheet, MATLAB or NumPy."""

import cmath
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.codebook.beams import stack_padded
from nfhil.codebook.frontend import FrontEnd
from nfhil.files.arrays import write_arrays
from nfhil.files.atomic import require_suffix
from nfhil.files.tables import write_csv, write_records
from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.model.types import Integers
from nfhil.store.records import Record
from nfhil.store.result import Result
from nfhil.store.tables import Row

_PLACE = ("angle_deg", "elevation_deg", "range_m")
_HEADER = (
    *("n", "time_s", "stage", "power", "power_db", "retakes", "clipped"),
    *(f"aim_{name}" for name in _PLACE),
    *("codes", "digital_re_im", "field_re", "field_im"),
    *(f"pose_{name}" for name in _PLACE),
)


def export_run(
    path: Path, records: Callable[[], Iterable[Record]], array: FrontEnd, status: str, result: Result | None
) -> None:
    if require_suffix(path, (".csv", ".mat", ".npz")) == ".csv":
        header = _HEADER if array.gain_steps is None else (*_HEADER, "gain_codes")
        write_csv(path, header, map(_row, records()))
        return
    arrays = _columns(list(records()), array) | {"status": np.array(status)}
    if result is not None:
        arrays["best_weights"] = result.weights
    if result is not None and result.estimate is not None:
        arrays |= {name: np.array(getattr(result.estimate, name), float) for name in _PLACE}
    write_arrays(path, arrays)


def export_rows(path: Path, rows: list[Row]) -> None:
    if require_suffix(path, (".csv", ".mat", ".npz")) == ".csv":
        write_records(path, rows)
        return
    kinds = {name: str if isinstance(value, str) else float for name, value in rows[0].items()}
    write_arrays(path, {name: np.array([row[name] for row in rows], kind) for name, kind in kinds.items()})


def stacked_codes(records: Iterable[Record], array: FrontEnd) -> Integers:
    none = np.zeros((0, 1, array.codes_per_chain), int)
    return array.plain_codes(stack_padded([none, *(record.beam.codes for record in records)]))


def stacked_gains(records: Iterable[Record], array: FrontEnd) -> Integers | None:
    if array.gain_steps is None:
        return None
    return np.array([record.beam.gains for record in records], int).reshape(-1, array.elements)


def field_of(record: Record) -> complex:
    return complex(cmath.nan, cmath.nan) if record.reading.field is None else record.reading.field


def _columns(records: list[Record], array: FrontEnd) -> dict[str, Any]:
    """What a reading lacks is NaN."""
    readings, gains = [record.reading for record in records], stacked_gains(records, array)
    return ({} if gains is None else {"gain_codes": gains}) | {
        "power": np.array([reading.power for reading in readings]),
        "time_s": np.array([reading.taken_s for reading in readings]),
        "stage": np.array([record.stage for record in records], str),
        "retakes": np.array([reading.retakes for reading in readings], int),
        "clipped": np.array([reading.clipped for reading in readings], bool),
        "aim": np.array([_place(record.aim) for record in records], float).reshape(-1, 3),
        "pose": np.array([_place(reading.pose) for reading in readings], float).reshape(-1, 3),
        "field": np.array([field_of(record) for record in records], complex),
        "codes": stacked_codes(records, array),
        "digital": stack_padded([np.zeros((0, 1), complex), *(record.beam.digital for record in records)]),
        "weights": np.array([record.beam.weights[0] for record in records], complex).reshape(
            -1, array.elements
        ),
    }


def _place(place: Position | Estimate | None) -> list[float | None]:
    return [getattr(place, name, None) for name in _PLACE]


def _row(record: Record) -> list[object]:
    reading, field = record.reading, record.reading.field
    return [
        *(record.number, reading.taken_s, record.stage, reading.power, decibels(reading.power)),
        *(reading.retakes, int(reading.clipped), *_place(record.aim)),
        " ".join(map(str, record.beam.codes.ravel().tolist())),
        "[" + " ".join(f"{weight.real:.9g} {weight.imag:.9g}" for weight in record.beam.digital[0]) + "]",
        *((None, None) if field is None else (field.real, field.imag)),
        *_place(reading.pose),
        *(() if record.beam.gains is None else [" ".join(map(str, record.beam.gains[0].tolist()))]),
    ]
