"""`tune` with its defaults on three kinds of motion.  python -m benchmarks.tuning_vehicles

The fixes state no sigmas. Errors are those of `navigate` against the truth, after the first minute.
"""

import dataclasses
import math

import jax
import numpy as np

from gekf_jax.navigation import Settings, compare, navigate
from gekf_jax.records import GnssLog, Recording
from gekf_jax.runtime import setup
from gekf_jax.simulation import Fly, GnssSpec, Scenario, Steady
from gekf_jax.simulation.builtin import scenario
from gekf_jax.simulation.runs import simulate
from gekf_jax.specs import ImuSpec
from gekf_jax.tuning import tune

IMU = ImuSpec.preset("consumer")


def pedestrian() -> Scenario:
    """Two steps a second, surging and bobbing, around a block with a corner every 20 s."""
    segments = [Steady(10), Fly(2, (1.4, 0, 0))]
    for beat in range(4 * 200):
        corners, since = divmod(beat + 8, 80)
        turning = since < 8
        course = math.pi / 2 * (corners - 1 + (since + 1) / 8 if turning else corners)
        speed, bob = 1.4 + 0.1 * (-1) ** beat, 0.15 * (-1) ** beat
        velocity = (speed * math.cos(course), speed * math.sin(course), bob)
        segments.append(Fly(0.25, velocity, turn=math.pi / 16 * turning))
    gnss = GnssSpec(1, (1.0, 1.0, 2.0), 0.1)
    return dataclasses.replace(scenario("drone"), segments=segments, imu=IMU, gnss=gnss)


def recording(trip: Scenario, begin: float) -> Recording:
    run = simulate(trip, 1)
    gnss = GnssLog(run.gnss.time, run.gnss.geodetic, velocity=run.gnss.velocity)
    imu, gnss, truth = (
        jax.tree.map(lambda column, rows=log.time >= first: column[rows], log)
        for log, first in [(run.imu, begin), (gnss, begin), (run.truth, begin + 60)]
    )
    return Recording(imu, gnss, reference=truth)


def errors(log: Recording, settings: Settings) -> str:
    assert log.reference is not None
    found = compare(navigate(log, settings.replace(faults="ignore")), log.reference)
    error, sigma = found.error["position"], found.sigma["position"]
    level = np.sqrt(np.mean(error[:, 0] ** 2 + error[:, 1] ** 2))
    return f"{level:.2f} m, error/sigma {np.sqrt(np.mean((error / sigma) ** 2)):.2f}"


def main() -> None:
    car = dataclasses.replace(scenario("car"), imu=IMU, gnss=GnssSpec(1, (1.5, 1.5, 3.0), 0.1))
    trips = {
        "pedestrian": (pedestrian(), 0.0),
        "multicopter": (dataclasses.replace(scenario("drone"), imu=IMU), 0.0),
        "car, 1 Hz, in motion": (car, 40.0),
    }
    for name, (trip, begin) in trips.items():
        log, start = recording(trip, begin), Settings().replace(vehicle={"kind": trip.vehicle})
        fit = tune(Recording(log.imu, log.gnss), start)
        nis = f"{fit.before.held_out_nis_per_dof:.2f} -> {fit.after.held_out_nis_per_dof:.2f}"
        print(f"{name}: held-out NIS {nis}; {errors(log, start)} -> {errors(log, fit.settings)}")
        print(*fit.warnings, sep="\n", end="", flush=True)


if __name__ == "__main__":
    setup()
    main()
