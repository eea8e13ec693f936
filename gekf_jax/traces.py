"""Traced programs, kept on disk. JAX's own cache saves compiling them, but not tracing them."""

import contextlib
import functools
import hashlib
import importlib.metadata
import pickle
import re
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax import export

import gekf_jax

_folder: ContextVar[Path | None] = ContextVar("folder of traces", default=None)


@contextlib.contextmanager
def keeping_traces(folder: Path | None) -> Iterator[None]:
    """Not around a model of a user's: traces are filed under this package's source alone."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def kept(name: str, function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)` under `jit`, which a later process need not trace again.

    Whatever else the function depends on must show in `name`.
    """
    if (folder := _folder.get()) is None or _edited_since_import():
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    identity = repr((_versions(), jax.config.values, jax.devices(), tree, shapes))
    path = folder / f"{name}-{_digest(re.sub(' at 0x[0-9a-fA-F]+', '', identity).encode())}.trace"
    if (content := _read(path)) is None:
        content = _trace(function, tree, shapes)
        if not _edited_since_import():  # tracing may itself import a module
            with contextlib.suppress(OSError):  # the next start is only slower
                path.write_bytes(f"{_digest(content)}\n".encode() + content)
    program, positions = pickle.loads(content)
    results = export.deserialize(program).call(*leaves)
    return jax.tree.map(results.__getitem__, positions)


def kept_jit(function: Callable) -> Callable:
    """`equinox.filter_jit`, with the trace `kept`. The function must be one of this package's."""

    @eqx.filter_jit
    @functools.wraps(function)
    def program(*arguments: Any) -> Any:
        arrays, others = eqx.partition(arguments, eqx.is_array)
        static = _digest(repr(jax.tree.leaves(others)).encode())[:16]
        name = f"{function.__name__.strip('_')}-{static}"
        return kept(name, lambda arrays: function(*eqx.combine(arrays, others)), arrays)

    return program


def _trace(function: Callable, tree: Any, shapes: list) -> bytes:
    """The program on flat lists, and its result with each array's position in place of it."""
    positions = []

    def flat(*leaves: Any) -> list:
        structure: Any
        results, structure = jax.tree.flatten(function(*tree.unflatten(leaves)))
        positions.append(structure.unflatten(range(len(results))))
        return results

    # The check is for programs that outlive their version of JAX, which these do not.
    unchecked = [export.DisabledSafetyCheck.custom_call("LayoutConstraint")]
    program = export.export(jax.jit(flat), disabled_checks=unchecked)(*shapes)
    return pickle.dumps((program.serialize(), positions[0]))


def _read(path: Path) -> bytes | None:
    """None if the file is missing, damaged, or still being written."""
    try:
        digest, _, content = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    return content if digest == _digest(content).encode() else None


def _sources() -> list[Path]:
    return sorted(Path(__file__).parent.rglob("*.py"))


def _edited_since_import() -> bool:
    """Whether the source on disk, under which traces are filed, may not be the code that runs."""
    try:
        times = [t for s in map(Path.stat, _sources()) for t in (s.st_mtime, s.st_ctime)]
    except OSError:
        return True
    return any(gekf_jax._IMPORT_TIME - 0.05 <= changed <= time.time() + 1 for changed in times)


@functools.cache
def _versions() -> list[str]:
    ours = _digest(b"".join(path.read_bytes() for path in _sources()))
    return [ours, *map(importlib.metadata.version, ("jax", "jaxlib", "equinox", "diffrax"))]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
