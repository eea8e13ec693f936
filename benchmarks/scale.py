"""How a Monte Carlo study scales, and how soon the command answers. Each case is a process."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time

import gekf_jax as gekf

# Cores, runs and duration (s).
CASES = {
    "base": (1, 128, 600),
    "two cores": (2, 128, 600),
    "ten times the runs": (1, 1280, 600),
    "ten times the duration": (1, 128, 6000),
}


def _child(arguments: list[str], cores: int, cache: str) -> tuple[str, float, float]:
    """Its output, its seconds and its peak resident memory (MB)."""
    allowed, began = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", *arguments],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"GEKF_CACHE": cache},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(arguments)} failed.")
    return output, time.perf_counter() - began, usage.ru_maxrss / 1e3


def measure() -> dict:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for runs in (128, 8):
            command = ["gekf_jax", "montecarlo", "paper", "--runs", str(runs), "--out", folder]
            for name in ("cold", "cached"):
                _, seconds, megabytes = _child(command, 2, f"{folder}/cache{runs}")
                results[f"command, {runs} runs, {name}"] = {
                    "seconds": seconds,
                    "megabytes": megabytes,
                }
        for name, case in CASES.items():
            # With no cache each process compiles, so that their peaks can be compared.
            output, _, megabytes = _child(["benchmarks.scale", *map(str, case)], case[0], "")
            results[name] = {"seconds": float(output), "megabytes": megabytes}
    return results


def _one_case(cores: int, runs: int, duration: int) -> float:
    gekf.setup(cores=cores)
    paper, seconds = gekf.scenario("paper"), []
    gekf.monte_carlo(dataclasses.replace(paper, duration=300))
    for _ in range(3 if runs * duration < 1e5 else 1):
        began = time.perf_counter()
        gekf.monte_carlo(dataclasses.replace(paper, duration=duration), runs=runs)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


if __name__ == "__main__":
    print(_one_case(*map(int, sys.argv[1:])))
