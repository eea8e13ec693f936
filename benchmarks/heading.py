"""How often start-up finds a drone's heading, from no initial attitude.

python benchmarks/heading.py [--runs 1000] [--filter gekf] [--default-settings]
"""

import argparse
import dataclasses
import math

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.navigation import Settings, compare, navigate
from gekf_jax.records import ImuLog
from gekf_jax.runtime import setup
from gekf_jax.simulation import add_errors, true_motion
from gekf_jax.simulation.builtin import scenario

# The drone rests for 10 s before it takes off. Its first level acceleration comes 14 s later still.
SECONDS = 10.0 + 60.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--filter", default="gekf")
    parser.add_argument("--default-settings", action="store_true", help="not the IMU's own noise")
    options = parser.parse_args()
    setup()

    # The log ends where the heading is scored, so no later data can help.
    drone = dataclasses.replace(scenario("drone"), duration=SECONDS)
    settings = Settings() if options.default_settings else Settings(imu=drone.imu)
    truth, measure = true_motion(drone), jax.jit(add_errors)
    path = jax.tree.map(lambda rows: rows[-1:], truth.trajectory)
    errors, sigmas, found = np.zeros((3, options.runs))
    for run, heading in enumerate(np.random.default_rng(0).uniform(0, math.tau, options.runs)):
        # A multicopter flies the same path whichever way it faces.
        facing = Rotation.from_euler("z", heading)
        turned = [facing.inv().apply(np.array(rows)) for rows in (truth.imu.gyro, truth.imu.accel)]
        flown = dataclasses.replace(truth, imu=ImuLog(truth.imu.time, *turned))
        logs = jax.device_get(measure(flown, drone.imu, jax.random.key(run)))
        attitude = (Rotation.from_quat(np.array(path.attitude)) * facing).as_quat()

        solution = navigate(
            logs.recording, settings.replace(faults="ignore"), filter=options.filter
        )

        end = compare(solution, dataclasses.replace(path, attitude=attitude))
        errors[run], sigmas[run] = np.degrees([end.error["attitude"], end.sigma["attitude"]])[
            :, 0, 2
        ]
        found[run] = solution.heading_found_time or math.nan

    within = np.abs(errors) <= 3 * sigmas, np.abs(errors) <= 3
    print(f"{options.runs} runs, {SECONDS - 10:g} s after take-off")
    print(f"within 3 sigma {within[0].mean():.1%}, within 3 deg {within[1].mean():.1%}")
    print(
        f"RMS error {np.sqrt(np.mean(errors**2)):.3f} deg, largest {np.abs(errors).max():.3f} deg"
    )
    print(f"mean sigma {sigmas.mean():.3f} deg, mean NEES {np.mean((errors / sigmas) ** 2):.2f}")
    print(f"found after {np.median(found):.1f} s, at the latest {found.max():.1f} s")


if __name__ == "__main__":
    main()
