"""On a linear model the filter must be the textbook one, which SciPy gives independently."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Schedule
from gekf_jax.filtering.steps import error_dynamics, predict, update


def first(tree):
    return jax.tree.map(lambda leaf: leaf[0], tree)


def exact_prediction(problem, seconds):
    """Van Loan's method."""
    F, n = problem.F, 6
    both = expm(np.block([[-F, problem.Q], [np.zeros((n, n)), F.T]]) * seconds)
    Phi = both[n:, n:].T
    forced = expm(np.block([[F, np.array([[0, 0, 0, 0, 1, 1]]).T], [np.zeros((1, 7))]]) * seconds)
    mean = forced[:n] @ np.append(np.concatenate(problem.start.state.values), 1)
    return mean, Phi @ problem.start.covariance @ Phi.T + Phi @ both[:n, n:]


@pytest.mark.parametrize("covariance_every", [1, 4])
def test_prediction_converges_at_second_order(spring, covariance_every):
    errors = []
    for steps in (40, 80):
        problem = spring(steps, 2 / steps, prior=(0.1, 0.1, 0.1))
        schedule = Schedule(problem.dt, problem.inputs)
        end = run(
            problem.filter, problem.start, schedule, save=None, covariance_every=covariance_every
        ).belief
        mean, covariance = exact_prediction(problem, 2.0)
        errors.append(
            [
                np.abs(np.concatenate(end.state.values) - mean).max(),
                np.abs(end.covariance - covariance).max(),
            ]
        )
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 2, atol=0.15)


def test_update_is_josephs_form_and_the_likelihood_is_gaussian(spring):
    problem = spring()
    prior = predict(problem.filter, problem.start, first(problem.inputs), 0.3)
    mix = np.random.default_rng(1).normal(size=(6, 6))
    prior = type(prior)(prior.state, mix @ prior.covariance @ mix.T)
    x, P, H, y = np.concatenate(prior.state.values), prior.covariance, problem.H, problem.values[0]
    R = np.diag([0.1, 0.7]) ** 2

    after, innovation = update(problem.filter, prior, problem.sensor, y, np.array([0.1, 0.7]))

    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.inv(S)
    keep = np.eye(6) - K @ H
    np.testing.assert_allclose(np.concatenate(after.state.values), x + K @ (y - H @ x), atol=1e-12)
    np.testing.assert_allclose(after.covariance, keep @ P @ keep.T + K @ R @ K.T, atol=1e-12)
    np.testing.assert_allclose(innovation.covariance, S, rtol=1e-13)
    assert innovation.nis == pytest.approx((y - H @ x) @ np.linalg.solve(S, y - H @ x))
    assert innovation.log_likelihood == pytest.approx(multivariate_normal(H @ x, S).logpdf(y))


def test_run_is_a_loop_over_predict_and_update(spring):
    problem, due = spring(7), np.array([1, 0, 0, 1, 1, 0, 1], bool)
    belief, total = problem.start, 0.0
    for value, wanted in zip(problem.values, due, strict=True):
        belief = jax.jit(predict)(problem.filter, belief, first(problem.inputs), 0.05)
        if wanted:
            belief, innovation = jax.jit(update)(problem.filter, belief, problem.sensor, value, 0.4)
            total += innovation.log_likelihood

    result = run(problem.filter, problem.start, problem.schedule(due=due))

    np.testing.assert_allclose(result.belief.covariance, belief.covariance, atol=1e-14)
    np.testing.assert_allclose(result.saved["state"].x[-1], belief.state.x, atol=1e-14)
    assert result.log_likelihood == pytest.approx(total)
    assert result.totals["place"].dof == 8


def test_error_dynamics_are_the_models_matrices(spring):
    problem = spring()
    F, G = error_dynamics(problem.filter, problem.start.state, first(problem.inputs))
    np.testing.assert_allclose(F, problem.F)
    np.testing.assert_allclose(G, np.kron([[0, 0], [0, 1], [-1, 0]], np.eye(2)))
