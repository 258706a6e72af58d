"""The run folder: made once, locked while in use, and never overwritten."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from nfhil.bench.load import Bench
from nfhil.bench.save import save_bench
from nfhil.errors import InputError
from nfhil.files.atomic import unwritable, write_json
from nfhil.files.locate import in_command
from nfhil.files.settings import read_json, validate
from nfhil.plugins import names_code
from nfhil.store.plan import Plan

PLAN, BENCH, JOURNAL, RESULT = "run.json", "bench.toml", "journal.jsonl", "result.json"
RUNS = Path("runs")
_LOCK = ".lock"


def is_unused(folder: Path) -> bool:
    return not os.path.exists(folder) or (folder.is_dir() and set(os.listdir(folder)) <= {_LOCK})


def make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from None


def require_unused(folder: Path) -> None:
    if not is_unused(folder):
        resume = (
            f", or finish that run with `--resume {in_command(folder)}`" if (folder / PLAN).exists() else ""
        )
        raise InputError(
            f"{folder} exists, and a run never overwrites anything.", f"Name a new folder{resume}."
        )


def fresh_folder(label: str) -> Path:
    """A new, empty folder under runs/."""
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{re.sub(r'[^A-Za-z0-9]+', '-', label)[:40]}"
    try:
        RUNS.mkdir(exist_ok=True)
        for copy in itertools.count(1):
            folder = RUNS / (stem if copy == 1 else f"{stem}-{copy}")
            try:
                folder.mkdir()
                break
            except FileExistsError:
                continue
    except OSError as error:
        raise unwritable(RUNS.absolute(), error) from None
    return folder.absolute()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / _LOCK)
    make(folder)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another nfhil is writing to {folder}.", "Wait for it to end, or stop it."
        ) from None
    except OSError as error:
        raise unwritable(folder, error) from None
    try:
        yield
    finally:
        lock.release()


def lay_out(folder: Path, bench: Bench, plan: Plan) -> None:
    require_unused(folder)
    save_bench(bench, folder / BENCH)
    write_json(folder / PLAN, plan.model_dump())  # last: it marks the folder as whole


def read_plan(folder: Path) -> Plan:
    if not os.path.isfile(folder / PLAN):
        inside = sorted(path.parent for path in folder.glob(f"*/{PLAN}")) if os.path.isdir(folder) else []
        remedy = f"Name one run, such as {inside[-1]}." if inside else "Name the folder that a run printed."
        raise InputError(f"{folder} is not a run folder: it has no {PLAN}.", remedy)
    return validate(Plan, read_json(folder / PLAN), folder / PLAN, "Restore the file.")


def resume_command(folder: Path, bench: Bench, plan: Plan) -> str | None:
    """A run folder may not choose what code is run, so the user's own must be named again."""
    if plan.kind == "track" or plan.source in ("function", "log"):
        return None  # the receiver has moved on, only Python can go on, or nothing is left to measure
    names = {
        "strategy": plan.strategy,
        "strategies": ",".join(plan.campaign.strategies) if plan.campaign else "",
    }
    names["board"] = ",".join(board.driver or "" for board in bench.boards)
    for table in ("meter", "positioner"):
        names[table] = getattr(getattr(bench.settings, table), "driver", None) or ""
    if plan.campaign is None and not plan.further_spots:
        del names["positioner"]
    options = "".join(f" --{option} {name}" for option, name in names.items() if names_code(name))
    return f"nfhil {plan.command} --resume {in_command(folder)}{options}"
