"""Finding code by name: ours, an installed package's, or the user's own `module:name`."""

import importlib
import importlib.metadata
import pkgutil
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nfhil.errors import InputError
from nfhil.files.locate import nearest


@dataclass(frozen=True)
class Catalogue:
    """The things of one kind that can be named. Ours are the modules of a package: `two_stage.py` holds
    `two_stage`, and is named "two-stage". An installed package's are its entry points."""

    kind: str
    package: str
    entry_points: str
    unlisted: Collection[str] = ()  # modules of the package that are no such thing

    def shipped(self) -> dict[str, str]:
        """Each name, with its `module:name`."""
        modules = pkgutil.iter_modules(importlib.import_module(self.package).__path__)
        names = [module.name for module in modules if module.name not in self.unlisted]
        return {name.replace("_", "-"): f"{self.package}.{name}:{name}" for name in names}

    def find(self, name: str) -> Callable[..., Any]:
        """A shipped or an installed one. This is all that a file may name."""
        known = self.shipped()
        if name not in known:  # listing what is installed is slow
            installed = importlib.metadata.entry_points(group=self.entry_points)
            known |= {entry.name: entry.value for entry in installed}
        if name not in known:
            raise InputError(
                f"There is no {self.kind} '{name}'.",
                f"{nearest(name, known)}Choose from: {', '.join(known)}. Your own module:name can be given "
                "on the command line or from Python.",
            )
        return self._load(known[name])

    def find_or_import(self, name: str) -> Callable[..., Any]:
        """The same, or `module:name`. For names from the command line or from Python."""
        if not names_code(name):
            return self.find(name)
        # A console script does not look in the working folder. Last, so that nothing there shadows a library.
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        return self._load(name)

    def _load(self, target: str) -> Callable[..., Any]:
        module, _, name = target.partition(":")
        try:
            found = getattr(importlib.import_module(module), name)
            if not callable(found):
                raise TypeError(f"'{name}' is not a function or a class")
        except Exception as error:  # importing runs the module, and a vendor's may raise anything
            raise InputError(
                f"Cannot load the {self.kind} '{target}': {error}.",
                "Give module:name, with the module in this folder or installed, and without '.py'.",
            ) from error
        return found


def names_code(name: str) -> bool:
    """Whether this is a `module:name`, which could run any code, and so is never taken from a file."""
    return ":" in name
