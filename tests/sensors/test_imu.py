"""Gauss-Markov biases, misalignment, and process noise that follows vibration."""

from dataclasses import replace

import numpy as np
import pytest

import gekf_jax as gekf
from gekf_jax.navigation import compare
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.simulation import true_motion

FURTHER = {
    "gyro_drift_sigma": "200 deg/h",
    "gyro_drift_time": 20,
    "accel_misalignment_sigma": "5 mrad",
}
DRONE = gekf.scenario("drone")
DRONE = replace(DRONE, duration=90, imu_rate=50, gnss=replace(DRONE.gnss, rate=5))


def test_the_simulated_errors_are_a_drift_and_a_matrix():
    scenario = replace(DRONE, imu=gekf.ImuSpec(*[0] * 8, **FURTHER))
    log, exact = gekf.simulate(scenario), true_motion(scenario).imu
    matrix = np.eye(3)
    matrix[~np.eye(3, dtype=bool)] = log.sensor_errors["accel_misalignment"][0]
    np.testing.assert_allclose(log.imu.accel, exact.accel @ matrix.T, atol=1e-12)
    drift = log.imu.gyro - exact.gyro
    np.testing.assert_allclose(drift, log.sensor_errors["gyro_drift"], atol=1e-12)
    driving = np.radians(200 / 3600) * np.sqrt(2 * 0.02 / 20)
    assert np.diff(drift, axis=0).std() == pytest.approx(driving, rel=0.03)


@pytest.mark.slow
def test_the_navigator_is_consistent_with_them():
    scenario = replace(DRONE, imu=gekf.ImuSpec.preset("industrial", **FURTHER))
    result = gekf.monte_carlo(scenario, navigator=True, runs=64).filters["gekf"]
    assert result.nees.dof[-1] == 30
    assert result.nees.mean[-1] > 0.75 * 30 and result.nees.mean.max() < 1.2 * 30
    for name, prior in (("gyro_drift", np.radians(200 / 3600)), ("accel_misalignment", 5e-3)):
        block = result.blocks[name]
        assert block.nees.inside[-1] and block.sigma[-1].min() < 0.85 * prior


def test_vibration_is_the_density_of_white_noise_and_ignores_motion_and_tones():
    time = np.arange(4000) / 200
    noise = np.random.default_rng(0).normal(size=(4000, 6)) * 200**0.5 * 0.01 * (time > 10)[:, None]
    values = noise + np.sin(2 * np.pi * time)[:, None]
    measured = ImuSignal(gekf.ImuLog(time, values[:, :3], values[:, 3:]), 0.0).vibration(time)
    assert measured[:2000].max() < 1e-5
    # The least of several estimates is a little low.
    assert np.sqrt(np.mean(measured[2300:] ** 2)) == pytest.approx(0.009, rel=0.1)
    values += np.sin(2 * np.pi * 73 * time)[:, None]  # 25 times the noise's power
    measured = ImuSignal(gekf.ImuLog(time, values[:, :3], values[:, 3:]), 0.0).vibration(time)
    assert np.sqrt(np.mean(measured[2300:] ** 2)) == pytest.approx(0.01, rel=0.2)


def test_data_sheet_noise_serves_a_flight_that_vibrates():
    """Half of the added roughness is white noise, and half is a tone that integrates to nothing."""
    log, draws = gekf.simulate(DRONE), np.random.default_rng(0).normal(size=(4501, 3))
    flying = (log.imu.time > 10)[:, None]
    tone = np.sin(2 * np.pi * 19.3 * log.imu.time)[:, None]
    shaken = replace(log.imu, accel=log.imu.accel + flying * (0.3 * draws + 0.4 * tone))
    recording, ratios = gekf.Recording(shaken, log.gnss), []
    for settings in (DRONE.settings(), gekf.Settings(imu=DRONE.imu)):
        errors = compare(gekf.navigate(recording, settings.replace(faults="ignore")), log.truth)
        ratios.append(np.sqrt(np.mean((errors.error["velocity"] / errors.sigma["velocity"]) ** 2)))
    assert ratios[0] > 3 and 0.7 < ratios[1] < 1.3
