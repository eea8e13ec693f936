"""Scenarios that follow a trajectory."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyins
import pymap3d
import pytest
from scipy.spatial.transform import Rotation

import gekf_jax as gekf
from gekf_jax.geometry.gravity import NormalGravity
from gekf_jax.logs import dump_scenario, load_scenario
from gekf_jax.logs.outputs.writers import write_trajectory
from gekf_jax.simulation import Drive, Requirement, Scenario, Start, Steady, true_motion

IMU = gekf.ImuSpec.preset("industrial")
SHORT = {name: replace(gekf.scenario(name), duration=70) for name in ("car", "drone")}


@cache
def original(name):
    return true_motion(SHORT[name])


def placed(north, east, down=0.0, origin=(50.0, 8.0, 100.0)):
    latitude, longitude, height = pymap3d.ned2geodetic(north, east, down + 0 * north, *origin)
    return np.column_stack([np.radians(latitude), np.radians(longitude), height])


def waypoints(time, north, east, **options):
    return gekf.Trajectory(time, placed(np.array(north, float), np.array(east, float), **options))


def thinned(path, step):
    return gekf.Trajectory(path.time[::step], path.geodetic[::step])


def distances(first, second):
    ends = [pymap3d.geodetic2ecef(*geodetic.T, deg=False) for geodetic in (first, second)]
    return np.linalg.norm(np.subtract(*ends), axis=0)


def in_body(path):
    return Rotation.from_quat(path.attitude).apply(path.velocity, inverse=True)


@pytest.mark.parametrize("name", ["car", "drone"])
def test_an_exact_trajectory_gives_back_its_own_readings(name):
    before = original(name)
    fitted = replace(SHORT[name], motion=before.trajectory)
    after = true_motion(fitted)
    np.testing.assert_allclose(after.imu.accel, before.imu.accel, atol=0.06)
    assert np.std(after.imu.accel - before.imu.accel) < 2e-3
    inner = slice(-20)  # a spline has only one side to go by at its end
    np.testing.assert_allclose(after.imu.gyro[inner], before.imu.gyro[inner], atol=1e-3)
    largest = distances(after.trajectory.geodetic, before.trajectory.geodetic).max()
    assert fitted.motion.departure.position_largest == pytest.approx(largest, abs=1e-7)
    assert largest < 0.005


@pytest.mark.parametrize(
    ("name", "step"), [("car", None), ("car", 500), ("drone", None), ("drone", 300)]
)
def test_python_ins_integrates_the_perfect_readings_back_to_the_path(name, step):
    given = original(name).trajectory
    given = given if step is None else thinned(given, step)
    truth = true_motion(replace(SHORT[name], motion=given, duration=None, imu_rate=400))
    path = truth.trajectory
    lla = path.geodetic * [180 / np.pi, 180 / np.pi, 1]
    body = Rotation.from_quat(path.attitude)
    # python-ins has its own gravity, which differs from ours by up to 1e-5 m/s².
    gravity = NormalGravity().ned(path.geodetic) - pyins.earth.gravity_n(lla[:, 0], lla[:, 2])
    samples = np.hstack([truth.imu.gyro, truth.imu.accel + body.apply(np.array(gravity), True)])
    imu = pd.DataFrame(samples, path.time, pyins.util.GYRO_COLS + pyins.util.ACCEL_COLS)
    first = [*lla[0], *path.velocity[0], *body[0].as_euler("xyz", degrees=True)]
    integrator = pyins.strapdown.Integrator(pd.Series(first, pyins.util.TRAJECTORY_COLS, name=0.0))
    theirs = integrator.integrate(pyins.strapdown.compute_increments_from_imu(imu, "rate"))
    geodetic = theirs[["lat", "lon", "alt"]].to_numpy() * [np.pi / 180, np.pi / 180, 1]
    assert distances(geodetic, path.geodetic).max() < 0.01
    turned = Rotation.from_euler("xyz", theirs[["roll", "pitch", "heading"]].to_numpy(), True)
    assert (turned * body.inv()).magnitude().max() < 1e-4


@pytest.mark.parametrize("with_rates", [True, False])
def test_a_forward_solutions_jumps_do_not_become_accelerations(with_rates):
    """An outage ends at 60 s with 12 m and 0.8 m/s to take back; the heading is found at 25 s."""
    truth = original("car")
    path = truth.trajectory
    drifted = np.where((path.time > 30) & (path.time < 60), path.time - 30, 0.0)
    geodetic = path.geodetic + np.outer(12 * (drifted / 30) ** 2, [1 / 6.36e6, 0, 0])
    velocity = path.velocity + np.outer(0.8 * drifted / 30, [1, 0, 0])
    wrong = Rotation.from_rotvec(np.outer(path.time < 25, [0, 0, 2.0]))
    attitude = (wrong * Rotation.from_quat(path.attitude)).as_quat()
    given = gekf.Trajectory(path.time, geodetic, velocity if with_rates else None, attitude)
    fitted = Scenario.from_trajectory(given, IMU)
    imu = true_motion(fitted).imu
    assert np.abs(imu.accel - truth.imu.accel).max() < 0.3
    assert np.degrees(np.abs(imu.gyro - truth.imu.gyro)[:-20].max()) < 0.2
    assert 5 < fitted.motion.departure.position_largest < 20


def test_noise_in_the_rows_is_smoothed_and_a_stop_stays_a_stop():
    truth = original("car")
    rows = thinned(truth.trajectory, 100)
    noise = np.random.default_rng(0).normal(size=rows.geodetic.shape) * [1.6e-7, 2e-7, 1]
    fitted = true_motion(
        replace(SHORT["car"], motion=replace(rows, geodetic=rows.geodetic + noise))
    )
    assert 0.5 < np.mean(distances(fitted.trajectory.geodetic, truth.trajectory.geodetic)) < 1.3
    # The rows' own second differences scatter by 2.4 m/s².
    assert np.sqrt(np.mean((fitted.imu.accel - truth.imu.accel) ** 2)) < 0.6
    assert not fitted.trajectory.velocity[:1500].any()


def test_a_car_through_waypoints_waits_reverses_and_never_slips():
    time = [0, 10, 25, 40, 50, 60, 70]
    given = waypoints(time, [0, 0, 60, 120, 120, 105, 105], [0, 0, 10, 0, 0, 2, 2])
    truth = true_motion(Scenario.from_trajectory(given, IMU, vehicle="car"))
    path = truth.trajectory
    assert distances(path.geodetic[np.multiply(time, 100)], given.geodetic).max() < 0.1
    forward, *slip = in_body(path).T
    assert np.abs(slip).max() < 1e-9
    assert forward[2500] > 2 and forward[5500] < -1 and not forward[4000:5000].any()
    np.testing.assert_allclose(np.linalg.norm(truth.imu.gyro[4000:5000], axis=1), 7.292115e-5)


def test_a_free_vehicle_with_no_attitude_faces_its_travel_and_banks():
    time = np.arange(0, 61, 3.0)
    given = waypoints(time, 200 * np.sin(time / 10), 200 * (1 - np.cos(time / 10)))
    truth = true_motion(Scenario.from_trajectory(given, IMU))
    middle = slice(2000, 4000)
    roll = Rotation.from_quat(truth.trajectory.attitude[middle]).as_euler("xyz")[:, 0]
    np.testing.assert_allclose(roll, np.arctan(20**2 / 200 / 9.81), atol=1e-3)
    np.testing.assert_allclose(in_body(truth.trajectory)[middle] - [20, 0, 0], 0, atol=0.02)


def test_a_cars_imu_is_turned_to_its_axes():
    path = original("car").trajectory
    mounting = Rotation.from_euler("YZ", [7, 100], degrees=True)
    given = replace(path, attitude=(Rotation.from_quat(path.attitude) * mounting).as_quat())
    fitted = replace(SHORT["car"], motion=given)
    assert fitted.motion.departure.mounting == pytest.approx(mounting.magnitude(), abs=1e-4)
    np.testing.assert_allclose(true_motion(fitted).imu.accel, original("car").imu.accel, atol=0.06)


def test_far_waypoints_keep_their_height_over_the_pole():
    given = gekf.Trajectory([0, 900], [[1.555, 3.0, 9000], [1.555, 3.0 - np.pi, 9000]])
    truth = true_motion(Scenario.from_trajectory(given, IMU, imu_rate=2))
    np.testing.assert_allclose(truth.trajectory.geodetic[:, 2], 9000, atol=0.1)
    assert np.abs(truth.imu.gyro).max() < 2e-4


def test_the_antenna_swings_on_its_lever_arm_as_with_segments():
    gnss = replace(SHORT["car"].gnss, lever_arm=(1, -2, 0.5))
    by_segments = replace(SHORT["car"], gnss=gnss)
    ours = true_motion(replace(by_segments, motion=original("car").trajectory)).gnss
    theirs = true_motion(by_segments).gnss
    assert distances(ours.geodetic, theirs.geodetic).max() < 0.005
    np.testing.assert_allclose(ours.velocity, theirs.velocity, atol=0.005)


SECONDS = np.arange(60.0)


@pytest.mark.parametrize(
    ("given", "fields", "words"),
    [
        (waypoints([0], [0], [0]), {}, "too short: it has 1 row"),
        (waypoints([0, 0.5], [0, 1], [0, 0]), {}, "too short"),
        (waypoints([0, 9], [0, 1], [0, 0]), {"duration": 10}, "too short: it lasts 9 s"),
        (waypoints([0, 9, 5], [0, 1, 2], [0, 0, 0]), {}, "runs backwards .* at row 3"),
        (waypoints([0, 5], [0, 1e5], [0, 0]), {}, "impossible motion: a speed"),
        (waypoints([0, 5], [0, 1e3], [0, 0]), {"vehicle": "car"}, "no car exceeds 150 m/s"),
        (waypoints([0, 2, 4, 6], [0, 200, 0, 200], [0] * 4), {"vehicle": "car"}, "impossible"),
        (waypoints(SECONDS, SECONDS + 2e3 * (SECONDS > 30), 0 * SECONDS), {}, "jumps by 2,000 m"),
        (waypoints([0, 3, 6], [0] * 3, [0] * 3, down=np.array([0, 90, 360])), {}, "free fall"),
        (gekf.Trajectory([0, 9], [[50, 8, 0], [50, 8, 0]]), {}, "in radians"),
    ],
)
def test_a_trajectory_that_cannot_be_followed_is_refused(given, fields, words):
    with pytest.raises(gekf.InputError, match=words):
        Scenario.from_trajectory(given, IMU, **fields)


FILE = """
base = "car"
[motion]
file = "route.csv"
[start]
position_sigma = 3
[[requirements]]
quantity = "heading"
when = [10, "1 min"]
below = "0.5 deg"
"""


@pytest.fixture
def route(tmp_path):
    write_trajectory(tmp_path / "route.csv", thinned(original("car").trajectory, 1000))
    return tmp_path / "route.toml"


def test_a_file_names_its_trajectory_and_is_written_back(route, tmp_path):
    route.write_text(FILE)
    loaded = load_scenario(route)
    assert loaded.end_time == 70 and loaded.start.latitude == pytest.approx(np.radians(38.4))
    assert loaded.requirements == (Requirement("heading", np.radians(0.5), when=(10, 60)),)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "copy.toml").write_text(dump_scenario(loaded))
    again = load_scenario(tmp_path / "elsewhere" / "copy.toml")
    assert again.motion == loaded.motion and dump_scenario(again) == dump_scenario(loaded)
    with pytest.raises(gekf.InputError, match="only names its trajectory"):
        dump_scenario(replace(loaded, motion=loaded.motion.trajectory))
    with pytest.raises(gekf.InputError, match="a motion or segments"):
        replace(loaded, segments=(Steady(1),))
    assert replace(loaded, motion=None, start=Start(0, 0), segments=(Drive(5, 3),)).end_time == 5


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("route.csv", "absent.csv", "absent.csv"),
        ("position_sigma = 3", "height = 3", "takes the place of start.height"),
        ('"heading"', '"yaw"', "line 7.*quantity must be one of"),
        ('"0.5 deg"', "0.5", 'Add the unit .* "0.5 deg"'),
        ('"0.5 deg"', '"2 m"', "wrong kind of unit"),
        ('[10, "1 min"]', "[60, 10]", "when must be"),
        ('[10, "1 min"]', "5\npercentile = 0.95", "in percent"),
        ("[[requirements]]", "[requirements]", r"its own \[\[requirements"),
    ],
)
def test_a_bad_file_is_refused(route, old, new, words):
    route.write_text(FILE.replace(old, new))
    with pytest.raises(gekf.InputError, match=words):
        load_scenario(route)


def test_a_file_that_runs_backwards_is_refused(route):
    header, *rows = route.with_suffix(".csv").read_text().splitlines()
    route.with_suffix(".csv").write_text("\n".join([header, *reversed(rows)]))
    route.write_text(FILE)
    with pytest.raises(gekf.InputError, match=r"route\.csv, line 3.*backwards"):
        load_scenario(route)
