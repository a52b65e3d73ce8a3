"""Reading TOML into a model, with errors that name the file, the field and the fix."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from node.errors import UserError
from node.schema.fields import Model
from node.system.text import read_text

M = TypeVar("M", bound=BaseModel)
_ERRORS_SHOWN = 5
_MISSING = {
    "key_file": "is required; make a key with `gridfly keygen mesh.key` and name that file",
    "address_base": "is required; give 0 or 1, whichever the device's manual counts from",
    "expected_nodes": "is required; give the number of nodes in the whole mesh",
}


def read_toml(path: Path, limit: int) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, limit))
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None


def validate(model: type[M], data: dict[str, Any], path: Path, folder: Path | None = None) -> M:
    """Relative paths in the data start from `folder`, by default the one that holds `path`."""
    try:
        return model.model_validate(data, context={"folder": folder or path.absolute().parent})
    except ValidationError as error:
        found = error.errors(include_url=False)
        # A misspelt key also makes the right one missing; the spelling is the cause.
        found.sort(key=lambda each: each["type"] != "extra_forbidden")
        problems = [_located(each, data) for each in found[:_ERRORS_SHOWN]]
        if len(found) > _ERRORS_SHOWN:
            problems.append(f"and {len(found) - _ERRORS_SHOWN} more")
        raise UserError(f"{path}: " + "\n  ".join(problems)) from None


def _located(error: ErrorDetails, data: dict[str, Any]) -> str:
    place = _place(error["loc"], data)
    return f"{place}: {problem_of(error)}" if place else problem_of(error)


def problem_of(error: ErrorDetails) -> str:
    key = str(error["loc"][-1]) if error["loc"] else ""
    match error["type"]:
        case "extra_forbidden" if key == "neighbors":
            problem = "unknown here, or given in both spellings; remove it"
        case "extra_forbidden":
            problem = f"unknown key; {_advice_on_unknown(key)}"
        case "list_type" if key == "on_alarm":
            problem = 'must be a list, since no shell is used: ["program", "argument"]'
        case "missing":
            problem = _MISSING.get(key, "is required; add it")
        case "value_error":
            problem = error["msg"].removeprefix("Value error, ")
        case "int_type" | "float_type" | "bool_type" if isinstance(error["input"], str):
            problem = f"{error['msg'].replace('Input should', 'must')}, without quotes"
        case _:
            problem = error["msg"].replace("Input should", "must")
            if isinstance(error["input"], str | int | float):
                problem += f", not {str(error['input'])[:40]!r}"
    return problem


def _advice_on_unknown(key: str) -> str:
    import difflib  # a daemon with a sound config never needs it

    close = difflib.get_close_matches(key.lower(), set(_known_keys(Model)), 1)
    if not close:
        return "remove it"
    return "it belongs in another table" if close[0] == key else f"did you mean {close[0]}?"


def _place(location: tuple[int | str, ...], data: Any) -> str:
    """Like node['east'].lines[2].flow_mw: by name where there is one, else counting from 1."""
    place = ""
    for step in location:
        if isinstance(step, int) and isinstance(data, list):
            data = data[step]
            label = data.get("name", data.get("id")) if isinstance(data, dict) else None
            place += f"[{label!r}]" if isinstance(label, str) else f"[{step + 1}]"
        elif isinstance(data, dict):
            data = data.get(step)
            place += f".{step}"
    return place.lstrip(".")


def _known_keys(model: type[BaseModel]) -> Iterator[str]:
    yield from model.model_fields
    for derived in model.__subclasses__():
        yield from _known_keys(derived)
