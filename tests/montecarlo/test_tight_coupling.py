import dataclasses

import numpy as np
import pytest

from gekf_jax import monte_carlo, scenario
from gekf_jax.sensors import Satellites
from gekf_jax.simulation import SensorSpec


@pytest.mark.slow
def test_a_study_of_ranges_is_consistent_and_shares_the_receivers_outages():
    car = scenario("car")
    gnss = dataclasses.replace(car.gnss, outages=((40, 10),))
    sensors = {"satellites": SensorSpec(Satellites(channels=5), rate=2)}
    tight = dataclasses.replace(
        car, duration=60, imu_rate=20, gnss=gnss, sensors=sensors, vehicle="free"
    )
    # Without the navigator's margins, at the start and at rest, its sigmas should be exact.
    exact = tight.settings().replace(start=vars(car.start_sigma), standstill={"detect": False})
    study = monte_carlo(tight, runs=64, navigator=exact)
    found = study.filters["gekf"]
    assert found.failed_runs == 0
    for name in ("position", "velocity", "clock_bias", "clock_drift", "range_error"):
        block = found.blocks[name]
        assert 0.8 < np.sqrt(np.mean((block.rms / block.sigma)[1:] ** 2)) < 1.2, name
    assert 0.93 < np.nanmean(found.nis_per_dof.mean) < 1.05
    velocity = found.blocks["velocity"].sigma[np.searchsorted(study.time, [39, 49]), 0]
    assert velocity[1] > 1.5 * velocity[0]
