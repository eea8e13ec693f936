import jax
import numpy as np
import pytest
import scipy.linalg

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.geometry.vectors import skew
from gekf_jax.ins.attitude import attitude_filter, attitude_start
from gekf_jax.ins.invariant import InvariantError
from gekf_jax.ins.state import nav_state

INVARIANT = InvariantError()
retract, local = jax.jit(InvariantError.retract), jax.jit(InvariantError.local)


def estimate(frame):
    state = nav_state(frame, [0.7, -1.0, 500.0], [30.0, -20.0, 4.0], from_euler([0.4, -0.9, 2.2]))
    return state.with_block("clock", 3.0)


def error_of(angle):
    error = np.random.default_rng(3).normal(size=22) * 10
    error[:3] *= angle / np.linalg.norm(error[:3])
    return error


def group_element(state):
    columns = [quaternion.to_matrix(state.attitude).T, state.position, state.velocity]
    return np.vstack([np.column_stack(columns), np.eye(2, 5, 3)])


@pytest.mark.parametrize("angle", [0.0, 1e-9, 0.0316, 0.0317, 1.0, 3.1])
def test_retract_is_the_group_exponential_and_local_undoes_it(angle):
    state, error = estimate("ecef"), error_of(angle)
    algebra = np.zeros((5, 5))
    algebra[:3] = np.column_stack([skew(error[:3]), error[3:6], error[6:9]])
    # The last two rows are known exactly, and their rounding would meet the Earth's radius.
    step = np.vstack([scipy.linalg.expm(algebra)[:3], np.eye(2, 5, 3)])
    truth, expected = retract(INVARIANT, state, error), group_element(state) @ step
    np.testing.assert_allclose(group_element(truth), expected, rtol=1e-14, atol=1e-12)
    np.testing.assert_allclose(local(INVARIANT, state, truth), error, atol=1e-8)


def test_the_shortcuts_equal_what_retract_and_local_imply():
    class Derived(ErrorDefinition):
        retract, local = InvariantError.retract, InvariantError.local

    @jax.jit
    def both(state, error):
        corrected, reset = INVARIANT.correct(state, error)
        derived = Derived()
        before, inward = derived.to_physical(state), derived.from_physical(state)
        # The classic filter keeps its own covariance, which in physical errors is T₊ T₋⁻¹.
        kept = INVARIANT.to_physical(corrected) @ inward
        return [
            (INVARIANT.to_physical(state), before),
            (INVARIANT.from_physical(state), inward),
            (corrected.subtract(derived.retract(state, inward @ error)), np.zeros(22)),
            (jax.scipy.linalg.block_diag(reset, np.eye(13)), kept),
        ]

    for shortcut, derived in both(estimate("ned"), error_of(1.2)):
        np.testing.assert_allclose(shortcut, derived, atol=1e-9)


def test_the_optional_reset_is_the_right_jacobian_of_the_group():
    error = error_of(0.8)
    adjoint = np.kron(np.eye(3), skew(error[:3]))
    adjoint[3:6, :3], adjoint[6:9, :3] = skew(error[3:6]), skew(error[6:9])
    # The corner of this exponential is the integral of exp(-s ad) over s from 0 to 1.
    right_jacobian = scipy.linalg.expm(np.block([[-adjoint, np.eye(9)], [np.zeros((9, 18))]]))[
        :9, 9:
    ]
    reset = jax.jit(InvariantError(reset=True).reset_map)(estimate("ecef"), error)
    np.testing.assert_allclose(
        reset, scipy.linalg.block_diag(right_jacobian, np.eye(13)), atol=1e-11
    )


def test_a_state_with_no_position_and_velocity_is_refused():
    with pytest.raises(InputError, match="begins with attitude, position and velocity"):
        INVARIANT.covariance(attitude_start([0, 0, 0, 1], 0.1, 0.1))
    with pytest.raises(InputError, match="choose from gekf, mekf, mekf-reset"):
        attitude_filter("invariant", 1e-3, 1e-4)
