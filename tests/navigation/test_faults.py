"""Logs that once gave a confident wrong answer, or an empty one, given as arrays."""

from math import radians

import numpy as np
import pytest

from gekf_jax.navigation import prepare
from gekf_jax.records import ImuLog
from gekf_jax.screening.clipping import find_clipping
from gekf_jax.simulation import Drive, Fly, Steady

AWAY = (Drive(8, speed=5), Steady(40), Drive(10, turn=radians(90)), Steady(30))
RECEIVER = {"rate": 1, "position_sigma": 1.5, "velocity_sigma": 0.1}


def yaw(errors):
    return np.degrees(errors.error["attitude"][:, 2]), np.degrees(errors.sigma["attitude"][:, 2])


def test_a_clipping_accelerometer_is_named_and_the_bounds_cover_it(make_logs):
    logs = make_logs((Steady(5), *AWAY), imu="consumer", gnss=RECEIVER)
    time, accel = logs.imu.time, logs.imu.accel.copy()
    accel[:, 2] += 13 * np.sin(2 * np.pi * 9.3 * time) * ((time > 40) & (time < 70))
    assert find_clipping(ImuLog(time, logs.imu.gyro, accel)) is None
    solution, errors = logs.changed("imu", accel=accel.clip(-19.6, 19.6)).run()
    (warning,) = (text for text in solution.warnings if "accelerometer is clipping on z" in text)
    assert warning.spans == pytest.approx(np.array([[40, 70]]), abs=0.2)
    for name in ("position", "velocity"):
        assert np.mean(np.abs(errors.error[name]) < 3 * errors.sigma[name], axis=0).min() > 0.95
    assert np.abs(errors.error["position"][500:, 2]).max() < 5


def test_flagged_samples_add_noise_only_where_and_when_they_clip(make_logs):
    logs = make_logs((Steady(5), *AWAY), imu="consumer", gnss=RECEIVER)
    flags = np.zeros((len(logs.imu.time), 6))
    flags[1010, 1] = 1
    steps = prepare(logs.changed("imu", clipped=flags).recording()).steps()
    rows, channels = np.nonzero(steps.added_noise)
    assert set(channels) == {1} and np.abs(steps.time[rows] - 20.25).max() < 0.26


def test_held_fixes_give_the_solution_of_the_fixes_alone(make_logs):
    logs = make_logs((Steady(5), *AWAY), imu="consumer", gnss=RECEIVER)
    rows = np.arange(5 * len(logs.gnss.time))
    held = logs.keeping("gnss", rows // 5).changed("gnss", time=logs.gnss.time[0] + rows / 5)
    solution = held.run()[0]
    assert any("Each fix is used once" in text for text in solution.warnings)
    assert np.array_equal(solution.trajectory.geodetic, logs.run()[0].trajectory.geodetic)


SWINGS = {
    "steadily": (Steady(60, body_rate=(0, 0, radians(0.5))),),
    "to and fro": (Drive(30, turn=radians(12)), Drive(30, turn=radians(-9))),
}


@pytest.mark.parametrize("name", SWINGS)
def test_a_swing_at_a_mooring_is_not_taken_for_gyro_bias(make_logs, name):
    logs = make_logs((*SWINGS[name], *AWAY), imu="consumer", gnss=RECEIVER, yaw=1.0)
    error, sigma = yaw(logs.run()[1])
    assert np.mean(np.abs(error) < 3 * sigma) > 0.97 and sigma[-1] < 20


def test_true_rest_before_the_same_trip_is_still_rest(make_logs):
    logs = make_logs((Steady(60), *AWAY), imu="consumer", gnss=RECEIVER, yaw=1.0)
    assert prepare(logs.recording(), logs.settings).is_still(np.arange(2.0, 58)).all()


def test_a_crabbing_boat_reports_the_rough_heading_that_it_has(make_logs):
    def turn(north, east, angle):
        return Fly(30, (north, east + 1.5, 0), turn=radians(angle))

    legs = (Steady(40), turn(0, 3, 90), Steady(50), turn(3, 0, -90), Steady(40))
    logs = make_logs(
        legs, imu="consumer", gnss=RECEIVER | {"velocity_sigma": 0.3}, velocity=(3, 1.5, 0)
    )
    _, errors = logs.run()
    error, sigma = yaw(errors)
    assert np.mean(np.abs(error) < 3 * sigma) > 0.97
    assert np.median(sigma[errors.time > 70]) < 45
