"""A prediction and a position update of the plain filter, in exported C and in JAX.

python -m benchmarks.export [--turns 9]
"""

import argparse
import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import gekf_jax as gekf
from benchmarks.problem import densities, our_filter, problem
from gekf_jax.export import export_filter

_LOOP = """
#include "gekf.h"
int filter_all(int steps, double dt, const gekf_inputs *inputs, const double *fixes,
               const double *sigma, gekf_solution *last)
{
    gekf_filter filter;
    gekf_initial initial;
    gekf_default_initial(&initial);
    int failures = gekf_start(&filter, 0, &initial) != GEKF_OK;
    for (int k = 0; k < steps; k++) {
        failures += gekf_predict(&filter, &inputs[k], dt) != GEKF_OK;
        failures += gekf_update_gnss(&filter, &fixes[3 * k], sigma, 0) != GEKF_OK;
    }
    return failures + (gekf_estimate(&filter, last) != GEKF_OK);
}
"""
_STEPS = 18_000
_FLAGS = ("-O2", "-O2 -march=native")


def _in_jax() -> Callable[[], object]:
    task = problem(_STEPS)
    arguments = jax.device_put((densities(task), task.first_run()))
    program = jax.jit(our_filter(task)).lower(*arguments).compile()
    return lambda: jax.block_until_ready(program(*arguments))


def _in_c(folder: Path) -> dict[str, Callable[[], object]]:
    task = problem(_STEPS)
    logs = task.first_run()
    setup = task.scenario
    filter = gekf.ins_filter("gekf", "ecef", setup.imu, gravity=setup.gravity)
    sigma = setup.gnss.position_sigma * np.ones(3)
    aid = gekf.Aid(gekf.GnssPosition(), logs.fixes, sigma)
    schedule = gekf.Schedule(np.full(_STEPS, task.dt), logs.inputs, {"gnss": aid})
    export_filter(filter, filter.start(*task.start, setup.start_sigma), schedule, folder)
    (folder / "loop.c").write_text(_LOOP)
    arrays = [np.hstack([logs.inputs.gyro, logs.inputs.accel]), logs.fixes, sigma, np.zeros(43)]
    arrays = [np.ascontiguousarray(array) for array in arrays]

    def built(number: int, flags: str) -> Callable[[], None]:
        command = [os.environ.get("CC", "cc"), *flags.split(), "-shared", "-fPIC", "loop.c"]
        subprocess.run([*command, "gekf.c", "-lm", "-o", f"{number}.so"], cwd=folder, check=True)
        function = ctypes.CDLL(str(folder / f"{number}.so")).filter_all

        def call() -> None:
            pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
            failures = function(_STEPS, ctypes.c_double(task.dt), *pointers)
            if failures or np.linalg.norm(arrays[-1][4:7] - task.true_positions[-1]) > 10:
                raise RuntimeError("The exported filter has lost the vehicle.")

        return call

    return {f"C, {flags}": built(number, flags) for number, flags in enumerate(_FLAGS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=9)
    turns = parser.parse_args().turns
    gekf.setup(cores=1)
    with tempfile.TemporaryDirectory() as folder:
        calls = {"JAX": _in_jax()} | _in_c(Path(folder))
        best = dict.fromkeys(calls, np.inf)
        for _ in range(turns):
            for name, call in calls.items():
                began = time.perf_counter()
                call()
                best[name] = min(best[name], time.perf_counter() - began)
    for name, seconds in best.items():
        step = seconds / _STEPS * 1e6
        print(f"{name}: {step:.2f} µs a step, {seconds / best['JAX']:.2f} times JAX's")


if __name__ == "__main__":
    main()
