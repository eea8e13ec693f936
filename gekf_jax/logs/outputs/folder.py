"""Output files that appear whole or not at all, and never replace an input."""

import contextlib
import dataclasses
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import pydantic

import gekf_jax
from gekf_jax.checks import InputError

FORMAT_VERSION = 1


@contextlib.contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """A temporary path to write to. It takes the place of `path` if the block ends normally."""
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic(path) as partial:
        # A file name that is not valid Unicode may be quoted in the text.
        partial.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def to_json(value: Any) -> Any:
    """Plain JSON values from arrays, paths, dataclasses and settings. NaN and ±inf become null."""
    if isinstance(value, pydantic.BaseModel):
        value = value.model_dump(exclude_none=True)
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


class OutputFolder:
    """The folder that a command writes to. Make it before the work, so that a refusal is prompt.

    Args:
        folder: created if need be.
        names: every file that may be written.
        inputs: the files being read. None of them, nor a link to one, may be among the outputs.
    """

    def __init__(
        self,
        folder: str | Path,
        names: Iterable[str] = ("summary.json", "report.html"),
        inputs: Iterable[str | Path | None] = (),
    ) -> None:
        self.folder = Path(folder)
        self._paths = {name: self.folder / name for name in names}
        sources = [Path(path) for path in inputs if path is not None and Path(path).exists()]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"{self.folder}: cannot write to this folder ({reason}). Choose another --out."
            ) from None
        for path in self._paths.values():
            if path.is_dir():
                raise InputError(f"{path} is a folder, not a file. Choose another --out.")
            if path.exists() and any(path.samefile(source) for source in sources):
                raise InputError(f"{path} is an input and would be replaced. Choose another --out.")

    def path(self, name: str) -> Path:
        """Where one of the declared files goes."""
        return self._paths[name]

    def write_text(self, name: str, text: str) -> None:
        write_text(self.path(name), text)

    def write_summary(
        self, command: str, results: Mapping[str, Any], *, settings: Any, seed: int | None = None
    ) -> None:
        """Write summary.json: `results` at its top level, beside what it takes to repeat them."""
        summary = {
            "format_version": FORMAT_VERSION,
            "command": command,
            "versions": {"gekf_jax": gekf_jax.__version__, "jax": jax.__version__},
            "seed": seed,
            **results,
            "settings": settings,
        }
        text = json.dumps(to_json(summary), indent=2, allow_nan=False)
        self.write_text("summary.json", text + "\n")
