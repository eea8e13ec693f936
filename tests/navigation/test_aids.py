"""A car with every aid, and that every setting has an effect."""

import dataclasses
from math import radians

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gekf_jax import Navigator
from gekf_jax.fields import keys_of
from gekf_jax.navigation import Settings, align, navigate, prepare
from gekf_jax.records import ScalarLog
from gekf_jax.simulation import Drive, Steady

pytestmark = pytest.mark.optimised

TRIP = (
    Steady(5),
    Drive(3, speed=-2),
    Drive(3, speed=0),
    Drive(8, speed=12),
    Drive(8, turn=1.5),
    Drive(6, pitch_change=0.06),
    Drive(8, turn=-1.5, speed=6),
    Drive(10, turn=1.0, speed=14),
)
MOUNTING = (3, -7, 100)


@pytest.fixture(scope="module")
def car(make_logs):
    logs = make_logs(TRIP, imu="consumer", yaw=2.5, mounting=MOUNTING)
    return dataclasses.replace(logs, settings=logs.settings.replace(vehicle={"kind": "car"}))


@pytest.fixture(scope="module")
def aids(car):
    truth, draw = jax.tree.map(lambda x: x[3::7], car.truth), np.random.default_rng(5).normal
    yaw = Rotation.from_quat(truth.attitude).as_euler("xyz")[:, 2]
    values = {
        "odometer": (1.04 * np.linalg.norm(truth.velocity, axis=1), 0.2),
        "barometer": (truth.geodetic[:, 2] - 47, 1.0),
        "heading": (yaw % (2 * np.pi), radians(3)),
    }
    return {k: ScalarLog(truth.time, v + s * draw(size=len(v))) for k, (v, s) in values.items()}


def test_every_aid_is_consistent_and_calibrated(car, aids, inside):
    solution, errors = car.run(**aids)
    assert solution.heading_found_time < 1
    for name in aids:
        assert 0.7 < solution.aids[name].nis_per_dof < 1.3
    expected = {
        "odometer_scale": 0.04,
        "barometer_offset": -47,
        "mounting": np.radians(MOUNTING[1:]),
    }
    for (name, value), largest in zip(expected.items(), (0.005, 0.5, radians(0.5)), strict=True):
        sigma = solution.sigma[name][-1]
        assert (np.abs(solution.estimates[name][-1] - value) < 3 * sigma).all(), name
        assert (sigma < largest).all(), name
    assert inside(errors) > 0.97


def test_the_aids_carry_it_through_an_outage(car, aids):
    aided, _ = car.run(outages=[(30, 20)], **aids)
    free, _ = car.run(outages=[(30, 20)], vehicle={"kind": "free"})
    assert aided.outages[0].horizontal_sigma < free.outages[0].horizontal_sigma / 3
    assert aided.outages[0].horizontal < 4


def test_a_barometer_that_jumps_is_followed(car, aids, inside):
    heights = aids["barometer"]
    jumped = ScalarLog(heights.time, heights.value + 30 * (heights.time > 25))
    solution, errors = car.run(**aids | {"barometer": jumped})
    assert solution.estimates["barometer_offset"][-1] == pytest.approx(-17, abs=1)
    assert inside(errors) > 0.97


# These change the program, and are tested below without compiling it again.
STRUCTURAL = {"gnss.use_velocity", "standstill.detect", "vehicle.kind", "gate.probability"}
STRUCTURAL |= {"gnss.correlated"}
CHANGES = {
    "vehicle.pitch_walk": 0.01,
    "start.roll_pitch_yaw": [0, -0.1, -2.0],
    "vehicle.mounting": np.radians(MOUNTING),
    "standstill.gyro_threshold": 1e-6,
    "standstill.accel_threshold": 1e-6,
}
# These are None or idle by default, and add states. Each table's are tried on top of one another.
FURTHER = {
    "gnss": {
        "position_white_fraction": 0.3,
        "position_slow_fraction": 0.4,
        "position_slow_time": 50,
    }
    | {"position_best_sigma": 0.5, "velocity_slow_fraction": 0.4}
    | {"velocity_slow_time": 20, "smoothing_time": 1},
    "imu": {"gyro_drift_sigma": 1e-3, "gyro_drift_time": 20, "gyro_misalignment_sigma": 1e-3}
    | {"accel_drift_sigma": 0.01, "accel_drift_time": 20, "accel_misalignment_sigma": 1e-3},
}
# These act only together. Each has a value, and then another.
LOCAL = {
    "site.latitude": (0, 1e-7),
    "site.longitude": (0, 1e-7),
    "site.height": (0, 1),
    "site.heading": (0, 0.1),
    "site.axes": ("north-east-down", "east-north-up"),
    "start.position": ([1, 2, 0], [2, 2, 0]),
    "start.velocity": ([0, 0, 0], [0.1, 0, 0]),
    "start.at_rest": (1, 3),
    "barometer.datum": (0, 1),
    "barometer.offset_sigma": (20, 10),
}
KEYS = [
    f"{name}.{key}"
    for name, table in vars(Settings()).items()
    if dataclasses.is_dataclass(table)
    for key in keys_of(table)
    if key not in FURTHER.get(name, ())
]


@pytest.fixture(scope="module")
def ending(car, aids):
    """The last state, on a log with no stated sigmas and with a jump that tries the gate."""
    logs = car.keeping("imu", slice(1000)).changed("gnss", position_sigma=None, velocity_sigma=None)
    logs = logs.moved(logs.gnss.time > 14, north=50)

    def run(**tables):
        path = navigate(
            logs.recording(**aids), logs.settings.replace(faults="ignore", **tables)
        ).trajectory
        return np.concatenate([path.velocity[-1], path.attitude[-1]])

    return run, run()


@pytest.mark.parametrize("key", sorted(set(KEYS) - STRUCTURAL - set(LOCAL)))
def test_a_changed_setting_changes_the_output(car, ending, key):
    (run, usual), (table, name) = ending, key.split(".")
    value = (
        CHANGES[key] if key in CHANGES else 2 * getattr(getattr(car.settings, table), name) + 0.01
    )
    assert np.abs(run(**{table: {name: value}}) - usual).max() > 1e-9


@pytest.mark.slow
def test_each_setting_of_a_site_and_a_stated_start_changes_the_output(car, ending):
    def run(changed):
        tables = {}
        for key, values in LOCAL.items():
            table, name = key.split(".")
            tables.setdefault(table, {})[name] = values[key == changed]
        for name, origin in zip(
            ("latitude", "longitude", "height"), car.gnss.geodetic[0], strict=True
        ):
            tables["site"][name] += origin
        return ending[0](**tables)

    usual = run(None)
    assert [key for key in LOCAL if np.abs(run(key) - usual).max() < 1e-9] == []


@pytest.mark.parametrize("table", FURTHER)
@pytest.mark.slow
def test_a_changed_optional_setting_changes_the_output(car, table):
    given = {"start": {"roll_pitch_yaw": [0, -0.1, -2.0]}, "vehicle": {"kind": "free"}}
    settings = car.settings.replace(standstill={"detect": False}, **given)
    recording = car.keeping("imu", slice(1000)).recording()

    def run(**changes):
        chosen = settings.replace(**{table: FURTHER[table] | changes})
        return navigate(recording, chosen).trajectory.velocity[-1]

    usual = run()
    for key, value in FURTHER[table].items():
        assert np.abs(run(**{key: 1.5 * value}) - usual).max() > 1e-9, key


def test_the_switches_change_the_model(car):
    def aids_with(**tables):
        return set(prepare(car.recording(), car.settings.replace(**tables)).readings)

    assert aids_with() - aids_with(gnss={"use_velocity": False}) == {"gnss_velocity"}
    assert aids_with() - aids_with(standstill={"detect": False}) == {"standstill"}
    assert aids_with() - aids_with(vehicle={"kind": "free"}) == {"no_slip"}

    given = {"start": {"roll_pitch_yaw": [0, 0, 0]}, "vehicle": {"kind": "free"}}
    settings = car.settings.replace(gravity="point-mass", gate={"probability": 0.9}, **given)
    log = prepare(car.recording(), settings)
    steps, start = log.steps(0, 10), align(log, settings)[0].start
    filter, _, schedule = jax.eval_shape(lambda: Navigator(settings, start).assemble(steps))
    assert type(filter.dynamics.gravity).__name__ == "PointMassGravity"
    assert schedule.aids["gnss_velocity"].gate.probability == 0.9
    for correlated in (True, False):
        chosen = settings.replace(gnss={"correlated": correlated, "position_slow_fraction": 0.5})
        _, belief, _ = jax.eval_shape(lambda s=chosen: Navigator(s, start).assemble(steps))
        assert ("gnss_slow_error" in belief.state.names) == correlated
