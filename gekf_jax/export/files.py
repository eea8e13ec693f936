"""The folder of an export."""

import dataclasses
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path

from gekf_jax.checks import InputError
from gekf_jax.export.functions import Function
from gekf_jax.export.interface import Field, Library
from gekf_jax.export.source import header, source
from gekf_jax.export.vectors import Recorder
from gekf_jax.logs.outputs.folder import OutputFolder

_NAMES = ("gekf.h", "gekf.c", "vectors.h", "test.c", "Makefile")
_MARK = "gekf_jax wrote this file, and the next export into its folder replaces it."
_NO_SETTING = Field("unused", 0.0, "This filter has no settings, but C has no empty struct.")


def write(
    library: Library,
    script: Callable[[Recorder], None],
    folder: str | Path,
    examples: Sequence[str] = (),
) -> list[Path]:
    """Write a library, the vectors of the calls that `script` makes, and these examples."""
    names = [*_NAMES, *examples]
    out = OutputFolder(folder, names)
    for name in names:
        _require_own(out.path(name))
    settings = dataclasses.replace(library.settings, fields=[*library.settings.fields, _NO_SETTING])
    library = dataclasses.replace(library, settings=settings)
    functions = [Function(call, library) for call in library.calls]
    defaults = library.settings.value
    used = set().union(*(function.used_settings for function in functions))
    fields = [field for field in library.settings.fields if field.name in used]
    if not fields:
        fields = [_NO_SETTING]
    library = dataclasses.replace(library, settings=dataclasses.replace(settings, fields=fields))
    recorder = Recorder(library, functions, defaults)
    script(recorder)
    recorder.require_each_reached()
    texts = {
        "gekf.h": header(library, functions),
        "gekf.c": source(library, functions),
        "vectors.h": recorder.text(),
    }
    templates = resources.files("gekf_jax.export") / "templates"
    for name in names:
        text = texts.get(name) or (templates / name).read_text()
        mark = f"# {_MARK}" if name == "Makefile" else f"/* {_MARK} */"
        out.write_text(name, f"{text}\n{mark}\n")
    return [out.path(name) for name in names]


def _require_own(path: Path) -> None:
    """A Makefile or a test.c may well be a user's own."""
    if path.exists() and _MARK.encode() not in path.read_bytes():
        raise InputError(
            f"{path} would be replaced, and no export wrote it. Choose another folder, or move it."
        )
