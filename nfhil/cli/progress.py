"""Progress on standard error: a live bar on a terminal, and plain lines in a pipe."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from nfhil.cli.output import say

if TYPE_CHECKING:
    from nfhil.engine.job import Observer, Progress

Show = Callable[[str, int, int | None, str], None]  # stage, done, total, remark

_LINE_EVERY_S = 5.0


class _TimeLeft:
    """The time left, from the rate since the count first moved."""

    def __init__(self) -> None:
        self._since: tuple[float, int] | None = None

    def describe(self, done: int, total: int | None, remark: str) -> str:
        if not done:
            return remark
        if self._since is None or done < self._since[1]:
            self._since = time.perf_counter(), done
        parts = [f"{done:,}/{total:,}" if total else f"{done:,}", remark]
        if total and self._since[1] + 2 < done < total:
            left_s = (time.perf_counter() - self._since[0]) / (done - self._since[1]) * (total - done)
            parts.append(f"{math.ceil(left_s)} s left" if left_s < 120 else f"{left_s / 60:.0f} min left")
        return ", ".join(filter(None, parts))


@contextmanager
def _bar() -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    time_left = _TimeLeft()
    columns = (
        TextColumn("{task.description:<20}", markup=False),
        BarColumn(24),
        TextColumn("{task.fields[text]}"),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None, text="")
        yield lambda stage, done, total, remark: bar.update(
            task, description=stage, completed=done, total=total, text=time_left.describe(done, total, remark)
        )


@contextmanager
def _lines() -> Iterator[Show]:
    time_left, seen, last_s = _TimeLeft(), set(), 0.0

    def show(stage: str, done: int, total: int | None, remark: str) -> None:
        nonlocal last_s
        text = time_left.describe(done, total, remark)
        if stage not in seen or time.perf_counter() > last_s + _LINE_EVERY_S:
            seen.add(stage)
            last_s = time.perf_counter()
            say(f"{stage}: {text}" if text else stage)

    yield show


@contextmanager
def watching_run(*, plain: bool, level: str = "best") -> Iterator["Observer"]:
    from nfhil.acquire.rig import decibels

    with _bar() if sys.stderr.isatty() and not plain else _lines() as show:

        def observe(progress: "Progress") -> None:
            if progress.stage.endswith("."):  # a whole sentence, which should stay on the screen
                say(progress.stage)
                return
            best = "" if progress.best_power is None else f"{level} {decibels(progress.best_power):.1f} dB"
            show(progress.stage, progress.measurements, progress.planned, best)

        yield observe


@contextmanager
def watching_work(stage: str) -> Iterator[Callable[[int, int], None]]:
    with _bar() if sys.stderr.isatty() else _lines() as show:
        yield lambda done, total: show(stage, done, total, "")
