"""Results on standard output, and errors as a cause and a remedy with the right exit status."""

import io
import json
import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

import typer

from nfhil.errors import NfhilError

if TYPE_CHECKING:
    from nfhil.store.result import Result
    from nfhil.store.tables import TableResult

INTERRUPTED = 130


class Output:
    def __init__(self, as_json: bool) -> None:
        self.as_json, self._stdout = as_json, sys.stdout

    def result(self, content: Mapping[str, Any], text: str) -> None:
        print(json.dumps(content, allow_nan=False) if self.as_json else text, file=self._stdout, flush=True)

    def run_result(self, result: "Result", **more: str) -> None:
        from nfhil.report.wording import describe_result

        lines = describe_result(result) | {name.capitalize(): value for name, value in more.items()}
        self.result({**result.to_json(), **more}, facts(lines | {"Run folder": str(result.run_dir)}))
        warn(result.warnings)

    def table_result(self, result: "TableResult") -> None:
        from nfhil.report.wording import describe_table, summary_rows

        lines = describe_table(result) | {"Run folder": str(result.run_dir)}
        summary = [table(rows)] if (rows := summary_rows(result)) else []
        self.result(result.to_json(), "\n\n".join([*summary, facts(lines)]))
        warn(result.warnings)


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def facts(lines: Mapping[str, str]) -> str:
    return table([[name, value] for name, value in lines.items()])


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


class _WireLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def command(as_json: bool, verbose: bool = False) -> Iterator[Output]:
    """Whatever else prints, such as a user's strategy, goes to standard error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows pipe cannot take every path
    output, wire, handler = Output(as_json), logging.getLogger("nfhil.wire"), _WireLog()
    if verbose:
        wire.setLevel(logging.DEBUG)
        wire.addHandler(handler)
    try:
        with redirect_stdout(sys.stderr):
            yield output
    except (NfhilError, KeyboardInterrupt) as error:
        is_ours = isinstance(error, NfhilError)
        cause, remedy = (error.cause, error.remedy) if isinstance(error, NfhilError) else ("Interrupted.", "")
        notes = getattr(error, "__notes__", [])
        say("\n".join(filter(None, [f"Error: {cause}" if is_ours else cause, remedy, *notes])))
        if as_json:
            output.result({"error": cause, "remedy": " ".join([remedy, *notes]).strip()}, "")
        raise typer.Exit(getattr(error, "exit_status", INTERRUPTED)) from None
    finally:
        wire.removeHandler(handler)
        wire.setLevel(logging.NOTSET)
