"""The magnetometer: its field against published values, and a hover that it orients."""

from dataclasses import replace
from math import radians

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gekf_jax as gekf
from gekf_jax.navigation import compare
from gekf_jax.sensors import Magnetometer
from gekf_jax.simulation import Fly, GnssSpec, SensorSpec, Steady

IRON = np.array([20.0, -20.0, 10.0]) * 1e-6  # 30 µT
TURNING = Steady(20), Fly(20, turn=radians(360)), Steady(10)


def hover(segments, sensor, yaw=2.2, **errors):
    drone = gekf.scenario("drone")
    return replace(
        drone,
        segments=segments,
        start=replace(drone.start, yaw=yaw),
        imu_rate=50,
        gnss=GnssSpec(2, 1.0),
        sensors={"magnetometer": SensorSpec(sensor, 10, errors=errors)},
    )


def navigated(scenario, log):
    settings = scenario.settings().replace(standstill={"detect": False})
    solution = gekf.navigate(log.recording, settings)
    errors = compare(solution, log.truth)
    return solution, *np.degrees([errors.error["attitude"][:, 2], errors.sigma["attitude"][:, 2]])


def test_the_field_is_the_world_magnetic_models():
    """NOAA's test values for WMM2020 at 2020.0 and sea level, in nT."""
    places = np.radians([[80, 0, 0], [0, 120, 0], [-80, 240, 0]])
    published = [[6570.4, -146.3, 54606.0], [39624.3, 109.9, -10932.5], [5940.6, 15772.1, -52480.8]]
    stated = Magnetometer(year=2020.0).context(np.zeros(3), places)
    from_stamps = Magnetometer().context(np.full(3, 1577836800.0 + 3600), places)
    np.testing.assert_allclose(1e9 * stated, published, atol=20)
    np.testing.assert_allclose(from_stamps, stated)
    with pytest.raises(gekf.InputError, match="2010 to 2029"):
        Magnetometer(year=1999.0)


def test_a_simulated_reading_is_the_field_turned_into_the_body_plus_the_hard_iron():
    field = np.array([20.0, -3.0, 45.0]) * 1e-6
    quiet = Magnetometer(sigma=1e-12, hard_iron_walk=0, field=field, field_sigma=0)
    log = gekf.simulate(hover(TURNING, quiet, hard_iron=IRON))
    turned = Rotation.from_quat(np.array(log.truth.attitude[::5])).inv().apply(field)
    np.testing.assert_allclose(log.sensors["magnetometer"].value, turned + IRON, atol=1e-11)


def test_a_calibrated_one_gives_a_hover_its_heading_and_a_disturbance_does_not_take_it():
    scenario = hover((Steady(50),), Magnetometer(hard_iron_sigma="1 uT"))
    log = gekf.simulate(scenario, seed=2)
    field = log.sensors["magnetometer"]
    near_steel = (field.time > 25) & (field.time < 40)
    disturbed = replace(field, value=field.value + np.outer(near_steel, [15e-6, -10e-6, 5e-6]))
    solution, error, sigma = navigated(scenario, replace(log, sensors={"magnetometer": disturbed}))
    assert solution.heading_found_time < 6
    np.testing.assert_array_equal(solution.aids["magnetometer"].rejected, near_steel)
    assert (np.abs(error) < 3 * sigma).all() and sigma[-1] < 5


@pytest.mark.parametrize("seed", range(4))
def test_a_hard_iron_of_30_microtesla_shows_once_it_turns(seed):
    scenario = hover(TURNING, Magnetometer(), yaw=1.5 * seed - 2, hard_iron=IRON)
    log = gekf.simulate(scenario, seed=seed)
    solution, error, sigma = navigated(scenario, log)
    assert sigma[900] > 20 and 20 < solution.heading_found_time < 35
    assert np.mean(np.abs(error) < 3 * sigma) > 0.97 and abs(error[-1]) < 3 * sigma[-1] < 15
    missed = solution.estimates["hard_iron"][-1] - log.sensor_errors["hard_iron"][-1]
    assert (np.abs(missed) < 3 * solution.sigma["hard_iron"][-1]).all()
    assert solution.sigma["hard_iron"][-1].max() < 1.5e-6
