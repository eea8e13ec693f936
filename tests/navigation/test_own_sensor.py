"""Ranges to three beacons in turn, between the IMU's samples, through an outage."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pymap3d
import pytest

from gekf_jax import InputError, Measurement, SensorLog, navigate
from gekf_jax.navigation import compare, prepare
from gekf_jax.report.run import run_page
from gekf_jax.simulation import Drive, Steady

OUTAGE = [(25, 25)]


class BeaconRange(Measurement):
    def expected(self, state, beacon):
        return jnp.linalg.norm(state.position_ecef - beacon, keepdims=True)


@pytest.fixture(scope="module")
def logs(make_logs):
    trip = Steady(5), Drive(8, speed=10), Drive(12, turn=2), Drive(25, turn=-3)
    return make_logs(trip, imu="consumer", gnss={"velocity_sigma": None})


@pytest.fixture(scope="module")
def ranges(logs):
    time, path = np.arange(0.007, 50, 0.2), logs.truth
    track = pymap3d.geodetic2ecef(*path.geodetic.T, deg=False)
    there = np.column_stack([np.interp(time, path.time, axis) for axis in track])
    offsets = np.array([[500, 0, 0], [0, 500, 0], [0, 0, 500]])
    beacons = there[0] + offsets[np.arange(len(time)) % 3]
    noise = np.random.default_rng(0).normal(0, 0.2, len(time))
    value = np.linalg.norm(there - beacons, axis=1) + noise
    value[200] += 30
    return SensorLog(BeaconRange(), time, value, 0.2, beacons)


def test_it_holds_the_position_behind_a_gate(logs, ranges):
    solution = navigate(logs.recording(sensors={"<b>": ranges}), logs.settings, outages=OUTAGE)
    history = solution.aids["<b>"]
    assert np.flatnonzero(history.rejected).tolist() == [200]
    assert 0.78 < history.nis_per_dof < 1.25  # χ² of 249 at 99%
    # Coasting on this IMU would be tens of metres off.
    assert np.abs(compare(solution, logs.truth).error["position"][-500:]).max() < 1
    page = run_page(solution, logs.gnss, None, "logs", "gekf", "ecef", "")
    assert "&lt;b&gt;" in page


def test_no_reading_of_a_burst_is_lost(logs):
    time = np.add.outer(np.arange(1.0, 21), [0, 0.0005, 0.001, 0.0015]).ravel()
    burst = SensorLog(BeaconRange(), time, np.ones(80), 1.0, np.zeros((80, 3)))
    log = prepare(logs.recording(sensors={"uwb": burst}))
    np.testing.assert_allclose(log.time[log.reading_steps["uwb"]], time)


def test_mistakes_are_named(logs, ranges):
    for name, changes, words in [
        ("heading", {}, "is taken"),
        ("range", {"sensor": BeaconRange}, "must be a Measurement"),
        ("range", {"time": ranges.time[::-1]}, "range.time must be"),
        ("range", {"context": ranges.context[1:]}, "context must have shape"),
        ("range", {"sigma": [1, 2]}, "sigma must have shape"),
        ("range", {"context": ranges.context.astype("f")}, "float32"),
        ("range", {"context": ranges.context.tolist()}, "must be an array"),
        ("range", {"value": ranges.value * np.inf}, "infinity"),
        ("range", {"sigma": 0}, "positive"),
    ]:
        with pytest.raises(InputError, match=words):
            navigate(logs.recording(sensors={name: dataclasses.replace(ranges, **changes)}))
