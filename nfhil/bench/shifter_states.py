"""A shifter's measured states and its gain steps, from a CSV table or a folder of Touchstone files."""

import re
from pathlib import Path

import numpy as np

from nfhil import limits
from nfhil.codebook.shifter import Shifter
from nfhil.errors import InputError
from nfhil.files.locate import user_path
from nfhil.files.tables import read_columns, read_state_columns, write_csv
from nfhil.files.touchstone import names_ports, numbered_files, read_transmission
from nfhil.model.types import Complexes

_LEAST_SPAN_DEG = 45
_GAIN_CODE = ("code", "gain_code", "state")


def read_states(path: Path, frequency_hz: float) -> Complexes:
    """Each state's multiplier, the strongest scaled to 1."""
    states = _from_touchstone(path, frequency_hz) if path.is_dir() else _from_table(path)
    if not 2 <= len(states) <= 1 << limits.PHASE_BITS:
        raise InputError(f"{path} holds {len(states)} state(s).", f"Give 2 to {1 << limits.PHASE_BITS}.")
    if not np.isfinite(states).all() or abs(np.angle(states * states[0].conj(), deg=True)).max() < 10:
        raise InputError(
            f"The states in {path} span under 10 degrees.", "Give phases in degrees, and S21 as the path."
        )
    return states / abs(states).max()


def read_gain_steps(given: list[float] | str, folder: Path) -> Complexes:
    """Each gain code's multiplier, the strongest scaled to 1."""
    columns, source = {"gain_db": np.array(given)}, "array.gain_steps_db"
    if isinstance(given, str):
        table = read_columns(user_path(given, folder), "gain_db", "code,gain_db")
        codes = next((table[name] for name in _GAIN_CODE if name in table), range(len(table["gain_db"])))
        if sorted(codes) != list(range(len(codes))):
            raise InputError(
                f"The codes in {given} are not 0, 1, 2 and so on, once each.", "Give a row for each."
            )
        columns, source = {name: np.array(values)[np.argsort(codes)] for name, values in table.items()}, given
    levels_db = columns["gain_db"]
    if not 2 <= len(levels_db) <= 1 << limits.PHASE_BITS or np.ptp(levels_db) == 0:
        raise InputError(
            f"{source} holds {len(np.unique(levels_db))} level(s) in {len(levels_db)} code(s).",
            f"Give the level in dB of each gain code from 0, for 2 to {1 << limits.PHASE_BITS} codes.",
        )
    steps = 10 ** (np.maximum(levels_db - levels_db.max(), -200) / 20)
    steps = steps * np.exp(1j * np.radians(columns.get("phase_deg", 0)))
    return steps / steps[levels_db.argmax()]


def write_states(path: Path, states: Complexes) -> None:
    rows = zip(range(len(states)), np.angle(states, deg=True), -20 * np.log10(abs(states)), strict=True)
    write_csv(path, ("state", "phase_deg", "loss_db"), rows)


def _from_table(path: Path) -> Complexes:
    columns = {name: np.array(values) for name, values in read_state_columns(path).items()}
    has_loss = "loss_db" in columns
    phase = columns.pop("phase_deg", None)
    if phase is None:
        raise InputError(f"{path} has no 'phase_deg' column of numbers.", "Add one: the phase of S21.")
    loss = columns.pop("loss_db") if has_loss else -columns.pop("gain_db", 0 * phase)
    if unread := [name for name in columns if re.search("loss|gain|mag|amp|att|s21|db", name)]:
        raise InputError(f"{path} has a column '{unread[0]}'.", "Keep one: 'loss_db', or 'gain_db'.")
    if has_loss and loss.max() < 0:
        raise InputError(f"Every loss in {path} is negative.", "If the column is S21, name it 'gain_db'.")
    return 10 ** (-np.minimum(loss - loss.min(), 200) / 20) * np.exp(1j * np.radians(phase))


def _from_touchstone(folder: Path, frequency_hz: float) -> Complexes:
    paths = numbered_files(folder)
    remedy = "array.states takes one file for each state of one shifter, named by state or control voltage."
    if names_ports(paths):
        raise InputError(f"The files in {folder} are named for ports, as {paths[0].name} is.", remedy)
    states = np.array([read_transmission(path, frequency_hz) for path in paths])
    span_deg = 360 - np.degrees(Shifter(states).widest_gap_rad)
    if len(states) > 2 and span_deg < _LEAST_SPAN_DEG:
        raise InputError(
            f"The {len(states)} files in {folder} span only {span_deg:.0f} degrees, which steers no beam. "
            "Are they one for each port?",
            remedy,
        )
    return states
