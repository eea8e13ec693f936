"""Do the 95% intervals cover the truth?  python -m benchmarks.tuning_coverage [SEEDS]

A multicopter's fixes come 110 ms late from an antenna 1 m away. Every fit starts with no delay, no
lever arm, and all noise 30 times too large (even seeds) or too small (odd seeds).
"""

import dataclasses
import math
import sys

import numpy as np

from gekf_jax.navigation import Settings
from gekf_jax.records import Recording
from gekf_jax.runtime import setup
from gekf_jax.simulation import GnssSpec, Scenario
from gekf_jax.simulation.builtin import scenario
from gekf_jax.simulation.runs import simulate
from gekf_jax.specs import ImuSpec
from gekf_jax.tuning import tune
from gekf_jax.tuning.results import Tuning

IMU = ImuSpec.preset("consumer", gyro_noise=math.radians(2) / 60, accel_noise=0.01)
LEVER_ARM, DELAY = (0.6, -0.48, -0.64), 0.11
DENSITIES = ("gyro_noise", "accel_noise", "gyro_bias_walk", "accel_bias_walk")
TRUTH = {
    **{f"imu.{name}": float(getattr(IMU, name)) for name in DENSITIES},
    **{f"gnss.{kind}_sigma_factor": 1.0 for kind in ("position", "velocity")},
    **{f"gnss.{kind}_delay": DELAY for kind in ("position", "velocity")},
    **{f"gnss.lever_arm.{axis}": value for axis, value in zip("xyz", LEVER_ARM, strict=True)},
}


def flight() -> Scenario:
    gnss = GnssSpec(5, 0.05, 0.03, lever_arm=LEVER_ARM, delay=DELAY)
    return dataclasses.replace(scenario("drone"), imu=IMU, imu_rate=25, gnss=gnss, duration=110)


def recording(seed: int) -> Recording:
    run = simulate(flight(), seed)
    return Recording(run.imu, run.gnss)


def wrong_by(factor: float) -> Settings:
    return Settings(IMU).replace(
        imu={name: factor * getattr(IMU, name) for name in DENSITIES},
        gnss={"position_sigma_factor": factor, "velocity_sigma_factor": factor},
    )


def fit(seed: int, factor: float) -> Tuning:
    return tune(recording(seed), wrong_by(factor), parameters=list(TRUTH))


def summarize(fits: list[Tuning]) -> None:
    print(f"{'':28}{'truth':>10}{'median':>10}{'determined':>12}{'covered':>9}")
    hits = []
    for name, truth in TRUTH.items():
        found = [one.parameters[name] for one in fits]
        covered = [p.lower <= truth <= p.upper for p in found if p.determined]
        median = np.median([p.optimum for p in found])
        print(f"{name:28}{truth:10.3g}{median:10.3g}{len(covered):12}{sum(covered):9}")
        hits += covered
    print(f"covered {sum(hits)} of {len(hits)}: {np.mean(hits):.1%}")
    print(f"converged {sum(one.converged for one in fits)} of {len(fits)}")


def disagreement(one: Tuning, other: Tuning) -> float:
    """The largest difference in a determined parameter, in standard errors."""
    pairs = zip(one.parameters.values(), other.parameters.values(), strict=True)
    return max(
        abs(a.optimum - b.optimum) / (a.upper - a.lower) * 3.92 for a, b in pairs if a.determined
    )


def main(seeds: int) -> None:
    fits = [fit(seed, 1 / 30 if seed % 2 else 30) for seed in range(seeds)]
    summarize(fits)
    for seed in range(min(seeds, 4)):
        apart = disagreement(fits[seed], fit(seed, 30 if seed % 2 else 1 / 30))
        print(f"seed {seed}: the two starts end at most {apart:.2f} standard errors apart")


if __name__ == "__main__":
    setup()
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
