"""CSV as spreadsheets save it, and CSV that spreadsheets open safely."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from nfhil.errors import InputError
from nfhil.files.atomic import replacing
from nfhil.files.text import read_text

_NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_UNITS = {"deg": "deg", "degree": "deg", "degrees": "deg", "grad": "deg", "rad": "rad", "db": "db", "m": "m"}
_SHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)")  # as in #DIV/0!, which is a cell and no comment
_GAPS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-")

Row = tuple[int, list[str]]  # a line's number, and its cells


def read_columns(path: Path, key: str, example: str, *, allow_gaps: bool = False) -> dict[str, list[float]]:
    """The numeric columns of the table whose header has the column `key`.

    Names are folded: "Phase (deg)" becomes `phase_deg`. If no cell starts with a number, a column is a note.
    With `allow_gaps`, a cell that is empty or says so is NaN.
    """
    header, rows = _find_table(path, key, example)
    columns: dict[str, list[float]] = {}
    for place, name in enumerate(header):
        cells = [(line, row[place] if place < len(row) else "") for line, row in rows]
        if not name or (name != key and not any(_NUMBER.match(cell) for _, cell in cells)):
            continue
        if name in columns:
            raise InputError(f"{path} has two columns named '{name}'.", "Remove or rename one.")
        columns[name] = [
            math.nan if allow_gaps and cell.lower() in _GAPS else _required_number(cell, path, line, name)
            for line, cell in cells
        ]
    for line, row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line} has more cells than the header.",
                "With decimal commas, separate the cells with semicolons.",
            )
    return columns


def read_state_columns(path: Path) -> dict[str, list[float]]:
    """The other columns of a table with a `state` column, ordered by state."""
    columns = read_columns(path, "state", "state,phase_deg")
    states = columns.pop("state")
    if not states or sorted(states) != list(range(len(states))):
        raise InputError(
            f"The {len(states)} states in {path} are not 0, 1, 2 and so on, once each.",
            "Give one row for each state, counted from 0.",
        )
    order = sorted(range(len(states)), key=states.__getitem__)
    return {name: [values[row] for row in order] for name, values in columns.items()}


def _find_table(path: Path, key: str, example: str) -> tuple[list[str], list[Row]]:
    text = read_text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(line, row) for line, row in rows if any(row) and not _is_comment(row)]
        for place, (_, row) in enumerate(rows):
            if len(row) < 2 or not any(letter.isalpha() for letter in "".join(row)):
                continue
            below = rows[place + 1][1] if place + 1 < len(rows) else []
            header, lines = _with_units([_folded(cell) for cell in row], below)
            if key in header and sum(map(bool, header)) > 1:
                return header, _up_to_end(path, rows[place + lines :])
    raise InputError(f"{path} has no header with a '{key}' column.", f"Add one, such as: {example}")


def _folded(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower().replace("°", "deg")).strip("_")


def _is_comment(row: list[str]) -> bool:
    """Analysers mark their comments with !, and open their data with BEGIN."""
    is_marked = row[0].startswith(("#", "!")) and not _SHEET_ERROR.fullmatch(row[0])
    return is_marked or row[0].upper().split()[:1] == ["BEGIN"]


def _with_units(header: list[str], cells: list[str]) -> tuple[list[str], int]:
    """The names, and how many rows they take. Units below join them: `phase` over "deg" is `phase_deg`."""
    units = [_UNITS.get(_folded(cell), "") for cell in cells]
    if any(_NUMBER.match(cell) for cell in cells):
        return header, 1
    named = [
        name if not unit or unit in name.split("_") else f"{name}_{unit}"
        for name, unit in zip(header, units + [""] * len(header), strict=False)
    ]
    return named, 2 if len(cells) > 1 else 1


def _up_to_end(path: Path, body: list[Row]) -> list[Row]:
    end = next((place for place, (_, row) in enumerate(body) if row[0].upper().split()[:1] == ["END"]), None)
    if end is not None and body[end + 1 :]:
        raise InputError(
            f"{path} goes on after its END, at line {body[end + 1][0]}.", "Keep one block of data."
        )
    return body[:end]


def _number(cell: str) -> float | None:
    cell = cell.replace("\u2212", "-")
    if re.fullmatch(r"0x[0-9a-f]{1,13}", cell, re.IGNORECASE):
        return int(cell, 16)
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def _required_number(cell: str, path: Path, line: int, column: str) -> float:
    value = _number(cell)
    if value is None or not math.isfinite(value):
        raise InputError(
            f"{path}, line {line}, {column}: {cell!r:.40} is not a number.",
            "Give a plain number, with no unit.",
        )
    return value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(header)
        writer.writerows([_inert(cell) for cell in row] for row in rows)
        text.detach()


def write_records(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    write_csv(path, list(records[0]), (list(record.values()) for record in records))


def _inert(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{cell}" if is_formula else cell
