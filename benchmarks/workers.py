"""Processes that keep what they compile, so that they can take turns with others.

This module imports no JAX, so that each process can choose its checkout and its XLA options first.
"""

import importlib
import multiprocessing
import os
import sys
import time
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path

_jobs: dict = {}


def _start(tree: Path, cores: list[int], options: dict | None) -> None:
    os.sched_setaffinity(0, cores)
    sys.path.insert(0, str(tree))
    gekf = importlib.import_module("gekf_jax")
    sys.path.pop(0)  # the benchmarks themselves come from this checkout
    assert Path(gekf.__file__).parents[1] == tree
    if options is None:
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    else:
        gekf.setup(**options)


def _prepare(name: str, case: str, arguments: dict) -> dict:
    _jobs[name] = job = getattr(importlib.import_module("benchmarks.cases"), case)(**arguments)
    return {"steps": job.steps, "compile_seconds": job.compile_seconds, "megabytes": job.megabytes}


def _turn(name: str) -> tuple[float, float]:
    began, cpu = time.perf_counter(), time.process_time()
    _jobs[name].call()
    return time.perf_counter() - began, time.process_time() - cpu


def _move(cores: list[int]) -> None:
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), cores)


class Worker:
    """A process with the `gekf_jax` of `tree`, after `setup(**options)` unless that is None."""

    def __init__(self, tree: Path, cores: list[int], options: dict | None) -> None:
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(1, context, _start, (tree.resolve(), cores, options))

    def prepare(self, name: str, case: str, **arguments) -> Future:
        """Compile the function `case` of `benchmarks.cases`."""
        return self._pool.submit(_prepare, name, case, arguments)

    def turn(self, name: str) -> Future:
        """Run it, for its seconds on the clock and on the CPU."""
        return self._pool.submit(_turn, name)

    def move(self, cores: list[int]) -> None:
        self._pool.submit(_move, cores).result()

    def close(self) -> None:
        self._pool.shutdown()
