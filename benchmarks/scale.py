"""How a Monte Carlo study scales, and how soon the command answers.

Each case has a process of its own, and they take turns.
"""

import dataclasses
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gekf_jax as gekf
from benchmarks.workers import worker

CORES = sorted(os.sched_getaffinity(0))[:2]
# The cores of each process, and the runs and duration (s) of each.
CASES = {
    "one core": ([CORES[:1]], 128, 600),
    "two cores": ([CORES], 128, 600),
    "two processes, each with half the runs": ([CORES[:1], CORES[1:]], 64, 600),
    "ten times the runs": ([CORES[:1]], 1280, 600),
    "ten times the runs, two cores": ([CORES], 1280, 600),
    "ten times the duration": ([CORES[:1]], 128, 6000),
}


def _command(runs: int, folder: str) -> dict[str, float]:
    """Seconds to the table of results and to the exit, and the peak resident memory (MB)."""
    arguments, began = ["montecarlo", "paper", "--runs", str(runs), "--out", folder], time.time()
    process = subprocess.Popen(
        [sys.executable, "-u", "-m", "gekf_jax", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"GEKF_CACHE": f"{folder}/cache"},
        preexec_fn=lambda: os.sched_setaffinity(0, CORES),
    )
    process.stdout.readline()
    result = time.time() - began
    process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"gekf {' '.join(arguments)} failed.")
    return {"result": result, "seconds": time.time() - began, "megabytes": usage.ru_maxrss / 1e3}


def _start(cores: int) -> None:
    gekf.setup(cores=cores)
    _study(64 * cores, 300)


def _study(runs: int, duration: float) -> float:
    """The process's peak resident memory (MB) after it."""
    gekf.monte_carlo(dataclasses.replace(gekf.scenario("paper"), duration=duration), runs=runs)
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def measure(rounds: int) -> dict:
    """By case, the median of each figure."""
    turns: dict[str, list[dict]] = {}
    pools = {name: [worker(cores) for cores in case[0]] for name, case in CASES.items()}
    for name, (processes, _, _) in CASES.items():
        for pool, cores in zip(pools[name], processes, strict=True):
            pool.submit(_start, len(cores)).result()
    for _ in range(rounds):
        for name, (_, *size) in CASES.items():
            began = time.perf_counter()
            peaks = [job.result() for job in [pool.submit(_study, *size) for pool in pools[name]]]
            figures = {"seconds": time.perf_counter() - began, "megabytes": sum(peaks)}
            turns.setdefault(name, []).append(figures)
        for runs in (128, 8):
            with tempfile.TemporaryDirectory() as folder:
                for start in ("cold", "cached"):
                    name = f"command, {runs} runs, {start}"
                    turns.setdefault(name, []).append(_command(runs, folder))
    for group in pools.values():
        for pool in group:
            pool.shutdown()
    return {
        name: {key: statistics.median(row[key] for row in rows) for key in rows[0]}
        for name, rows in turns.items()
    }
