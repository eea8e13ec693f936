"""One simulated flight. Fits with the same aids share one compilation."""

import dataclasses
import math

import pytest

from gekf_jax import ImuSpec, Recording, Settings, scenario, simulate
from gekf_jax.simulation import GnssSpec

IMU = ImuSpec.preset("consumer", gyro_noise=math.radians(2) / 60, accel_noise=0.008)


@pytest.fixture(scope="session")
def make_flight():
    """Positions only, 110 ms late, from an antenna 1 m ahead."""

    def make(seed=0, sigma=0.05):
        gnss = GnssSpec(5, sigma, lever_arm=(1.0, 0.0, 0.0), delay=0.11)
        drone = scenario("drone")
        run = simulate(
            dataclasses.replace(drone, imu=IMU, imu_rate=25, gnss=gnss, duration=110), seed
        )
        return Recording(run.imu, run.gnss, reference=run.truth)

    return make


@pytest.fixture(scope="session")
def referenced(make_flight):
    return make_flight()


@pytest.fixture(scope="session")
def log(referenced):
    return Recording(referenced.imu, referenced.gnss)


@pytest.fixture(scope="session")
def right():
    """The settings with which the flight was simulated."""
    return Settings(IMU).replace(gnss={"lever_arm": (1, 0, 0), "position_delay": 0.11})
