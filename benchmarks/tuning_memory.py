"""Peak memory of a gradient through an hour at 200 Hz.  python -m benchmarks.tuning_memory

No sample is averaged away. With `--fit` it is all of `tune` on that log, with its defaults.
"""

import dataclasses
import resource
import sys
import time

import numpy as np

from gekf_jax.navigation import Settings, prepare
from gekf_jax.records import Recording
from gekf_jax.runtime import setup
from gekf_jax.simulation.builtin import scenario
from gekf_jax.simulation.runs import simulate
from gekf_jax.tuning import OutageLikelihood, tune
from gekf_jax.tuning.parameters import Space, default_parameters
from gekf_jax.tuning.problem import Problem
from gekf_jax.tuning.programs import Method


def main(whole_fit: bool) -> None:
    run = simulate(dataclasses.replace(scenario("drone"), imu_rate=200, duration=3600))
    log, settings = Recording(run.imu, run.gnss), Settings()
    del run
    began = time.process_time()
    if whole_fit:
        result = f"held-out NIS {tune(log).after.held_out_nis_per_dof:.3f}"
    else:
        space = Space(settings, default_parameters(settings, [prepare(log)]))
        x = np.zeros(len(space))
        loss = Problem([log], [OutageLikelihood()], space, Method(), None).loss(x)
        result = f"|gradient| {np.linalg.norm(loss.gradient(loss.at(x))):.4g}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    seconds = time.process_time() - began
    print(f"{len(log.imu.time):,} samples, {result}: {seconds:.0f} CPU s, peak {peak:.2f} GB")


if __name__ == "__main__":
    setup()
    main("--fit" in sys.argv)
