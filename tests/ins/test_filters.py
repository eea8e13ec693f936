"""The four inertial filters: their error definitions, their gradients and their refusals."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition, GeometricError, MultiplicativeError
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.filtering.steps import predict, update
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.ins.dynamics import ImuSample
from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
from gekf_jax.ins.presets import ins_filter
from gekf_jax.ins.state import nav_state
from gekf_jax.simulation.builtin import scenario
from gekf_jax.simulation.runs import simulate
from gekf_jax.specs import ImuSpec, StartSpec

SPEC = ImuSpec.preset("consumer")
PLACE, VELOCITY = np.array([-0.7, 2.5, 900.0]), np.array([120.0, -80.0, 5.0])
ATTITUDE = from_euler(np.array([0.4, -0.9, 2.2]))
FRAMES = pytest.mark.parametrize("frame", ["ecef", "ned"])


def generic_state(frame):
    errors = np.random.default_rng(0).normal(size=21) * 0.05
    return nav_state(frame, PLACE, VELOCITY, ATTITUDE).add(errors)


@FRAMES
def test_geometric_errors_are_those_of_the_paper(frame):
    estimate, definition = generic_state(frame), GeometricError()
    error = np.random.default_rng(1).normal(size=21) * 0.3
    truth = definition.retract(estimate, error)
    np.testing.assert_allclose(definition.local(estimate, truth), error, atol=1e-8)
    A, A_hat = (quaternion.to_matrix(state.attitude) for state in (truth, estimate))
    A_error, parts = A @ A_hat.T, estimate.split(error)
    eq_17b = A_error.T @ truth.gyro_bias - estimate.gyro_bias
    eq_78 = A_hat.T @ A_error @ A_hat @ truth.velocity - estimate.velocity
    np.testing.assert_allclose(parts["gyro_bias"], eq_17b, atol=1e-14)
    np.testing.assert_allclose(parts["velocity"], eq_78, atol=1e-12)


@FRAMES
@pytest.mark.parametrize("definition", [GeometricError(), MultiplicativeError()])
def test_the_written_out_coordinate_changes_match_autodiff(frame, definition):
    state = generic_state(frame)
    for name in ("to_physical", "from_physical"):
        derived = jax.jit(getattr(ErrorDefinition, name))(definition, state)
        np.testing.assert_allclose(getattr(definition, name)(state), derived, atol=1e-12)


def test_the_geometric_update_is_table_1():
    before, definition = generic_state("ecef"), GeometricError()
    error = np.random.default_rng(2).normal(size=21) * 0.1
    after, _ = definition.correct(before, definition.to_physical(before) @ error)
    C_before, C_after = (jax.jit(definition.error_map)(state) for state in (before, after))
    added = np.concatenate(before.values) + C_before @ error
    added = np.append(quaternion.normalize(added[:4]), added[4:])
    np.testing.assert_allclose(np.concatenate(after.values), added, rtol=1e-14, atol=1e-14)
    eq_34 = np.linalg.lstsq(C_after, C_before)[0]
    np.testing.assert_allclose(definition.reset_map(before, error), eq_34, atol=1e-9)


@FRAMES
def test_the_prior_is_along_north_east_and_down(frame):
    sigma = StartSpec([0.01, 0.02, 0.5], [1, 2, 3], [0.1, 0.2, 0.3])
    start = ins_filter("gekf", frame, SPEC).start(PLACE, VELOCITY, ATTITUDE, sigma)
    turned = from_euler(np.array([0.4, -0.9, 2.2 + 0.5]))
    moved = nav_state(frame, PLACE, VELOCITY + np.array([0, 0.2, 0]), turned)
    error = moved.subtract(start.state)
    assert error @ np.linalg.solve(start.covariance, error) == pytest.approx(2)


@FRAMES
def test_a_lever_arm_counts_when_spinning(frame):
    east = from_euler(np.array([0, 0, np.pi / 2]))
    state, arm = nav_state(frame, PLACE, np.zeros(3), east), np.array([1.0, 0, 0])
    antenna = GnssPosition(arm).expected(state, None)
    np.testing.assert_allclose(earth.geodetic_to_ned(antenna, PLACE), [0, 1, 0], atol=1e-6)
    velocity = GnssVelocity(arm).expected(state, jnp.array([0, 0, 1.0]))
    np.testing.assert_allclose(velocity, [-1, 0, 0], atol=1e-4)


@FRAMES
def test_a_fix_with_a_missing_axis_uses_the_others(frame):
    filter = ins_filter("gekf", frame, SPEC)
    start = filter.start(PLACE, VELOCITY, ATTITUDE)
    fix, apply = earth.ned_to_geodetic(np.array([4.0, -6.0, 2.0]), PLACE), jax.jit(update)
    for axis in range(3):
        after, innovation = apply(filter, start, GnssPosition(), fix.at[axis].set(np.nan), 10.0)
        wanted = np.where(np.arange(3) == axis, 0, [2, -3, 1])
        moved = earth.geodetic_to_ned(after.state.geodetic, PLACE)
        np.testing.assert_allclose(moved, wanted, atol=1e-4)
        assert innovation.dof == 2


def test_the_likelihoods_gradient_matches_finite_differences():
    flight = dataclasses.replace(scenario("drone"), duration=40, imu_rate=20)
    flight = dataclasses.replace(flight, gnss=dataclasses.replace(flight.gnss, rate=20, delay=0))
    log = simulate(flight, seed=0)
    inputs = ImuSample(*((x[1:] + x[:-1]) / 2 for x in (log.imu.gyro, log.imu.accel)))
    truth = log.truth.geodetic[0], log.truth.velocity[0], log.truth.attitude[0]
    values, form = jax.tree.flatten(SPEC)

    def likelihood(logarithms):
        scales = jnp.exp(logarithms)
        filter = ins_filter("gekf", "ecef", form.unflatten(list(scales[:8] * jnp.array(values))))
        aids = {"gnss": Aid(GnssPosition(), log.gnss.geodetic[1:], scales[8])}
        schedule = Schedule(np.diff(log.imu.time), inputs, aids)
        return run(filter, filter.start(*truth), schedule, save=None).log_likelihood

    # Positions round to a nanometre, so the differences need long steps, and hence fourth order.
    at, step, forward = np.full(9, 1.0), 0.03 * np.eye(9), jax.jit(likelihood)
    differences = [
        (8 * (forward(at + h) - forward(at - h)) - forward(at + 2 * h) + forward(at - 2 * h)) / 0.36
        for h in step
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(likelihood))(at), differences, rtol=1e-5, atol=1e-6)


def test_noise_settings_do_not_recompile():
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(predict, n=1))
    sample, variances = ImuSample(np.zeros(3), np.zeros(3)), []
    for noise in (1e-3, 1e-1):
        filter = ins_filter("gekf", "ecef", ImuSpec.preset("consumer", gyro_noise=noise))
        variances.append(step(filter, filter.start(PLACE, VELOCITY, ATTITUDE), sample, 1.0))
    assert variances[1].covariance[0, 0] - variances[0].covariance[0, 0] == pytest.approx(
        0.01, 1e-3
    )


NED = ins_filter("gekf", "ned", SPEC)
BAD_CALLS = {
    "gyro_noise must be finite and not negative": lambda: ImuSpec.preset("tactical", gyro_noise=-1),
    "accel_noise must have shape": lambda: ImuSpec.preset("tactical", accel_noise=[1, 2]),
    "Unknown IMU preset": lambda: ImuSpec.preset("military"),
    "Unknown filter 'ukf'": lambda: ins_filter("ukf", "ned", SPEC),
    "Unknown frame 'enu'": lambda: ins_filter("gekf", "enu", SPEC),
    "give it in radians": lambda: NED.start([38.4, -76.5, 0], VELOCITY, ATTITUDE),
    r"attitude must have shape \(4,\)": lambda: NED.start(PLACE, VELOCITY, [0, 0, 0]),
    "unit quaternion": lambda: NED.start(PLACE, VELOCITY, [0, 0, 0, 2]),
    "geodetic is float32": lambda: NED.start(np.float32(PLACE), VELOCITY, ATTITUDE),
    "needs an ECEF state": lambda: predict(
        ins_filter("gekf", "ecef", SPEC),
        NED.start(PLACE, VELOCITY, ATTITUDE),
        ImuSample(np.zeros(3), np.zeros(3)),
        0.1,
    ),
    r"gyro must have shape \(3,\)": lambda: predict(
        NED, NED.start(PLACE, VELOCITY, ATTITUDE), ImuSample(np.zeros(2), np.zeros(3)), 0.1
    ),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_names_its_cause(message):
    with pytest.raises(InputError, match=message):
        BAD_CALLS[message]()
