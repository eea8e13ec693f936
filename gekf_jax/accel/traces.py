"""Traced programs, kept on disk. JAX's own cache saves compiling them, but not tracing them."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import export
from jaxtyping import PyTree

import gekf_jax
from gekf_jax.accel import switch
from gekf_jax.accel.exporting import own_export
from gekf_jax.devices import current_device

# One for all threads, so that none traces and compiles what another has kept.
_folder: Path | None = None
_preloading: dict[Path, Future["_Program"]] = {}


class _Program(NamedTuple):
    """A function of flat arrays, and its result with each array's position in place of it."""

    flat: Callable
    positions: Any
    shapes: Sequence

    def __call__(self, leaves: list) -> Any:
        return jax.tree.map(self.flat(*leaves).__getitem__, self.positions)

    def zeros(self) -> PyTree:
        arrays = [np.zeros(like.shape, like.dtype) for like in self.shapes]
        return jax.tree.map(arrays.__getitem__, self.positions)


@contextlib.contextmanager
def keeping_traces(folder: Path | None) -> Iterator[None]:
    """Not around a model of a user's: traces are filed under this package's source alone."""
    global _folder
    outer = _folder
    _folder = folder
    try:
        yield
    finally:
        _folder = outer


def stop_keeping_traces() -> None:
    """For the rest of the `keeping_traces` block that it is called in."""
    global _folder
    _folder = None


def _is_keeping() -> bool:
    return _folder is not None and switch.is_on()


def kept(name: str, function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)` under `jit`, which a later process need not trace again.

    Whatever else the function depends on must show in `name`.
    """
    if not _is_keeping() or _edited_since_import():
        return function(*arguments)
    return _find(name, function, arguments, False)(jax.tree.leaves(arguments))


class kept_jit:
    """`equinox.filter_jit`, with the trace `kept`. The function must be one of this package's."""

    def __init__(self, function: Callable) -> None:
        self._function = function
        self._plain = eqx.filter_jit(function)
        self._programs: dict[tuple, _Program | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        program = self._program(arguments)
        if program is None:
            return self._plain(*arguments)
        return program([*filter(eqx.is_array, jax.tree.leaves(arguments))])

    def ahead(self, *arguments: Any) -> Any:
        """Start compiling, and return zeros like the result; or None if traces are not kept.

        The next program can then be traced on those zeros while this one compiles.
        """
        program = self._program(arguments)
        return program and program.zeros()

    def _program(self, arguments: tuple) -> _Program | None:
        if not _is_keeping():
            return None
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return None
        key = tree, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        if key not in self._programs:
            self._programs[key] = None if _edited_since_import() else self._find(arguments)
        return self._programs[key]

    def _find(self, arguments: tuple) -> _Program:
        arrays, others = eqx.partition(arguments, eqx.is_array)
        static = _digest(repr(jax.tree.leaves(others)).encode())[:16]
        name = f"{self._function.__name__.strip('_')}-{static}"
        return _find(name, lambda *own: self._function(*eqx.combine(own, others)), arrays, True)


def preload(*names: str) -> None:
    """Start loading the `kept_jit` programs of these names that were used last.

    That takes XLA a second, in which Python can read the logs. Most runs are like the one before.
    """
    if _folder is None or not _is_keeping():
        return
    pool = ThreadPoolExecutor(1)
    for name in names:
        with contextlib.suppress(OSError, ValueError):  # there may be none
            path = max(_folder.glob(f"{name}-*-{_version()}.trace"), key=os.path.getatime)
            content = _read(path)
            if content:
                _preloading[path] = pool.submit(_load, content, compiled=True)
    pool.shutdown(wait=False)


def _find(name: str, function: Callable, arguments: tuple, compiled: bool) -> _Program:
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    identity = re.sub(" at 0x[0-9a-fA-F]+", "", repr((current_device(), tree, shapes)))
    path = Path(_folder or "", f"{name}-{_digest(identity.encode())}-{_version()}.trace")
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))  # for `preload`
    if path in _preloading:
        return _preloading.pop(path).result()
    content = _read(path)
    if content is None:
        content = _trace(function, tree, shapes)
        if not _edited_since_import():  # tracing may itself import a module
            with contextlib.suppress(OSError):  # the next start is only slower
                path.write_bytes(f"{_digest(content)}\n".encode() + content)
    return _load(content, compiled)


def _load(content: bytes, compiled: bool) -> _Program:
    serialized, positions = pickle.loads(content)
    exported = export.deserialize(serialized)
    if not compiled:
        return _Program(exported.call, positions, exported.out_avals)
    pool = ThreadPoolExecutor(1)
    job = pool.submit(jax.jit(exported.call).lower(*exported.in_avals).compile)
    pool.shutdown(wait=False)
    return _Program(lambda *leaves: job.result()(*leaves), positions, exported.out_avals)


def _trace(function: Callable, tree: PyTree, shapes: list) -> bytes:
    positions = []

    def flat(*leaves: Any) -> list:
        structure: Any
        results, structure = jax.tree.flatten(function(*tree.unflatten(leaves)))
        positions.append(structure.unflatten(range(len(results))))
        return results

    # The check is for programs that outlive their version of JAX, which these do not.
    unchecked = [export.DisabledSafetyCheck.custom_call("LayoutConstraint")]
    platforms = ["cpu"] if current_device().platform == "cpu" else None
    with own_export():
        exporter = export.export(jax.jit(flat), platforms=platforms, disabled_checks=unchecked)
        program = exporter(*shapes)
    return pickle.dumps((program.serialize(), positions[0]))


def _read(path: Path) -> bytes | None:
    """None if the file is missing, damaged, or still being written."""
    try:
        digest, _, content = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    return content if digest == _digest(content).encode() else None


def _sources() -> list[Path]:
    return sorted(Path(gekf_jax.__file__).parent.rglob("*.py"))


def _edited_since_import() -> bool:
    """Whether the source on disk, under which traces are filed, may not be the code that runs."""
    try:
        times = [t for s in map(Path.stat, _sources()) for t in (s.st_mtime, s.st_ctime)]
    except OSError:
        return True
    return any(gekf_jax._IMPORT_TIME - 0.05 <= changed <= time.time() + 1 for changed in times)


def _version() -> str:
    return _digest(repr((_versions(), jax.config.values)).encode())[:16]


@functools.cache
def _versions() -> list[str]:
    ours = _digest(b"".join(path.read_bytes() for path in _sources()))
    return [ours, *map(importlib.metadata.version, ("jax", "jaxlib", "equinox", "diffrax"))]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
