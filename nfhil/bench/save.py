"""Writing a bench out, so that it stands alone in one folder."""

import shutil
from pathlib import Path
from typing import Any

import tomli_w

from nfhil.bench.load import Bench
from nfhil.bench.shifter_states import write_states
from nfhil.files.atomic import replacing, write_json, write_text
from nfhil.files.locate import shipped_names, user_path

_COPIED = {
    ("training", "codebook"): "codebook",
    ("array", "gain_steps_db"): "gain-steps",
    ("array", "beams"): "beams",
    ("array", "positions"): "positions",
    ("array", "manifold"): "manifold",
    ("array", "element_pattern"): "element-pattern",
    ("array", "feed_pattern"): "feed-pattern",
    ("simulation", "manifold"): "true-manifold",
}


def save_bench(bench: Bench, path: Path) -> None:
    """Write the bench to `path`, and beside it each file that it needs."""
    content = bench.settings.model_dump(exclude_none=True)

    def beside(table: str, key: str, name: str) -> Path:
        content[table][key] = name
        return path.parent / name

    def save_profile(owner: Bench, table: dict[str, Any], name: str) -> None:
        table["profile"] = name
        write_text(path.parent / name, tomli_w.dumps(owner.profile.model_dump(exclude_none=True)))

    for number, (tile, table) in enumerate(zip(bench.tiles, content.get("board", ()), strict=False), 1):
        if "profile" in table:
            save_profile(tile, table, f"profile-{number}.toml")
    if not bench.boards:
        save_profile(bench, content["simulation"], "profile.toml")
    elif bench.settings.board and bench.settings.board.profile:
        save_profile(bench, content["board"], "profile.toml")
    else:
        content["simulation"].pop("profile", None)
    if bench.meter_profile is not None:
        where = ("meter", "profile") if bench.settings.meter else ("simulation", "meter")
        write_text(
            beside(*where, "meter.toml"), tomli_w.dumps(bench.meter_profile.model_dump(exclude_none=True))
        )
    if bench.settings.array.states is not None:
        write_states(beside("array", "states", "states.csv"), bench.stated.array.shifter.states)
    if bench.calibration is not None:
        write_json(beside("array", "calibration", "calibration.json"), bench.calibration.model_dump())
    for (table, key), stem in _COPIED.items():
        if isinstance(name := content[table].get(key), str):
            original = user_path(name, bench.folder)
            with original.open("rb") as source, replacing(beside(table, key, stem + original.suffix)) as copy:
                shutil.copyfileobj(source, copy)
    write_text(path, tomli_w.dumps(content))


def bench_text(bench: Bench) -> str:
    """The bench as a file that works from any folder, less the simulator's settings."""
    content = bench.settings.model_dump(exclude_defaults=True, exclude={"simulation"})
    if bench.settings.receiver is not None:
        content["receiver"]["item"] = bench.settings.receiver.item
    shipped = shipped_names("firmware_profiles") + shipped_names("meter_profiles")
    for table, key in (
        ("array", "states"),
        ("array", "calibration"),
        *_COPIED,
        ("board", "profile"),
        ("meter", "profile"),
    ):
        for keys in content[table] if table == "board" and bench.tiles else [content.get(table, {})]:
            if isinstance(name := keys.get(key), str) and not (key == "profile" and name in shipped):
                keys[key] = str(user_path(name, bench.folder))
    return tomli_w.dumps({"version": bench.settings.version, **content})
