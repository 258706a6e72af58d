"""The calibration file: each element's error, and the array that it is for."""

import math
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from nfhil.bench.calibration_import import read_transmissions
from nfhil.codebook.frontend import FrontEnd
from nfhil.errors import InputError
from nfhil.files.atomic import require_writable
from nfhil.files.settings import Index, Section, read_json, validate
from nfhil.model.element_errors import describe_errors
from nfhil.model.geometry import FINGERPRINT_TOLERANCE, LIGHT_M_S, Position
from nfhil.model.types import Complexes, Integers

FORMAT = "nfhil-calibration"
_STATE_TOLERANCE = 0.01  # about half a degree, so that a table saved with fewer digits still matches


class CalibratedArray(Section):
    elements: list[int]
    frequency_hz: float
    spacing_m: list[float]
    feed_m: list[float] | None
    states: int
    rf_chains: int
    channel_of_element: list[int]
    # Each state's multiplier over that of state 0, as [real, imaginary]. Version 1 did not record it.
    state_table: list[Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None
    model: list[float] = Field(default_factory=list)  # the fingerprint of one that is no ideal grid

    @classmethod
    def of(cls, array: FrontEnd, channel_of_element: list[int] | None) -> "CalibratedArray":
        geometry, states = array.geometry, array.shifter.states
        table = (states * np.exp(-1j * np.angle(states[0]))).round(5) + 0
        return cls(
            elements=[geometry.rows, geometry.columns],
            frequency_hz=float(f"{LIGHT_M_S / geometry.wavelength_m:.12g}"),
            spacing_m=list(geometry.spacing_m),
            feed_m=None if geometry.feed_m is None else list(geometry.feed_m),
            states=len(array.shifter.states),
            rf_chains=array.chains,
            channel_of_element=channel_of_element or list(range(array.elements)),
            state_table=np.column_stack([table.real, table.imag]).tolist(),
            model=geometry.fingerprint,
        )


class Calibration(Section):
    format: Literal["nfhil-calibration"] = "nfhil-calibration"
    version: Literal[1, 2, 3] = 3
    made: str
    simulated: bool
    board: str
    array: CalibratedArray
    at: dict[str, float] | None  # None if it was imported as it stood
    measurements: int
    gain_db: list[Annotated[float, Field(ge=-200, le=60)]]
    phase_deg: list[float]
    dead_elements: list[Index]
    weak_elements: list[Index] = Field(default_factory=list)
    constant_path_db: float | None = None
    check: dict[str, Any]

    @property
    def gains(self) -> Complexes:
        return 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))


def import_calibration(
    path: Path, array: FrontEnd, identity: CalibratedArray, spot: Position | None
) -> Calibration:
    """With a `spot`, the file was measured over the air from there, and that wave is taken out."""
    gains = read_transmissions(path, array.elements, identity.frequency_hz)
    if spot is not None:
        gains = gains * np.exp(-1j * np.angle(array.geometry.response(spot.point)))
    made = datetime.fromtimestamp(path.stat().st_mtime).astimezone().isoformat(timespec="seconds")
    return Calibration(
        made=made,
        simulated=False,
        board=f"imported from {path.name}",
        array=identity,
        at=None if spot is None else vars(spot),
        measurements=0,
        check={},
        **describe_errors(gains),
    )


def read_calibration(path: Path, wanted: CalibratedArray) -> Calibration:
    content = read_json(path)
    remedy = "Run `nfhil calibrate` on this bench."
    if content.get("format") != FORMAT:
        raise InputError(f"{path} is not a calibration file.", remedy)
    calibration = validate(Calibration, content, path, remedy)
    for name, value in wanted:
        if name not in ("state_table", "model") and not _agree(
            found := getattr(calibration.array, name), value
        ):
            raise InputError(
                f"{path} is for another array: its {name} is {found!s:.40}, not {value!s:.40}.",
                remedy,
            )
    table = calibration.array.state_table
    if table is not None and not _agree(table, wanted.state_table, _STATE_TOLERANCE):
        raise InputError(
            f"{path} was made with other shifter states: array.states or the profile's phase.sign differs.",
            remedy,
        )
    if not _agree(calibration.array.model, wanted.model, FINGERPRINT_TOLERANCE):
        raise InputError(f"{path} was made with other positions, patterns or another manifold.", remedy)
    if {len(calibration.gain_db), len(calibration.phase_deg)} != {math.prod(wanted.elements)}:
        raise InputError(f"{path} does not hold one gain and one phase for each element.", remedy)
    return calibration


def require_mapped(calibration: Calibration | None, driver_order: Integers) -> None:
    """Before version 3, channel_of_element was recorded, and yet ignored if a driver set the beams."""
    if calibration is None or calibration.version >= 3 or not calibration.measurements:
        return
    if (driver_order != np.arange(len(driver_order))).any():
        raise InputError(
            "The calibration was made by an nfhil that ignored array.channel_of_element with a driver, so "
            "its elements may be in another order.",
            "Run `nfhil calibrate` again. If your driver puts the channels in order itself, first remove "
            "array.channel_of_element.",
        )


def _agree(found: Any, wanted: Any, tolerance: float = 1e-9) -> bool:
    if found is None or wanted is None or np.shape(found) != np.shape(wanted):
        return found is wanted
    return bool(np.allclose(found, wanted, rtol=1e-6, atol=tolerance))


def require_replaceable(path: Path) -> None:
    """A new calibration may replace an old one, and nothing else."""
    require_writable(path)
    with suppress(InputError):
        if not path.exists() or not path.stat().st_size or read_json(path).get("format") == FORMAT:
            return
    raise InputError(f"{path} exists, and is not a calibration.", "Name another file.")
