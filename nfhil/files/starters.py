"""Copies of shipped files, for a user to edit."""

import os
import tomllib
from pathlib import Path

from nfhil.errors import InputError
from nfhil.files.atomic import replacing
from nfhil.files.locate import nearest, shipped_folder, shipped_names

_KINDS = {"bench": "configs", "profile": "firmware_profiles", "meter": "meter_profiles"}
_FOLDERS = {"flowgraphs": ("configs", "flowgraphs"), "firmware": ("firmware_profiles", "spi_bridge")}


def write_starter(target: Path | None, source: str | None, kind: str | None) -> list[Path]:
    """`kind` is one of "bench", "profile" and "meter", or None to go by `source`.

    Nothing is written if any of the files exists.
    """
    copies = _copies(target, source, kind)
    for path in copies:
        if os.path.lexists(path):
            raise InputError(f"{path} exists.", "Name another file, or remove that one.")
    for path, original in copies.items():
        with replacing(path) as file:
            file.write(original.read_bytes())
    return list(copies)


def _copies(target: Path | None, source: str | None, kind: str | None) -> dict[Path, Path]:
    if source in _FOLDERS:
        parent, name = _FOLDERS[source]
        originals = sorted(path for path in (shipped_folder(parent) / name).iterdir() if path.is_file())
        return {(target or Path(name)) / original.name: original for original in originals}
    if source is None:
        kind = kind or "bench"
        original = shipped_folder("configs") / "starters" / f"{kind}.toml"
    else:
        kind = _kind_of(source, [kind] if kind else list(_KINDS))
        original = shipped_folder(_KINDS[kind]) / f"{source}.toml"
    target = target or Path(f"{kind}.toml")
    target = target / f"{kind}.toml" if target.is_dir() else target
    table = tomllib.loads(original.read_text("utf-8")).get("tables", {}).get("file")
    return {target: original} | ({target.parent / table: original.parent / table} if table else {})


def _kind_of(source: str, kinds: list[str]) -> str:
    kind_of = {name: kind for kind in reversed(kinds) for name in shipped_names(_KINDS[kind])}
    if source not in kind_of:
        known = sorted([*kind_of, *_FOLDERS])
        raise InputError(
            f"nfhil ships no '{source}'.", f"{nearest(source, known)}Choose from: {', '.join(known)}."
        )
    return kind_of[source]
