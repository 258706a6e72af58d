"""Each element's error, and the array that it is for: nfhil's own file, or one measured some other way."""

import math
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.shifter import Shifter
from nfhil.errors import InputError
from nfhil.files.atomic import require_writable
from nfhil.files.settings import Index, Section, read_json, validate
from nfhil.files.tables import read_columns
from nfhil.files.text import read_text
from nfhil.files.touchstone import numbered_files, read_transmission
from nfhil.model.element_errors import describe_errors
from nfhil.model.geometry import FINGERPRINT_TOLERANCE, LIGHT_M_S, Position
from nfhil.model.types import Complexes, Integers
from nfhil.model.wiring import Sign

FORMAT = "nfhil-calibration"
_STATE_TOLERANCE = 0.01  # about half a degree, so that a table saved with fewer digits still matches
_EXAMPLE = "element,gain_db,phase_deg"
_NUMBERING = ("element", "port", "channel")

_Complex = Annotated[list[float], Field(min_length=2, max_length=2)]  # real, imaginary


class CalibratedArray(Section):
    elements: list[int]
    frequency_hz: float
    spacing_m: list[float]
    feed_m: list[float] | None
    states: int
    rf_chains: int
    channel_of_element: list[int]
    # Each state's multiplier over that of state 0, as [real, imaginary]. Version 1 did not record it.
    state_table: list[_Complex] | None = None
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
    at: dict[str, float] | None  # the first spot; None if it was imported as it stood
    spots: list[dict[str, float]] = Field(default_factory=list)  # of several, each where it was found to be
    measurements: int
    gain_db: list[Annotated[float, Field(ge=-200, le=60)]]
    phase_deg: list[float]
    dead_elements: list[Index]
    weak_elements: list[Index] = Field(default_factory=list)
    constant_path_db: float | None = None
    check: dict[str, Any]
    has_range_taper: bool = False  # the model that the gains go with: without it, they hold the spot's taper
    # Each of these four is None unless it was found to differ from `array`.
    channel_of_element: list[Index] | None = None
    phase_sign: Sign | None = None
    chain_of_element: list[Index] | None = None
    state_table: list[_Complex] | None = None
    wiring: str = ""  # in words
    compression_db: float | None = None  # of the strongest reading; it was taken out of the gains

    @property
    def gains(self) -> Complexes:
        return 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))

    @property
    def only_spot(self) -> Position | None:
        """With one spot, the gains also hold whatever a wrong wiring did there."""
        if self.at is None or self.spots:
            return None
        return Position(self.at["angle_deg"], self.at["range_m"], self.at.get("elevation_deg", 0.0))

    def applied_to(self, array: FrontEnd) -> FrontEnd:
        geometry, shifter = array.geometry, array.shifter.with_sign(self.phase_sign)
        if self.state_table is not None:
            shifter = Shifter(np.array(self.state_table) @ np.array([1, 1j]), shifter.switchable)
        if self.at is not None and self.has_range_taper != geometry.has_range_taper:
            geometry = replace(geometry, has_range_taper=self.has_range_taper)
        chains = array.chain_of_element if self.chain_of_element is None else np.array(self.chain_of_element)
        return replace(
            array, geometry=geometry, shifter=shifter, chain_of_element=chains, element_gains=self.gains
        )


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
    _require_whole(calibration, path, remedy)
    wanted = _as_it_was_stated(calibration, wanted)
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
            f"{path} was made with other shifter states: array.states or the phase's sign differs.",
            remedy,
        )
    if not _agree(calibration.array.model, wanted.model, FINGERPRINT_TOLERANCE):
        raise InputError(f"{path} was made with other positions, patterns or another manifold.", remedy)
    return calibration


def _require_whole(calibration: Calibration, path: Path, remedy: str) -> None:
    array, count = calibration.array, math.prod(calibration.array.elements)
    channels, chains = calibration.channel_of_element, calibration.chain_of_element
    states, spot = calibration.state_table, calibration.at
    holds = {
        "one gain and one phase for each element": len(calibration.gain_db)
        == len(calibration.phase_deg)
        == count,
        "each channel once": channels is None or sorted(channels) == list(range(len(calibration.gain_db))),
        "a chain for each element": chains is None
        or (len(chains) == count and len(set(chains)) == max(chains) + 1 == array.rf_chains),
        "each state": states is None or (len(states) == array.states and 0 < np.abs(states).max() <= 1),
        "a place in 'at'": spot is None or ("angle_deg" in spot and spot.get("range_m", 0) > 0),
    }
    for what, is_held in holds.items():
        if not is_held:
            raise InputError(f"{path} does not hold {what}.", remedy)


def _as_it_was_stated(calibration: Calibration, wanted: CalibratedArray) -> CalibratedArray:
    """A bench still fits once it has been corrected to say what the calibration found."""
    then = calibration.array
    if wanted.channel_of_element == calibration.channel_of_element:
        wanted = wanted.model_copy(update={"channel_of_element": then.channel_of_element})
    mirrored = then.state_table and [[real, -imaginary] for real, imaginary in then.state_table]
    if calibration.phase_sign and _agree(mirrored, wanted.state_table, _STATE_TOLERANCE):
        wanted = wanted.model_copy(update={"state_table": then.state_table})
    return wanted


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


def is_importable(path: Path) -> bool:
    """A calibration of ours may have any name, and is JSON."""
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt")
    return path.is_dir() or (is_table and not read_text(path).lstrip().startswith("{"))


def read_transmissions(path: Path, elements: int, frequency_hz: float) -> Complexes:
    """Each element's S21, in element order."""
    if path.is_dir():
        found = np.array([read_transmission(port, frequency_hz) for port in numbered_files(path)])
    else:
        found = _from_table(path)
    if len(found) != elements:
        raise InputError(
            f"{path} holds {len(found)} elements, and the array has {elements}.", "Give one for each element."
        )
    return found


def _from_table(path: Path) -> Complexes:
    columns = {name: np.array(values) for name, values in read_columns(path, "phase_deg", _EXAMPLE).items()}
    if ("gain_db" in columns) == ("loss_db" in columns):
        raise InputError(f"{path} needs one column 'gain_db', or one 'loss_db'.", f"Follow this: {_EXAMPLE}")
    gain_db = columns["gain_db"] if "gain_db" in columns else -columns["loss_db"]
    gain_db = np.maximum(gain_db - gain_db.max(initial=-np.inf), -200)
    found = 10 ** (gain_db / 20) * np.exp(1j * np.radians(columns["phase_deg"]))
    numbers = next((columns[name] for name in _NUMBERING if name in columns), np.arange(len(found)))
    if not any(np.array_equal(np.sort(numbers), np.arange(len(found)) + first) for first in (0, 1)):
        raise InputError(
            f"The elements of {path} are not numbered once each.", "Count them from 0, or from 1."
        )
    return found[np.argsort(numbers)]
