"""Coning and sculling with exact increments, against closed forms and the two-sample algorithm."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gekf_jax as gekf
from gekf_jax.logs import ImuFormat, read_imu
from gekf_jax.navigation import prepare

RATE, OMEGA, SECONDS = 100, 2 * np.pi * 10, 2
TIME = np.arange(-1, RATE * SECONDS + 1) / RATE
WHOLE_CYCLES = slice(20, 180)


def step_increments(imu):
    """The rotation vector and the velocity increment that the navigator takes for each step."""
    fix = gekf.GnssLog([imu.time[1]], [[0.5, 0.5, 0.0]])
    steps = prepare(
        gekf.Recording(imu, fix), gekf.Settings().replace(standstill={"detect": False})
    ).steps()
    ends = (gekf.ImuSample(rows[:, :3], rows[:, 3:]) for rows in (steps.before, steps.after))
    mean = gekf.mean_between(*ends, steps.dt)
    return (np.array(rates * steps.dt[:, None])[WHOLE_CYCLES] for rates in (mean.gyro, mean.accel))


def two_sample(angle, velocity):
    """With the interval before, as in Savage's and Groves's books."""
    last_angle, last_velocity = np.roll(angle, 1, 0), np.roll(velocity, 1, 0)
    sculling = np.cross(last_angle, velocity) + np.cross(last_velocity, angle)
    return (angle + np.cross(last_angle, angle) / 12)[WHOLE_CYCLES], (velocity + sculling / 12)[
        WHOLE_CYCLES
    ]


def integrate(angles, velocities):
    """The mean rates of turn and gain, with each increment taken half way through its turn."""
    turned, gained = Rotation.identity(), np.zeros(3)
    for angle, velocity in zip(angles, velocities, strict=True):
        half = Rotation.from_rotvec(angle / 2)
        gained, turned = gained + (turned * half).apply(velocity), turned * half * half
    return turned.as_rotvec() / 1.6, gained / 1.6


def coning():
    """The integral of ω for a cone of 0.1°, whose attitude repeats with each cycle."""
    cone, phase = np.radians(0.1), OMEGA * TIME
    integral = np.c_[
        np.sin(cone) * np.cos(phase), np.sin(cone) * np.sin(phase), -(1 - np.cos(cone)) * phase
    ]
    angle = np.diff(integral, axis=0)
    return angle, np.tile([0, 0, -9.8 / RATE], (len(angle), 1))


def test_coning_drifts_less_than_with_the_two_sample_algorithm():
    angle, velocity = coning()
    ours = integrate(*step_increments(gekf.ImuLog.from_increments(TIME[1:], angle, velocity)))[0]
    textbook = integrate(*two_sample(angle, velocity))[0]
    uncorrected = integrate(angle[WHOLE_CYCLES], velocity[WHOLE_CYCLES])[0]
    ours, textbook, uncorrected = (
        np.degrees(np.linalg.norm(x)) * 3600 for x in (ours, textbook, uncorrected)
    )
    assert (uncorrected, textbook) == pytest.approx((1.27, 0.10), abs=0.005)
    assert ours < textbook / 2


def test_sculling_errs_less_than_with_the_two_sample_algorithm():
    """A roll of θ sin Ωt with a force of A sin Ωt along y gives a mean of A J₁(θ) along z."""
    from scipy.special import j1

    roll, force, phase, zero = np.radians(0.1), 10.0, OMEGA * TIME, 0 * TIME
    angle = np.diff(np.c_[roll * np.sin(phase), zero, zero], axis=0)
    velocity = np.diff(np.c_[zero, -force / OMEGA * np.cos(phase), zero], axis=0)
    start = Rotation.from_rotvec([roll * np.sin(phase[WHOLE_CYCLES.start]), 0, 0])
    ours = step_increments(gekf.ImuLog.from_increments(TIME[1:], angle, velocity))
    ours, textbook = (
        start.apply(integrate(*x)[1])[2] - force * j1(roll)
        for x in (ours, two_sample(angle, velocity))
    )
    assert abs(ours) < abs(textbook) < 0.01 * force * j1(roll)


def test_a_file_of_increments_keeps_them_in_any_axes(tmp_path):
    angle, velocity = coning()
    header = "time_s,gyro_x_rad,gyro_y_rad,gyro_z_rad,accel_x_m_s,accel_y_m_s,accel_z_m_s"
    flip = np.array([1, -1, -1])
    rows = np.c_[TIME[1:], angle * flip, velocity * flip]
    np.savetxt(tmp_path / "imu.csv", rows, "%.17g", ",", header=header, comments="")
    read, _ = read_imu(tmp_path / "imu.csv", ImuFormat(axes="forward-left-up"))
    given = gekf.ImuLog.from_increments(TIME[1:], angle, velocity)
    for ours, theirs in zip(step_increments(read), step_increments(given), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-14)
