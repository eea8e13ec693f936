import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from gekf_jax import InputError, setup
from gekf_jax.runtime import JaxThreads

PROGRAM = """
import sys, jax, gekf_jax
gekf_jax.setup(cache=sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.device_count(), jax.jit(lambda x: x + 1)(1))
"""


def test_a_file_of_flags_is_read_and_a_truncated_cache_entry_is_replaced(tmp_path):
    (flags := tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")

    def start():
        command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM, tmp_path / "cache"]
        done = subprocess.run(
            command, env=os.environ | {"XLA_FLAGS": str(flags)}, capture_output=True, text=True
        )
        assert (done.returncode, done.stdout) == (0, "3 2\n"), done.stderr

    start()
    (entry,) = (tmp_path / "cache").glob("*lambda*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    start()
    assert entry.stat().st_size > 0.9 * size


def test_flags_that_name_no_file_are_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="XLA_FLAGS"):
        setup()


def test_a_thread_computes_in_its_callers_precision():
    with JaxThreads(1) as pool:
        with jax.enable_x64(False):
            (narrow,) = pool.map(jnp.ones, [1])
        (wide,) = pool.map(jnp.ones, [1])
    assert (narrow.dtype, wide.dtype) == (jnp.float32, jnp.float64)
