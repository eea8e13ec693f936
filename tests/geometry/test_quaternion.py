"""The algebra of Section III and the identities of Section V."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from gekf_jax.geometry import quaternion
from gekf_jax.geometry.quaternion import omega, psi, xi
from gekf_jax.geometry.vectors import cross, dot, skew, wrap_angle

vectors = arrays(float, 3, elements=st.floats(-10, 10))
attitudes = (
    arrays(float, 4, elements=st.floats(-1, 1))
    .filter(lambda q: np.linalg.norm(q) > 0.1)
    .map(lambda q: q / np.linalg.norm(q))
)
A, times, inverse = quaternion.to_matrix, quaternion.multiply, quaternion.inverse
AXIS = np.array([2.0, -3.0, 6.0]) / 7
# The series give way to the closed forms at 0.01 rad.
ANGLES = [0, 1e-9, 1e-4, 0.01 - 1e-6, 0.01 + 1e-6, 1.0, np.pi - 1e-6]


def same(actual, expected, atol=1e-13):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def pure(vector):
    return np.append(vector, 0.0)


@given(vectors, vectors)
def test_vector_algebra(a, b):
    same(cross(a, b), np.cross(a, b))
    same(skew(a) @ b, np.cross(a, b))
    same(dot(a, b), a @ b)


def test_wrap_angle():
    same(wrap_angle(np.radians([359.8, -190, 725])), np.radians([-0.2, 170, 5]))
    assert wrap_angle(1e-20) == 1e-20


@given(attitudes, vectors)
def test_the_attitude_matrix_equation_5(q, v):
    same(A(q), xi(q).T @ psi(q))
    same(A(q), Rotation.from_quat(q).as_matrix().T)
    same(quaternion.to_body(q, v), A(q) @ v)
    same(quaternion.to_reference(q, v), A(q).T @ v)


@given(attitudes)
def test_xi_and_psi_equation_6(q):
    same(xi(q), np.vstack([q[3] * np.eye(3) + skew(q[:3]), -q[:3]]))
    same(psi(q), np.vstack([q[3] * np.eye(3) - skew(q[:3]), -q[:3]]))


@given(attitudes, attitudes, attitudes)
def test_products_equations_8_to_10(p, q, r):
    same(A(times(p, q)), A(p) @ A(q))
    same(times(p, q), np.column_stack([psi(p), p]) @ q)
    same(times(p, q), np.column_stack([xi(q), q]) @ p)
    same(times(times(p, q), r), times(p, times(q, r)))
    same(times(q, inverse(q)), np.array([0.0, 0, 0, 1]))
    same(quaternion.normalize(3 * q), q)


@given(attitudes, vectors)
def test_kinematics_equations_11_to_13(q, rate):
    change = quaternion.derivative(q, rate)
    same(change, xi(q) @ rate / 2)
    same(change, omega(rate) @ q / 2)
    same(inverse(change), -times(inverse(q), pure(rate)) / 2)
    same(expm(np.asarray(omega(rate)) / 2) @ q, times(quaternion.exp(rate), q), 1e-12)


@given(vectors)
def test_exp_and_log_agree_with_scipy(vector):
    rotation = Rotation.from_rotvec(vector)
    q = quaternion.exp(vector)
    same(q, rotation.as_quat())
    same(quaternion.log(q), rotation.as_rotvec())
    same(quaternion.log(-q), rotation.as_rotvec())


def right_jacobian(vector):
    """The integral of exp(-s [v×]) over s from 0 to 1, from a block matrix exponential."""
    block = np.zeros((6, 6))
    block[:3] = np.hstack([-np.asarray(skew(vector)), np.eye(3)])
    return expm(block)[:3, 3:]


@pytest.fixture(scope="module", params=[jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
def derivatives(request):
    return jax.jit(request.param(quaternion.exp)), jax.jit(request.param(quaternion.log))


@pytest.mark.parametrize("angle", ANGLES)
def test_derivatives_of_exp_and_log_are_the_analytic_ones(derivatives, angle):
    of_exp, of_log = derivatives
    vector = angle * AXIS
    q = Rotation.from_rotvec(vector).as_quat()
    same(of_exp(vector), xi(q) @ right_jacobian(vector) / 2, 1e-14)
    for sign in (1, -1):
        same(of_log(sign * q) @ xi(sign * q) / 2, np.linalg.inv(right_jacobian(vector)))


def test_second_derivatives_of_exp_at_zero():
    hessian = jax.jit(jax.hessian(quaternion.exp))(np.zeros(3))
    same(hessian, np.concatenate([np.zeros((3, 3, 3)), [-np.eye(3) / 4]]))


def test_functions_broadcast_over_leading_axes():
    rotations = Rotation.random(5, rng=0)
    q = rotations.as_quat()
    same(times(q, q[0]), (rotations[0] * rotations).as_quat())
    same(quaternion.to_reference(q, AXIS), rotations.apply(AXIS))


@given(attitudes, attitudes, attitudes)
def test_the_four_frames_equations_38_and_39(q, estimate, reference_error):
    body_error = times(times(q, inverse(reference_error)), inverse(estimate))
    same(reference_error, times(times(inverse(estimate), inverse(body_error)), q))
    same(inverse(body_error), times(times(estimate, reference_error), inverse(q)))
    same(inverse(reference_error), times(times(inverse(q), body_error), estimate))


@given(attitudes, attitudes)
def test_error_matrices_equations_48_54_and_67(q, estimate):
    body, reference = error_matrices(q, estimate)
    same(body, A(q) @ A(estimate).T)
    same(reference, A(estimate).T @ A(q))
    same(reference, A(estimate).T @ body @ A(estimate))


@given(attitudes, attitudes, vectors)
def test_one_vector_seen_in_two_frames_has_no_error_equations_52_and_58(q, estimate, v):
    same(quaternion.body_vector_error(q, estimate, A(q) @ v, A(estimate) @ v), 0)
    same(quaternion.reference_vector_error(q, estimate, A(q).T @ v, A(estimate).T @ v), 0)


def error_matrices(q, estimate):
    return A(quaternion.body_error(q, estimate)), A(quaternion.reference_error(q, estimate))


@jax.jit
def error_matrices_and_rates(q, estimate, rate, rate_estimate):
    changes = quaternion.derivative(q, rate), quaternion.derivative(estimate, rate_estimate)
    return jax.jvp(error_matrices, (jnp.asarray(q), jnp.asarray(estimate)), changes)


@given(attitudes, attitudes, vectors, vectors)
def test_error_kinematics_equations_60_to_66(q, estimate, rate, rate_estimate):
    (body, reference), rates = error_matrices_and_rates(q, estimate, rate, rate_estimate)
    in_reference = A(q).T @ rate, A(estimate).T @ rate_estimate
    body_rate_error = quaternion.body_vector_error(q, estimate, rate, rate_estimate)
    reference_rate_error = quaternion.reference_vector_error(q, estimate, *in_reference)
    same(rates[0], -body @ skew(body_rate_error))
    same(rates[1], -skew(reference_rate_error) @ reference)
    same(reference_rate_error, A(estimate).T @ (rate - rate_estimate))
    # Eq. 66 has the transpose of this matrix, as printed in our copy.
    same(body_rate_error, A(estimate) @ (in_reference[0] - in_reference[1]))
