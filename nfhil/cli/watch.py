import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from nfhil.cli.options import Json, RunFolder
from nfhil.cli.output import command, say
from nfhil.errors import InputError

_LINGER_S = 1.0  # so that an open page sees how the run ended


def watch(
    folder: RunFolder,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="Default: any free one.")] = 0,
    as_json: Json = False,
    with_parent: Annotated[bool, typer.Option("--with-parent", hidden=True)] = False,
) -> None:
    """Serve a live page for a run, or a replay of one that has ended, until Ctrl-C.

    \b
    Example:
      nfhil watch runs/first
    """
    with command(as_json) as output:
        from nfhil.engine.interrupts import interruptible
        from nfhil.watch.server import WatchServer

        with WatchServer(folder, port) as server, interruptible(), suppress(KeyboardInterrupt):
            output.result({"url": server.url}, f"Watching at {server.url}")
            if hasattr(os, "nice"):
                os.nice(10)  # the run comes first
            if with_parent:
                threading.Thread(target=_stop_with_input, args=(server.shutdown,), daemon=True).start()
            server.serve_forever()


def _stop_with_input(stop: Callable[[], None]) -> None:
    sys.stdin.read()
    stop()


@contextmanager
def watched(
    is_wanted: bool, label: str, out: Path | None, resume: Path | None = None
) -> Iterator[Path | None]:
    """Serves the run's page from another process, which cannot hold up this one. Gives the `out` to use."""
    if not is_wanted:
        yield out
        return
    from nfhil.store import folder as folders

    folder = resume or out or folders.fresh_folder(label)
    if resume is None:
        folders.require_unused(folder)
        folders.make(folder)
    program = [sys.executable, "-m", "nfhil", "watch", str(folder.absolute()), "--json", "--with-parent"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(program, text=True, start_new_session=True, **pipes) as server:  # type: ignore[call-overload]
        try:
            answer = json.loads(server.stdout.readline() or '{"error": "It ended at once."}')
            if "url" not in answer:
                raise InputError(f"The page cannot be served. {answer['error']}", answer.get("remedy", ""))
            say(f"Watching at {answer['url']}")
            yield out if resume else folder
            time.sleep(_LINGER_S)
        finally:
            server.terminate()
            with suppress(OSError):
                folder.rmdir()  # if the run never began
