"""Processes that keep what they compile, so that they can take turns with others."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor


def worker(cores: list[int]) -> ProcessPoolExecutor:
    """A new interpreter on these cores, with the XLA options that the user's shell has."""
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, context, os.sched_setaffinity, (0, cores))
    pool.submit(int).result()  # it starts now, before `setup` changes this process's environment
    return pool
