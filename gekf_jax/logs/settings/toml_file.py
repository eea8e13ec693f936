"""TOML files to and from pydantic models, with errors that name the file, the line and the cure."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import tomli_w
from pydantic_core import PydanticCustomError

from gekf_jax.checks import InputError
from gekf_jax.logs.text import read_bytes, to_utf8

MAX_TOML_BYTES = 1_000_000
_MAX_LINES_SEARCHED = 1000
_DEEPEST = 20
_DEEP_KEY = re.compile(
    r"""(?m)(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){200}"""
)
# Each line of a longer text cannot be tried in turn.
_MOST_BYTES_SEARCHED = 30_000
_OUTLANDISH = (
    f"it is nested over {_DEEPEST} deep, or holds an integer beyond 64 bits. No setting needs that."
)

Model = TypeVar("Model", bound=pydantic.BaseModel)


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped `name`, or else all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {', '.join(choices)}."


class TomlTable(pydantic.BaseModel):
    """The base of every TOML table: immutable, and an unknown key is an error."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error, keys, "", type(self).__name__)) from None

    # Or pydantic would build nested tables through it too, and lose where in the file they are.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        fields = cls.model_fields
        for key in table if isinstance(table, Mapping) else ():
            if key not in fields:
                homes = [
                    f"[{name}]"
                    for name, field in fields.items()
                    if key in getattr(field.annotation, "model_fields", ())
                ]
                cure = f"Put it under {' or '.join(homes)}." if homes else suggest(key, fields)
                raise PydanticCustomError(
                    "unknown_key", "Unknown key '{key}'. {cure}", {"key": key, "cure": cure}
                )
        return table


def load_toml(path: str | Path, model: type[Model]) -> Model:
    """Read a TOML file into `model`. Validators find the file's folder in `context["folder"]`."""
    path = Path(path)
    text = to_utf8(read_bytes(path, MAX_TOML_BYTES)).decode()
    return parse_toml(text, model, source=str(path), folder=path.parent)


def from_own_folder(file: Path | None, info: pydantic.ValidationInfo) -> Path | None:
    """A validator that makes a path absolute, so that a copy in another folder finds the file."""
    folder = (info.context or {}).get("folder")
    return (folder / file).absolute() if file and folder else file


def parse_toml(
    text: str, model: type[Model], source: str = "TOML", folder: Path | None = None
) -> Model:
    """Read TOML text into `model`. Messages call the text `source`."""
    # tomllib would take a time that grows with the square of such a key's length.
    if _DEEP_KEY.search(text):
        raise InputError(f"{source}: {_OUTLANDISH}")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r" \(at (?:line (\d+).*|end of document)\)", str(error))
        line = place[1] if place and place[1] else text.rstrip().count("\n") + 1
        raise InputError(
            f"{source}, line {line}: not valid TOML ({str(error).split(' (at ')[0]}). Write each "
            'key once as key = value, with decimal points, and text or units in "straight quotes".'
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: {_OUTLANDISH}") from None
    if not _is_modest(document):
        raise InputError(f"{source}: {_OUTLANDISH}")
    try:
        return model.model_validate(document, context={"folder": folder or Path()})
    except pydantic.ValidationError as error:
        raise InputError(_explain(error, document, text, source)) from None


def _is_modest(node: Any, depth: int = 0) -> bool:
    if isinstance(node, dict | list):
        items = node.values() if isinstance(node, dict) else node
        return depth < _DEEPEST and all(_is_modest(item, depth + 1) for item in items)
    return not isinstance(node, int) or abs(node) < 2**63


def dump_toml(table: pydantic.BaseModel, comment: str = "") -> str:
    """TOML that reads back as `table`, with quantities in data-sheet units."""
    heading = "".join(f"# {line}\n" for line in comment.splitlines())
    body = tomli_w.dumps(table.model_dump(mode="json", exclude_none=True))
    # tomli_w gives each element of a list its own line; a vector reads better on one.
    body = re.sub(
        r"\[\n((?: {4}[^\n{\[]*,\n){1,12})\]",
        lambda match: f"[{', '.join(line.strip()[:-1] for line in match[1].splitlines())}]",
        body,
    )
    return f"{heading}\n{body}" if heading else body


def _explain(error: pydantic.ValidationError, document: Any, text: str, source: str) -> str:
    problem = error.errors()[0]
    location = problem["loc"]
    message = problem["msg"].removeprefix("Value error, ")
    keys = _existing_keys(document, location)
    name = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)[1:]
    if problem["type"] == "unknown_key":
        keys = (*keys, problem["ctx"]["key"])
    elif problem["type"] == "missing":
        message = f"{location[-1]!r} is missing. Add it."
    elif problem["type"] in ("model_type", "model_attributes_type"):
        message = f"This must be a table: write [{name}] with its keys on the lines below."
    elif problem["type"] == "union_tag_not_found":
        message = f"{problem['ctx']['discriminator']} is missing. Add it."
    elif problem["type"] != "value_error" and not isinstance(problem["input"], dict):
        message = f"{message}, not {problem['input']!r}."
    line = _line_of(keys, text)
    return f"{source}{f', line {line}' if line else ''}: {f'{name}: ' if name else ''}{message}"


def _existing_keys(node: Any, location: tuple[Any, ...]) -> tuple[Any, ...]:
    """The steps of a pydantic location that are in the document; the rest name union members."""
    keys = []
    for key in location:
        in_list = isinstance(node, list) and isinstance(key, int) and key < len(node)
        if in_list or (isinstance(node, dict) and key in node):
            keys.append(key)
            node = node[key]
    return tuple(keys)


def _line_of(keys: tuple[Any, ...], text: str) -> int | None:
    """tomllib keeps no positions, so find the first statement after which the key exists."""
    if keys and len(text) > _MOST_BYTES_SEARCHED:
        return _first_mention(keys, text)
    lines = text.split("\n")[:_MAX_LINES_SEARCHED]
    start = 1
    for end in range(1, len(lines) + 1) if keys else ():
        try:
            document = tomllib.loads("\n".join(lines[:end]))
        except tomllib.TOMLDecodeError:
            continue
        if _existing_keys(document, keys) == keys:
            return start
        start = end + 1
    return None


def _first_mention(keys: tuple[Any, ...], text: str) -> int | None:
    """The line that begins with the last of the `keys`, after those that begin with the others."""
    place = 0
    for key in keys:
        if isinstance(key, str):
            found = re.compile(rf"(?m)^[ \t\[]*+{re.escape(key)}\b").search(text, place)
            if found is None:
                return None
            place = found.start()
    return text.count("\n", 0, place) + 1
