"""TOML and JSON files as pydantic models, with errors that name the key and the remedy."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from nfhil.errors import InputError
from nfhil.files.locate import BACKSLASH_REMEDY, nearest
from nfhil.files.text import read_text

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Index = Annotated[int, Field(ge=0)]
OneOrMany = BeforeValidator(lambda value: value if isinstance(value, list) else [value])

_REMEDY = "Correct it; `nfhil init` writes a commented example."


class Section(BaseModel):
    """A table in a settings file. Strict, so that `true` is never taken for 1."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


Model = TypeVar("Model", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1].strip() if where else ""
        cause = f"{path} is not valid TOML: {error}" + (f": {line[:100]}" if line else ".")
        raise InputError(cause, _toml_remedy(line)) from None


def _toml_remedy(line: str) -> str:
    if "\\" in line:
        return BACKSLASH_REMEDY
    if re.search("[\u2018\u2019\u201c\u201d\u201e\u2212\u2013]", line):
        return "Type plain quotes and minus signs, not a word processor's."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write decimals with a point, and numbers without commas."
    return "Put text in quotes, and write numbers without units, as in 28e9."


def read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.", "Restore it, or make it again.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a file that nfhil wrote.", "Check the path.")
    return content


def require_version(found: object, known: int, source: object) -> None:
    if isinstance(found, int) and found > known:
        raise InputError(
            f"{source} has format version {found}, and this nfhil reads up to {known}.", "Upgrade nfhil."
        )


def validate(model: type[Model], content: dict[str, Any], source: object, remedy: str = _REMEDY) -> Model:
    """Build `model`, or raise one error that lists what is wrong in `source`."""
    if "version" in model.model_fields:
        require_version(content.get("version"), model.model_fields["version"].default, source)
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key is also reported as a missing one; the misspelling is the better clue.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        problems: dict[str, str] = {}
        for detail in details:
            key, problem = _explain(model, detail)
            if not any(f"'{key.split('.')[-1]}'?" in known for known in problems.values()):
                problems.setdefault(key, problem)
        listed = " ".join(list(problems.values())[:5])
        raise InputError(f"{source}: {listed}", remedy) from None


def validate_arguments(model: type[Model], arguments: dict[str, Any]) -> Model:
    """Like `validate`, for a call: NumPy's numbers and any sequence are as good as Python's own."""
    return validate(model, plain(arguments), "An argument is wrong", "Correct it.")


def plain(value: Any) -> Any:
    """A copy in the types that a file would give. A key whose value is None is left out."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    value = value.tolist() if hasattr(value, "tolist") else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return [plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _explain(model: type[BaseModel], detail: ErrorDetails) -> tuple[str, str]:
    names: list[str] = []
    section: type[BaseModel] | None = model
    for part in detail["loc"]:
        if section is None or not isinstance(part, str):
            continue
        if part in section.model_fields:
            names.append(part)
            section = _section_in(section.model_fields[part].annotation)
        elif part != detail["loc"][-1] or detail["type"] != "extra_forbidden":
            names.append(part)  # a name that the user chose, such as a profile's field
        else:
            key, valid = ".".join([*names, part]), list(section.model_fields)
            hint = _right_table(model, part) or nearest(part, valid) or f"Valid keys: {', '.join(valid)}."
            return key, f"Unknown key '{key}'. {hint}".strip()
    key = ".".join(names)
    if detail["type"] == "missing":
        return key, f"'{key}' is missing."
    if detail["type"] == "value_error":
        return key, f"{key + ': ' if key else ''}{detail['ctx']['error']}"
    wanted = detail["msg"].replace("Input should", "it should")
    return key, f"'{key}' is {detail['input']!r:.60}, but {wanted[0].lower()}{wanted[1:]}."


def _right_table(model: type[BaseModel], key: str) -> str:
    for name, field in model.model_fields.items():
        section = _section_in(field.annotation)
        if section and key in section.model_fields:
            return f"It belongs under [{name}]."
    return "It belongs above the first table." if key in model.model_fields else ""


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
