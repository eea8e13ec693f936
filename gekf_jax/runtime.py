"""Process-wide JAX settings. Nothing here happens on import."""

import contextlib
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src import compilation_cache, xla_bridge

from gekf_jax.checks import InputError

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA runs a loop on the CPU as one kernel if a pass touches fewer bytes than this, and otherwise as
# a hundred, each with more overhead than arithmetic. The step of a batch of 64 fits in 12 MB.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_WHOLE_LOOP_BYTES = 12_000_000
# LLVM would otherwise unroll a loop over one register's worth of runs before it could vectorise it.
_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"
# JAX 0.10 has two code generators for the CPU. The older compiles our programs in 60% of the time,
# and they run about as fast. Later versions have one, and refuse this flag.
_FUSION_EMITTERS = "--xla_cpu_use_fusion_emitters"
_VECTOR_BITS = "--xla_cpu_prefer_vector_width="

_loops_are_kernels, _vector_bytes = False, 32


def setup(*, cores: int | None = None, cache: str | os.PathLike[str] | None = None) -> None:
    """Turn on float64, and let XLA compile a filter's whole loop into one kernel on the CPU.

    Call it first in your program: XLA reads its options once, when JAX makes its first array.

    Args:
        cores: split the CPU into this many devices, for `monte_carlo` to share its runs among.
        cache: a folder in which to keep compiled programs from one process to the next.

    Raises:
        InputError: if `cores` is below 1 or comes too late, or XLA_FLAGS names no readable file.
    """
    jax.config.update("jax_enable_x64", True)
    _set_xla_flags()
    if cache is not None:
        _remove_damaged(Path(cache).expanduser())
        jax.config.update("jax_compilation_cache_dir", str(Path(cache).expanduser()))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if cores is not None:
        if cores < 1:
            raise InputError(f"cores must be at least 1, not {cores}.")
        try:
            jax.config.update("jax_num_cpu_devices", cores)
        except RuntimeError as error:
            raise InputError("setup(cores=...) must come before JAX makes any array.") from error


def _set_xla_flags() -> None:
    global _loops_are_kernels, _vector_bytes
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):  # XLA takes this for the name of a file of flags
        try:
            flags = " ".join(Path(flags).read_text().split())
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"XLA_FLAGS is {flags!r}, which is neither flags that begin with -- nor a file "
                "that can be read. Correct it or unset it."
            ) from error
    for option in (f"{_WHOLE_LOOPS}={_WHOLE_LOOP_BYTES}", _NO_UNROLLING):
        if option.partition("=")[0] not in flags:
            merged = flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{option},")
            flags = merged if merged != flags else f"{flags} {_EXTRA_OPTIONS}{option}"
    if jax.__version_info__ < (0, 11) and _FUSION_EMITTERS not in flags:
        flags = f"{flags} {_FUSION_EMITTERS}=false"
    # XLA leaves the upper half of AVX-512's registers empty unless it is told otherwise.
    if _VECTOR_BITS not in flags and _has_avx512():
        flags = f"{flags} {_VECTOR_BITS}512"
    os.environ["XLA_FLAGS"] = flags.strip()
    if not xla_bridge.backends_are_initialized():
        _loops_are_kernels, _vector_bytes = True, 64 if f"{_VECTOR_BITS}512" in flags else 32


def _has_avx512() -> bool:
    found = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return "X86_V4" in (*found.get("baseline", ()), *found.get("found", ()))


def _remove_damaged(cache: Path) -> None:
    """JAX warns of a truncated entry at every start, and never replaces it.

    Only the entries that have changed since the last check are read.
    """
    stamp = cache / "checked"
    with contextlib.suppress(OSError):  # the folder may be new, read-only or in another's use
        since = stamp.stat().st_mtime if stamp.exists() else 0
        began = time.time() - 1  # files are stamped by a coarser clock
        changed = [entry for entry in cache.glob("*-cache") if entry.stat().st_ctime >= since]
        for entry in changed:
            content = entry.read_bytes()
            try:
                compilation_cache.decompress_executable(content)
            except Exception:  # each compression library has its own
                entry.unlink()
        if changed:
            stamp.touch()
            os.utime(stamp, (began, began))


def loops_are_kernels() -> bool:
    """Whether `setup` came in time for XLA to read its options."""
    return _loops_are_kernels


def vector_bytes() -> int:
    """The width of the CPU's vector registers, as far as XLA uses them."""
    return _vector_bytes


class JaxThreads(ThreadPoolExecutor):
    """Jobs get the caller's float64 setting, which `jax.enable_x64` sets for one thread alone."""

    def submit(self, function: Callable, /, *arguments: Any, **options: Any) -> Future:
        enabled = jax.config.read("jax_enable_x64")

        def job() -> Any:
            with jax.enable_x64(enabled):
                return function(*arguments, **options)

        return super().submit(job)


def available_cores() -> int:
    """The CPU cores that this process may use, which a job scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
