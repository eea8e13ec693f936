from dataclasses import replace
from functools import cache
from math import radians

import jax
import numpy as np
import pyins
import pymap3d
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.geometry import earth
from gekf_jax.geometry.gravity import NormalGravity
from gekf_jax.simulation import Drive, Fly, GnssSpec, Scenario, Start, Steady, true_motion
from gekf_jax.simulation.builtin import scenario
from gekf_jax.simulation.course import Course, Progress, follow
from gekf_jax.simulation.truth import truth_windows
from gekf_jax.specs import ImuSpec

WGS84 = pymap3d.Ellipsoid.from_name("wgs84")
SPIN = np.array([0, 0, 7.292115e-5])
AEROBATICS = (
    Drive(6, speed=30, turn=1.5, pitch_change=0.4, roll_change=0.7),
    Fly(7, velocity=(-5, 12, -3), turn=-2),
    Drive(7, speed=10, turn=0.5),
)


def custom(start, *segments, **settings):
    return Scenario(start, segments, ImuSpec.preset("tactical"), **settings)


@cache
def built_in(name):
    return true_motion(scenario(name), "ned")


def ecef(geodetic):
    return np.transpose(pymap3d.geodetic2ecef(*geodetic.T, ell=WGS84, deg=False))


def ned_axes(geodetic):
    return Rotation.from_euler("ZY", np.column_stack([geodetic[:, 1], -geodetic[:, 0] - np.pi / 2]))


def slope(values, dt):
    """The fourth-order central difference, at all rows but two at each end."""
    return (values[:-4] - 8 * values[1:-3] + 8 * values[3:-1] - values[4:]) / (12 * dt)


def test_at_rest_the_imu_reads_earth_rate_and_gravity():
    start = Start(radians(-30), 2.0, roll=0.1, pitch=0.2, yaw=0.3)
    truth = true_motion(custom(start, Steady(5)))
    body = Rotation.from_euler("ZYX", [0.3, 0.2, 0.1])
    rate = SPIN[2] * np.array([np.sqrt(3) / 2, 0, 0.5])
    np.testing.assert_allclose(body.apply(truth.imu.gyro[-1]), rate, atol=1e-18)
    np.testing.assert_allclose(body.apply(truth.imu.accel[-1]), [0, 0, -9.7932473], atol=1e-7)
    np.testing.assert_allclose(truth.trajectory.geodetic[-1], [radians(-30), 2, 0], atol=1e-15)


def test_the_papers_profile_is_right_to_ten_microns_after_half_an_hour():
    path = built_in("paper").trajectory
    origin = np.array([radians(38.4), radians(-76.5), 244])

    def equation_90(t, change):
        latitude, _, height = origin + change
        meridian = pymap3d.rcurve.meridian(latitude, WGS84, deg=False) + height
        transverse = pymap3d.rcurve.transverse(latitude, WGS84, deg=False) + height
        return [0.1 * t / meridian, 0.1 * t / (transverse * np.cos(latitude)), 0.01 * t]

    solved = solve_ivp(equation_90, (0, 1800), [0, 0, 0], "DOP853", path.time, max_step=10)
    assert np.abs(ecef(origin + solved.y.T) - ecef(path.geodetic)).max() < 1e-5
    np.testing.assert_allclose(path.velocity, np.outer(path.time, [0.1, 0.1, -0.01]), atol=1e-10)
    turned = Rotation.from_rotvec(np.outer(path.time, [radians(5) / 60] * 3))
    assert (Rotation.from_quat(path.attitude) * turned.inv()).magnitude().max() < 1e-12


@pytest.mark.parametrize("name", ["paper", "car", "drone"])
def test_python_ins_derives_the_same_imu_readings(name):
    truth = built_in(name)
    path = truth.trajectory
    lla = path.geodetic * [180 / np.pi, 180 / np.pi, 1]
    body = Rotation.from_quat(path.attitude)
    rph = body.as_euler("xyz", degrees=True, suppress_warnings=True)
    _, theirs = pyins.sim.generate_imu(path.time, lla, rph, path.velocity)
    # python-ins has its own gravity, so compare what is left without it.
    theirs, inner = theirs.to_numpy(copy=True), slice(10, -10)
    their_acceleration = body.apply(theirs[:, 3:]) + pyins.earth.gravity_n(lla[:, 0], lla[:, 2])
    acceleration = body.apply(truth.imu.accel) + NormalGravity().ned(path.geodetic)
    # Its splines ring where segments join, so the largest difference is not the typical one.
    rate_difference = np.abs(truth.imu.gyro - theirs[:, :3])[inner]
    assert rate_difference.max() < 1e-7
    assert np.median(rate_difference) < 1e-10
    np.testing.assert_allclose(acceleration[inner], their_acceleration[inner], atol=1e-3)
    assert np.abs((acceleration - their_acceleration)[inner].mean(axis=0)).max() < 1e-5


@pytest.mark.parametrize(
    ("latitude", "longitude", "level_axes"),
    [(-45, 179.9995, "ned"), (89.99, 10, "ned"), (89.9995, 0, "wander"), (-90, 0, "wander")],
)
def test_readings_are_the_derivatives_of_the_path_in_ecef(latitude, longitude, level_axes):
    start = Start(radians(latitude), radians(longitude), 100, velocity=(20, 3, -1), roll=0.2)
    receiver = GnssSpec(rate=100, velocity_sigma=1, lever_arm=(1, -2, 0.5))
    truth = true_motion(custom(start, *AEROBATICS, level_axes=level_axes, gnss=receiver))
    path, inner = truth.trajectory, slice(2, -2)
    position, axes = ecef(path.geodetic), ned_axes(path.geodetic)
    velocity, body = axes.apply(path.velocity), axes * Rotation.from_quat(path.attitude)
    np.testing.assert_allclose(slope(position, 0.01), velocity[inner], atol=2e-6)

    gravity = np.asarray(jax.jit(NormalGravity().ecef)(position))
    acceleration = body.apply(truth.imu.accel) + gravity - 2 * np.cross(SPIN, velocity)
    np.testing.assert_allclose(slope(velocity, 0.01), acceleration[inner], atol=1e-5)

    turning = slope(body.as_matrix(), 0.01) @ body.inv().as_matrix()[inner]
    rate = body.apply(truth.imu.gyro) - SPIN
    np.testing.assert_allclose(turning[:, [2, 0, 1], [1, 2, 0]], rate[inner], atol=1e-5)

    antenna = ecef(truth.gnss.geodetic)
    np.testing.assert_allclose(antenna - position, body.apply([1, -2, 0.5]), atol=1e-7)
    antenna_velocity = ned_axes(truth.gnss.geodetic).apply(truth.gnss.velocity)
    np.testing.assert_allclose(slope(antenna, 0.01), antenna_velocity[inner], atol=3e-5)


def test_samples_integrate_to_the_truth_at_second_order():
    def error(rate):
        truth = true_motion(custom(Start(0.7, 0.1), *AEROBATICS, imu_rate=rate))
        path, dt = truth.trajectory, 1 / rate
        body = ned_axes(path.geodetic) * Rotation.from_quat(path.attitude)
        attitude = body[0]
        for step in Rotation.from_rotvec((truth.imu.gyro[1:] + truth.imu.gyro[:-1]) * dt / 2):
            attitude = attitude * step
        return (attitude.inv() * Rotation.from_rotvec(20 * SPIN) * body[-1]).magnitude()

    assert error(10) / error(20) == pytest.approx(4, rel=0.05)


def test_the_path_does_not_depend_on_the_sampling():
    uneven = (Steady(1.234, (1, 0, 0)), Steady(0.77, (0, -3, 1)), Drive(0.5, turn=6), *AEROBATICS)
    fine = custom(Start(0.7, 0.1, velocity=(30, 0, 0)), *uneven, duration=20)
    coarse = true_motion(replace(fine, imu_rate=0.2)).trajectory.geodetic
    assert np.abs(ecef(coarse) - ecef(true_motion(fine).trajectory.geodetic[::500])).max() < 1e-6


def test_wander_axes_cross_the_pole_and_north_refuses():
    crossing = custom(Start(radians(89.99), 0, velocity=(50, 0, 0)), Steady(40), imu_rate=10)
    end = true_motion(replace(crossing, level_axes="wander")).trajectory
    polar_radius = earth.SEMI_MAJOR_AXIS**2 / earth.SEMI_MINOR_AXIS
    beyond = 2000 / polar_radius - radians(0.01)
    np.testing.assert_allclose(np.abs(end.geodetic[-1]), [np.pi / 2 - beyond, np.pi, 0], atol=1e-11)
    np.testing.assert_allclose(end.velocity[-1], [-50, 0, 0], atol=1e-9)
    with pytest.raises(InputError, match="wander"):
        true_motion(crossing)


def test_the_car_rests_first_and_never_slips():
    path = built_in("car").trajectory
    forward, *slip = Rotation.from_quat(path.attitude).apply(path.velocity, inverse=True).T
    assert np.abs(slip).max() < 1e-12
    assert not forward[path.time <= 20].any()
    assert forward.max() == pytest.approx(27)


def test_the_drone_thrusts_along_its_own_axis_and_flies_sideways():
    truth = built_in("drone")
    assert np.abs(truth.imu.accel[:, :2]).max() < 0.01
    body = Rotation.from_quat(truth.trajectory.attitude)
    assert np.abs(body.apply(truth.trajectory.velocity, inverse=True)[:, 1]).max() > 7


def test_windows_join_into_the_whole():
    short = replace(scenario("car"), duration=35, gnss=GnssSpec(5, outages=((10, 2.2),)))
    whole, windows = true_motion(short), list(truth_windows(short, size=1500))
    assert [len(window.imu.time) for window in windows] == [1500] * 3
    joined = jax.tree.map(lambda *columns: np.concatenate(columns), *windows)
    np.testing.assert_array_equal(joined.imu.accel[joined.valid], whole.imu.accel)
    np.testing.assert_array_equal(joined.gnss.time[joined.has_fix], whole.gnss.time)
    np.testing.assert_allclose(joined.gnss.geodetic[joined.has_fix], whole.gnss.geodetic, 1e-12)
    assert len(whole.gnss.time) == 176 - 11
    assert next(truth_windows(short, size=10, first=1)).imu.time[0] == 0.01


def test_fixes_keep_their_own_rate_and_are_stamped_late():
    climb = custom(Start(0, 0, velocity=(0, 0, -2)), Steady(3), gnss=GnssSpec(7, delay=0.11))
    fixes = true_motion(climb).gnss
    np.testing.assert_allclose(fixes.time, np.arange(22) / 7 + 0.11)
    np.testing.assert_allclose(fixes.geodetic[:, 2], 2 * np.arange(22) / 7, atol=1e-12)
    assert fixes.velocity is None


def test_a_longer_duration_repeats_the_segments():
    laps = custom(Start(0, 0), Drive(2, turn=0.5), Steady(1), duration=9)
    attitude = Rotation.from_quat(true_motion(laps).trajectory.attitude[-1])
    np.testing.assert_allclose(attitude.as_rotvec(), [0, 0, 1.5], atol=1e-12)


def test_the_frame_only_chooses_the_papers_gravity():
    paper = replace(scenario("paper"), duration=1)
    in_ecef, in_ned = true_motion(paper, "ecef"), true_motion(paper, "ned")
    np.testing.assert_array_equal(in_ecef.trajectory.geodetic, in_ned.trajectory.geodetic)
    difference = np.linalg.norm(in_ecef.imu.accel[0] - in_ned.imu.accel[0])
    assert difference == pytest.approx(0.016, abs=0.001)


def test_the_integrator_has_no_host_callback_to_defeat_the_compilation_cache():
    arguments = Course.of(scenario("car")), Progress(np.zeros(()), np.zeros(5)), np.zeros(1024)
    assert "callback" not in follow.lower(*arguments).as_text()
