"""Writing a file so that a reader sees all of it or none of it."""

import errno
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from nfhil.errors import InputError


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block ends well."""
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def require_writable(path: Path) -> None:
    """Fail now, and not after a long measurement, if `path` cannot become a file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder.", "Give the name of a file.")
    trial = path.parent / f".{uuid.uuid4().hex[:8]}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise unwritable(path, error) from None


def require_suffix(path: Path, suffixes: tuple[str, ...]) -> str:
    """The path's suffix in lower case, which chooses the format."""
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"The name {path} does not say which format to write.", f"End it in {', '.join(suffixes)}."
        )
    return path.suffix.lower()


def unwritable(path: Path, error: OSError) -> InputError:
    if isinstance(error, PermissionError):  # also how Windows refuses a file that another program has open
        remedy = "Close it in any program that has it open, such as Excel, and check its permissions."
    elif error.errno in (errno.ENOSPC, getattr(errno, "EDQUOT", None)):
        remedy = "Free some space, or choose another place."
    else:
        remedy = "Check the path, or choose another place."
    return InputError(f"Cannot write {path}: {error.strerror}.", remedy)
