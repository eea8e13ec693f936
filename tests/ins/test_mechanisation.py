"""The unaided strapdown step against trajectories that were made without it."""

import dataclasses

import jax
import numpy as np
import pyins
import pytest

from gekf_jax.checks import InputError
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Schedule
from gekf_jax.filtering.state import Status
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.presets import ins_filter
from gekf_jax.records import ImuLog, Trajectory
from gekf_jax.simulation import Start, Steady, true_motion
from gekf_jax.simulation.builtin import scenario
from gekf_jax.specs import ImuSpec, StartSpec

SPEC = ImuSpec.preset("tactical")
STEPS = 12_000
compiled_run = jax.jit(lambda *arguments: run(*arguments, save=None))


def coast(frame, path, imu, gravity="normal"):
    """Pads to one length with steps that take no time, so that one compilation serves."""
    filter = ins_filter("gekf", frame, SPEC, gravity=gravity)
    start = filter.start(path.geodetic[0], path.velocity[0], path.attitude[0], StartSpec(1e-3))
    rows = np.minimum(np.arange(STEPS + 1), len(imu.time) - 1)
    assert rows[-1] == len(imu.time) - 1
    dt = np.diff(imu.time[rows])
    ends = (ImuSample(imu.gyro[part], imu.accel[part]) for part in (rows[:-1], rows[1:]))
    return compiled_run(filter, start, Schedule(dt, mean_between(*ends, dt)))


def final_errors(result, path):
    state = result.belief.state
    return np.linalg.norm(
        [
            quaternion.log(quaternion.body_error(path.attitude[-1], state.attitude_ned)),
            earth.geodetic_to_ecef(path.geodetic[-1]) - state.position_ecef,
            path.velocity[-1] - state.velocity_ned,
        ],
        axis=1,
    )


def drone(rate):
    return true_motion(dataclasses.replace(scenario("drone"), imu_rate=rate, duration=30))


@pytest.mark.parametrize("frame", ["ecef", "ned"])
def test_error_against_the_diffrax_truth_falls_at_second_order(frame):
    coarse, fine = (
        final_errors(coast(frame, truth.trajectory, truth.imu), truth.trajectory)
        for truth in (drone(100), drone(200))
    )
    assert (coarse < [1e-4, 0.05, 0.01]).all()
    np.testing.assert_allclose(np.log2(coarse / fine), 2, atol=0.1)


def test_the_frames_agree_under_the_same_gravity():
    truth = drone(100)
    ecef, ned = (coast(frame, truth.trajectory, truth.imu).belief for frame in ("ecef", "ned"))
    np.testing.assert_allclose(ecef.state.position, ned.state.position_ecef, rtol=0, atol=1e-4)
    np.testing.assert_allclose(ecef.state.velocity_ned, ned.state.velocity, atol=1e-5)
    ours, theirs = (
        np.sqrt(np.diag(b.state.ned_axes() @ b.covariance @ b.state.ned_axes().T))
        for b in (ecef, ned)
    )
    # NED errors are taken against axes that turn with the position error, by 1e-7 rad a metre.
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.parametrize("frame", ["ecef", "ned"])
def test_one_specification_gives_one_covariance_at_any_rate(frame):
    slow, fast = (coast(frame, t.trajectory, t.imu).belief for t in (drone(100), drone(400)))
    np.testing.assert_allclose(np.diag(slow.covariance), np.diag(fast.covariance), rtol=1e-4)


@pytest.mark.parametrize("frame", ["ecef", "ned"])
def test_it_follows_a_trajectory_made_by_python_ins(frame):
    theirs, readings = pyins.sim.generate_sine_velocity_motion(
        0.01, 100, [-35.0, 150.0, 300.0], [20, -15, -0.5], [6, 6, 1], velocity_change_period=30
    )
    time = theirs.index.to_numpy()
    path = Trajectory(
        time,
        theirs[["lat", "lon", "alt"]].to_numpy() * [np.pi / 180, np.pi / 180, 1],
        theirs[["VN", "VE", "VD"]].to_numpy(),
        from_euler(np.radians(theirs[["roll", "pitch", "heading"]].to_numpy())),
    )
    imu = ImuLog(time, readings.to_numpy()[:, :3], readings.to_numpy()[:, 3:])
    # Their gravity falls off as 2h/a alone, 4e-6 m/s² from ours: 2 cm in these 100 s.
    assert (final_errors(coast(frame, path, imu), path) < [1e-6, 0.05, 1e-3]).all()


def leg(latitude, longitude, velocity, seconds):
    start = Start(np.radians(latitude), np.radians(longitude), 1e4, velocity=velocity)
    changes = {"start": start, "segments": (Steady(seconds),), "level_axes": "wander"}
    return true_motion(dataclasses.replace(scenario("paper"), gravity="normal", **changes))


@pytest.mark.parametrize("frame", ["ecef", "ned"])
def test_a_500_km_leg_across_the_antimeridian(frame):
    truth = leg(50, 177, (0, 500, 0), 1000)
    result = coast(frame, truth.trajectory, truth.imu)
    assert -np.pi < result.belief.state.geodetic[1] < -3
    assert final_errors(result, truth.trajectory)[1] < 0.01


def test_over_the_pole_ecef_works_and_ned_says_why_it_cannot():
    truth = leg(89.8, 20, (200, 0, 0), 200)
    assert final_errors(coast("ecef", truth.trajectory, truth.imu), truth.trajectory)[1] < 0.01
    assert coast("ned", truth.trajectory, truth.imu).status == Status.TOO_NEAR_POLE
    with pytest.raises(InputError, match="use the ECEF frame"):
        ins_filter("gekf", "ned", SPEC).start(np.radians([89.99, 0, 0]), [0, 0, 0], [0, 0, 0, 1])
