import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gekf_jax.audit import assert_jacobian, audit_error_dynamics, audit_jacobian, sample_states
from gekf_jax.audit.problems import function_reference
from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import GeometricError
from gekf_jax.filtering.state import State
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.vectors import skew
from gekf_jax.ins.attitude import GyroSample, attitude_filter

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.normal(size=(40, 4))
MIX, TINY = np.array([[1.0, 2.0], [-3.0, 0.5]]), 1e-12


def function(x):
    """Its lower right block is 1e12 times smaller than the rest, and its upper right is zero."""
    return {"upper": MIX @ jnp.sin(x[:2]), "lower": x[:2] ** 2 + TINY * MIX @ x[2:] ** 3}


def blocks(x):
    return {
        "upper/left": MIX * np.cos(x[:2]),
        "upper/right": np.zeros((2, 2)),
        "lower/left": np.diag(2 * x[:2]),
        "lower/right": 3 * TINY * MIX * x[2:] ** 2,
    }


@pytest.fixture(scope="module")
def reference():
    return function_reference(function, POINTS, columns={"left": 2, "right": 2})


def spoiled(name, spoil):
    def jacobian(x):
        parts = blocks(x)
        a, b, c, d = (parts | {name: spoil(parts[name])}).values()
        return np.block([[a, b], [c, d]])

    return jacobian


def test_a_right_jacobian_in_plain_numpy_passes(reference):
    audit = reference.check(spoiled("upper/left", lambda block: block))
    assert audit and audit.error < 1e-14 and "Every block agrees" in str(audit)
    assert [block.name for block in audit.blocks] == list(blocks(POINTS[0]))
    assert audit["upper/right"].size == 0 < audit["lower/right"].size < 1e-10
    assert audit["upper/left"].difference_error < 1e-9


@pytest.mark.parametrize(
    ("name", "spoil", "slip"),
    [
        ("lower/right", lambda b: -b, "its sign is wrong"),
        ("lower/right", lambda b: b.T, "it is transposed"),
        ("lower/right", lambda b: -b.T, "it is transposed and its sign is wrong"),
        ("lower/right", lambda b: b / 2, "it is 0.5 times the right one"),
        ("lower/right", lambda b: b * (1 + 3e-8), "it is 1.00000003 times the right one"),
        ("lower/right", lambda b: 0 * b, "it is missing"),
        ("lower/right", lambda b: b * np.nan, "it is not finite"),
        ("upper/right", lambda b: b + 1e-20, "it should be zero"),
        ("upper/left", lambda b: b * [[1, -1], [1, 1]], "the sign is wrong in [0, 1]"),
        ("upper/left", lambda b: b * [[1, 1], [0, 1]], "it lacks [1, 0]"),
        ("upper/left", lambda b: b + np.diag([0, 1e-8]), "a term is wrong or missing in [1, 1]"),
        (
            "lower/left",
            lambda b: b + 1e-13 * np.eye(2, k=1),
            "a term is wrong or missing in [0, 1]",
        ),
    ],
)
def test_a_slip_is_named_in_its_block_alone(reference, name, spoil, slip):
    (failure,) = reference.check(spoiled(name, spoil)).failures
    assert (failure.name, failure.slip) == (name, slip)


def test_the_worst_sample_is_the_one_at_fault(reference):
    def jacobian(x):
        return spoiled("lower/left", lambda b: b + np.allclose(x, POINTS[17]))(x)

    audit = reference.check(jacobian)
    assert audit["lower/left"].worst == 17
    np.testing.assert_array_equal(audit.sample(17)[0], POINTS[17])


def test_rounding_error_is_no_fault_but_a_small_term_beside_it_is():
    def cancelling(x):
        big = 1e7 * (jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2) * jnp.exp(x[1])
        return big - 1e7 * jnp.exp(x[1]) + x[1]

    reference = function_reference(cancelling, POINTS[:, :2])
    assert reference.check(lambda x: jnp.array([0.0, 1.0])).passed
    assert not reference.check(lambda x: jnp.array([0.0, 1.001]))


@pytest.mark.parametrize(
    ("function", "claim", "words"),
    [
        (lambda x: x * jax.lax.stop_gradient(x), jnp.diag, "finite differences contradict"),
        (lambda x: jnp.linalg.norm(0 * x), jnp.zeros_like, "jacfwd is not finite"),
    ],
)
def test_a_fault_in_jacfwd_itself_is_caught(function, claim, words):
    with pytest.raises(AssertionError, match=f"output/input.*{words}"):
        assert_jacobian(function, claim, POINTS)


@pytest.fixture(scope="module")
def states():
    def build(attitude, bias):
        state = State().with_block("attitude", quaternion.normalize(attitude), "attitude")
        return state.with_block("gyro_bias", bias, "body")

    return jax.jit(jax.vmap(build))(POINTS, RANDOM.normal(size=(40, 3)))


def test_a_jacobian_on_states_depends_on_the_error_definition(states):
    def bias(state, gain):
        return gain * state.gyro_bias

    def physical(state, gain):
        return gain * jnp.eye(3, 6, 3)

    assert_jacobian(bias, physical, states, POINTS[:, 0])
    (failure,) = audit_jacobian(
        bias, physical, states, POINTS[:, 0], error=GeometricError()
    ).failures
    assert (failure.name, failure.slip) == ("output/attitude", "it is missing")


def test_a_function_may_return_a_state(states):
    turn = quaternion.exp(np.array([0.3, -1.0, 0.5]))

    def step(state):
        return state.replace(attitude=quaternion.multiply(turn, state.attitude))

    transition = jax.scipy.linalg.block_diag(quaternion.to_matrix(turn).T, np.eye(3))
    (failure,) = audit_jacobian(step, lambda state: transition, states).failures
    assert (failure.name, failure.slip) == ("attitude/attitude", "it is transposed")


def test_error_dynamics_of_the_attitude_only_gekf(states):
    def matrices(state, inputs):
        """F_g and G_g for C of Eq. 21, worked out by hand."""
        W, B, eye, zero = skew(inputs.gyro), skew(state.gyro_bias), jnp.eye(3), jnp.zeros((3, 3))
        return jnp.block([[-W, -eye], [B @ W, B]]), jnp.block([[-eye, zero], [B, eye]])

    filter, inputs = attitude_filter("gekf", 1e-3, 1e-4), GyroSample(POINTS[:, 1:])
    audit = audit_error_dynamics(filter, matrices, states, inputs)
    assert audit.passed and audit["gyro_bias/gyro_noise"].size > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: audit_jacobian(jnp.sin, jnp.cos, POINTS[0]), r"shape \(samples, n\)"),
        (lambda: audit_jacobian(jnp.add, jnp.add, POINTS, 1.0), "one row per sample"),
        (lambda: audit_jacobian(jnp.sin, jnp.cos, POINTS * np.nan), "must be finite"),
        (lambda: audit_jacobian(jnp.sin, jnp.cos, POINTS.astype("float32")), "float64"),
        (lambda: audit_jacobian(jnp.sin, jnp.cos, POINTS, rows={"a": 3}), "add up to 4"),
        (lambda: audit_jacobian(jnp.sin, jnp.cos, POINTS, error=GeometricError()), "needs a State"),
        (lambda: audit_jacobian(jnp.sin, jnp.cos, State().with_block("x", 1.0)), "jax.vmap"),
        (lambda: audit_jacobian(jnp.sin, jnp.cos, POINTS), r"shape \(4,\), not \(4, 4\)"),
        (lambda: audit_jacobian(np.sin, np.cos, POINTS), "Write it with jax.numpy"),
        (lambda: sample_states("ned", 0), "at least 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_sampled_states_reach_the_corners():
    states, _ = sample_states("ned")
    latitude, speed = np.degrees(states.position[:, 0]), np.linalg.norm(states.velocity, axis=1)
    np.testing.assert_allclose([latitude.min(), latitude.max(), speed.max()], [-89, 89, 8000])
    assert speed.min() < 1 and np.abs(states.gyro_bias).max() > 0.1
    # Uniform attitudes have a mean attitude matrix of zero.
    assert np.abs(quaternion.to_matrix(states.attitude).mean(axis=0)).max() < 0.08
