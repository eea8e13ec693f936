"""The attitude-only filters on a tumbling body, whose truth comes from SciPy's rotations."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.ins.attitude import (
    BodyVectors,
    GyroSample,
    StarTracker,
    attitude_filter,
    attitude_start,
)
from gekf_jax.metrics import nees
from gekf_jax.metrics.consistency import Consistency

RUNS, STEPS, DT = 500, 200, 0.5
NOISE, WALK, ATTITUDE_SIGMA, BIAS_SIGMA, SENSOR_SIGMA = 1e-4, 1e-5, 0.02, 1e-3, 2e-3
VECTORS = np.array([[1.0, 0.0, 0.0], [0.0, 0.6, 0.8]])


@pytest.fixture(scope="module")
def tumble():
    """The true attitudes and biases, the gyro's readings, and the first estimates."""
    random = np.random.default_rng(0)
    rate = 0.05 * np.sin(np.outer(np.arange(STEPS), [0.05, 0.03, 0.08]) + np.array([1, 2, 3]))
    steps = WALK * DT**0.5 * random.normal(size=(STEPS + 1, RUNS, 3))
    steps[0] = BIAS_SIGMA * random.normal(size=(RUNS, 3))
    bias = steps.cumsum(axis=0)
    white = np.sqrt(NOISE**2 / DT + WALK**2 * DT / 12) * random.normal(size=(STEPS, RUNS, 3))
    attitude = [Rotation.random(RUNS, random)]
    for turn in Rotation.from_rotvec(rate * DT):
        attitude.append(attitude[-1] * turn)
    first = attitude[0] * Rotation.from_rotvec(ATTITUDE_SIGMA * random.normal(size=(RUNS, 3)))
    return (
        attitude[1:],
        bias[1:],
        rate[:, None] + (bias[1:] + bias[:-1]) / 2 + white,
        first.as_quat(),
    )


def readings(sensor, attitudes):
    noise = SENSOR_SIGMA * np.random.default_rng(1).normal(size=(STEPS, RUNS, 6))
    if isinstance(sensor, StarTracker):
        pairs = zip(attitudes, noise, strict=True)
        seen = np.stack([(a * Rotation.from_rotvec(n[:, :3])).as_quat() for a, n in pairs])
        seen[::2] *= -1  # the same attitude
        return seen
    return noise + np.stack([(VECTORS @ a.as_matrix()).reshape(RUNS, 6) for a in attitudes])


@pytest.mark.parametrize("sensor", [StarTracker(), BodyVectors(VECTORS)])
def test_nees_is_inside_its_two_sided_bounds(tumble, sensor):
    attitudes, bias, gyro, first = tumble
    filter = attitude_filter("gekf", NOISE, WALK)

    def final_nees(first, attitude, bias, gyro, seen):
        schedule = Schedule(
            np.full(STEPS, DT), GyroSample(gyro), {"seen": Aid(sensor, seen, SENSOR_SIGMA)}
        )
        start = attitude_start(first, ATTITUDE_SIGMA, BIAS_SIGMA)
        belief = run(filter, start, schedule, save=None).belief
        error = filter.error.local(
            belief.state, belief.state.replace(attitude=attitude, gyro_bias=bias)
        )
        return nees(error, filter.error.covariance(belief)), error[:3]

    values, errors = jax.jit(jax.vmap(final_nees, (0, 0, 0, 1, 1)))(
        first, attitudes[-1].as_quat(), bias[-1], gyro, readings(sensor, attitudes)
    )
    check = Consistency.of(values.mean(), 6, RUNS)
    print(type(sensor).__name__, check)
    assert check.inside
    assert np.std(errors) < SENSOR_SIGMA / 3


def test_reference_vectors_may_come_with_each_reading():
    state = attitude_start([0, 0, np.sqrt(0.5), np.sqrt(0.5)], 0.1, 0.1).state
    np.testing.assert_allclose(BodyVectors().expected(state, VECTORS[0]), [0, -1, 0], atol=1e-15)
    with pytest.raises(InputError, match="needs reference vectors"):
        BodyVectors().expected(state, None)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="unit quaternion"):
        attitude_start([0, 0, 0, 0], 0.1, 0.1)
    with pytest.raises(InputError, match="gyro_noise"):
        attitude_filter("gekf", -1.0, 1e-4)
