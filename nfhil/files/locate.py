"""Finding files: a user's own, and those that ship with nfhil."""

import difflib
import os
import re
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path

import platformdirs

from nfhil.errors import InputError

BACKSLASH_REMEDY = (
    "In double quotes a backslash starts an escape: write a Windows path with forward slashes, "
    "or in single quotes, as in 'C:\\lab\\board.toml'."
)


def shipped_folder(name: str) -> Path:
    """`configs` or `firmware_profiles`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / name if (package / name).is_dir() else package.parent / name


def shipped_names(folder: str) -> list[str]:
    return sorted(path.stem for path in shipped_folder(folder).glob("*.toml"))


def cache_folder() -> Path:
    return Path(os.environ.get("NFHIL_CACHE") or platformdirs.user_cache_dir("nfhil"))


def user_path(text: str, base: Path) -> Path:
    """A path as written in a file that lies in `base`."""
    if any(character < " " for character in text):
        raise InputError(f"The path {text!r} holds a control character.", BACKSLASH_REMEDY)
    return base / Path(text.replace("\\", "/")).expanduser()


def shipped_or_user(name: str, folder: str, kind: str, base: Path) -> Path:
    """The shipped file of that name, or else the user's file."""
    names = shipped_names(folder)
    if name in names:
        return shipped_folder(folder) / f"{name}.toml"
    path = user_path(name, base)
    if not os.path.isfile(path):
        raise InputError(
            f"There is no {kind} file {path}, and no shipped {kind} of that name.",
            f"{nearest(name, names)}Give a path, or one of: {', '.join(names)}.",
        )
    return path


def nearest(name: str, valid: Iterable[str]) -> str:
    """ "Did you mean ...? ", or nothing if no valid name is close."""
    choices = list(valid)
    close = [choice for choice in choices if choice.startswith(name.lower() + "_")]
    close = close or difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.55)
    return f"Did you mean '{close[0]}'? " if close else ""


def in_command(path: object) -> str:
    """Quoted where this system's shell needs it, so that a command that is printed can be pasted."""
    text = str(path)
    if sys.platform != "win32":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"'
