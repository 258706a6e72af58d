"""Element errors that were measured some other way: a Touchstone file for each port, or a CSV."""

from pathlib import Path

import numpy as np

from nfhil.errors import InputError
from nfhil.files.tables import read_columns
from nfhil.files.text import read_text
from nfhil.files.touchstone import numbered_files, read_transmission
from nfhil.model.types import Complexes

_EXAMPLE = "element,gain_db,phase_deg"
_NUMBERING = ("element", "port", "channel")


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
