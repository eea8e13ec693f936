"""XLA's options for the CPU, which it reads once, when JAX makes its first array."""

import os
from pathlib import Path

import jax
import numpy as np

from gekf_jax.checks import InputError

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA runs a loop on the CPU as one kernel if a pass touches fewer bytes than this, and otherwise as
# a hundred, each with more overhead than arithmetic. The step of a batch of 64 fits in 12 MB.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_WHOLE_LOOP_BYTES = 12_000_000
# LLVM would otherwise unroll a loop over one register's worth of runs before it could vectorise it.
_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"
# JAX 0.10 has two code generators for the CPU. The older compiles our programs in 60% of the time,
# and they run about as fast. Later versions have one, and refuse the flag that chooses. They ignore
# this option, which matters to a child process that inherits it.
_OLDER_EMITTERS = "xla_cpu_disable_new_fusion_emitters"
_VECTOR_BITS = "--xla_cpu_prefer_vector_width="

_loops_are_kernels = False
_vector_bytes = 32


def set_flags() -> None:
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
    options = [f"{_WHOLE_LOOPS}={_WHOLE_LOOP_BYTES}", _NO_UNROLLING]
    if jax.__version_info__ < (0, 11):
        options.append(_OLDER_EMITTERS)
    for option in options:
        if option.partition("=")[0] not in flags:
            merged = flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{option},")
            flags = merged if merged != flags else f"{flags} {_EXTRA_OPTIONS}{option}"
    # XLA leaves the upper half of AVX-512's registers empty unless it is told otherwise.
    if _VECTOR_BITS not in flags and _has_avx512():
        flags = f"{flags} {_VECTOR_BITS}512"
    os.environ["XLA_FLAGS"] = flags.strip()
    if not _has_started():
        _loops_are_kernels = True
        _vector_bytes = 64 if f"{_VECTOR_BITS}512" in flags else 32


def _has_started() -> bool:
    """Whether XLA has read its options. From then on JAX refuses another number of devices."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _has_avx512() -> bool:
    found = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return "X86_V4" in (*found.get("baseline", ()), *found.get("found", ()))


def loops_are_kernels() -> bool:
    """Whether `setup` came in time for XLA to read its options."""
    return _loops_are_kernels


def vector_bytes() -> int:
    """The width of the CPU's vector registers, as far as XLA uses them."""
    return _vector_bytes
