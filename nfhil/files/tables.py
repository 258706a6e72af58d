"""CSV as spreadsheets save it, and CSV that spreadsheets open safely."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfhil.errors import InputError
from nfhil.files.atomic import replacing
from nfhil.files.text import read_text

_NUMBER = re.compile(r"[+\u2212-]?(\d++[.,]?\d*+|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_UNITS = dict.fromkeys(("degree", "degrees", "grad"), "deg") | {
    unit: unit for unit in ("deg", "rad", "db", "dbi", "m", "cm", "mm")
}
# Where spaces separate the cells, brackets stay with their name, as in CST's `Abs(Phi  )[dBi   ]`.
_SPACED_CELL = re.compile(r""""[^"]{0,200}"|(?:\S(?: {0,20}(?:\([^()]{0,40}\)|\[[^][]{0,40}\]))?)+""")
_SHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)")  # as in #DIV/0!, which is a cell and no comment
_GAPS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-")
_NO_DATA = 9e37  # instruments write 9.91E37 and its like for a missing value

Row = tuple[int, list[str]]  # a line's number, and its cells


class Column(NamedTuple):
    name: str  # folded: "Phase (deg)" becomes `phase_deg`
    title: str  # as it was written
    values: list[float]


def read_table(path: Path, key: str, example: str, *, allow_gaps: bool = False) -> list[Column]:
    """The numeric columns of the table whose header has a name that the pattern `key` matches.

    If no cell starts with a number, a column is a note. With `allow_gaps`, a cell that is empty or says so is
    NaN.
    """
    names, titles, rows = _find_table(path, key, example)
    columns = []
    for place, (name, title) in enumerate(zip(names, titles, strict=True)):
        cells = [(line, row[place] if place < len(row) else "") for line, row in rows]
        if re.fullmatch(key, name) or (name and any(_NUMBER.match(cell) for _, cell in cells)):
            values = [
                math.nan if allow_gaps and cell.lower() in _GAPS else _required_number(cell, path, line, name)
                for line, cell in cells
            ]
            columns.append(Column(name, title, values))
    _require_no_more_cells(path, names, rows)
    return columns


def _require_no_more_cells(path: Path, names: list[str], rows: list[Row]) -> None:
    for line, row in rows:
        if any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line} has more cells than the header.",
                "With decimal commas, separate the cells with semicolons.",
            )


def read_columns(path: Path, key: str, example: str, *, allow_gaps: bool = False) -> dict[str, list[float]]:
    """The same by folded name, of which no two may be alike."""
    columns: dict[str, list[float]] = {}
    for name, _, values in read_table(path, key, example, allow_gaps=allow_gaps):
        if name in columns:
            raise InputError(f"{path} has two columns named '{name}'.", "Remove or rename one.")
        columns[name] = values
    return columns


def read_lists(path: Path, key: str, example: str, wanted: str) -> dict[str, np.ndarray]:
    """The columns that the pattern `wanted` matches. A cell may hold several numbers, as in "[1 2]".

    Each has a row for every line, filled up with zeros. A cell that is empty or says so is NaN.
    """
    names, _, rows = _find_table(path, key, example)
    _require_no_more_cells(path, names, rows)
    columns: dict[str, np.ndarray] = {}
    for place, name in enumerate(names):
        if not re.fullmatch(wanted, name):
            continue
        if name in columns:
            raise InputError(f"{path} has two columns named '{name}'.", "Remove or rename one.")
        cells = [(line, "".join(row[place : place + 1]).strip("[]")) for line, row in rows]
        lists = [
            [math.nan]
            if cell.lower() in _GAPS
            else [_required_number(part, path, line, name) for part in cell.split()]
            for line, cell in cells
        ]
        columns[name] = np.array(list(itertools.zip_longest(*lists, fillvalue=0.0)), ndmin=2).T.copy()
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


def _find_table(path: Path, key: str, example: str) -> tuple[list[str], list[str], list[Row]]:
    """The folded names, the titles, and the rows below them."""
    text, found = read_text(path), []
    for delimiter in ",;\t| ":
        rows = [(line, row) for line, row in _split(text, delimiter) if any(row) and not _is_comment(row)]
        for place, (_, row) in enumerate(rows):
            if len(row) < 2 or not any(letter.isalpha() for letter in "".join(row)):
                continue
            below = rows[place + 1][1] if place + 1 < len(rows) else []
            names, lines = _with_units([_folded(cell) for cell in row], below)
            is_title = any(re.fullmatch(key, _folded(cell)) for cell in below)
            if any(re.fullmatch(key, name) for name in names) and sum(map(bool, names)) > 1 and not is_title:
                body = rows[place + lines :]
                if body and _starts_data(body[0][1], names, key):
                    return names, row, _up_to_end(path, body)
                found += [(names, row, body)] * (delimiter != " ")  # a header above a bad cell
    if found:
        names, titles, body = found[0]
        return names, titles, _up_to_end(path, body)
    wanted = example.split(",")[0] if "|" in key or "(" in key else key
    raise InputError(f"{path} has no header with a '{wanted}' column.", f"Add one, such as: {example}")


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = enumerate(text.split("\n"), 1)
        return [(number, [cell.strip('"') for cell in _SPACED_CELL.findall(line)]) for number, line in lines]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return []


def _starts_data(row: list[str], names: list[str], key: str) -> bool:
    cells = [cell for name, cell in zip(names, row, strict=False) if re.fullmatch(key, name)]
    return bool(cells) and all(read_number(cell) is not None for cell in cells)


def _folded(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower().replace("°", "deg")).strip("_")


def _is_comment(row: list[str]) -> bool:
    """Analysers mark their comments with !, and open their data with BEGIN. CST rules off its header."""
    is_marked = row[0].startswith(("#", "!")) and not _SHEET_ERROR.fullmatch(row[0])
    is_rule = row[0].startswith(("---", "===")) and not "".join(row).strip("-= ")
    return is_marked or is_rule or row[0].upper().split()[:1] == ["BEGIN"]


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


def read_number(cell: str) -> float | None:
    cell = cell.replace("\u2212", "-")
    if re.fullmatch(r"0x[0-9a-f]{1,13}", cell, re.IGNORECASE):
        return int(cell, 16)
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def _required_number(cell: str, path: Path, line: int, column: str) -> float:
    value = read_number(cell)
    if value is None or not abs(value) < _NO_DATA:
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
