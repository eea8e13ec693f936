"""Numerical faults that users of other Kalman filter libraries have run into."""

import chex
import equinox as eqx
import jax
import numpy as np
import pytest

from gekf_jax.checks import InputError
from gekf_jax.filtering.run import run
from gekf_jax.filtering.state import State
from gekf_jax.filtering.steps import update


def test_covariance_stays_positive_definite_over_100000_sharp_updates(spring):
    problem = spring(100_000, noise=1e-6, walk=0.0, prior=(1e3, 1e3, 1e3))
    problem.sigma = 1e-3
    result = run(problem.filter, problem.start, problem.schedule(), save=lambda b, _: b.covariance)
    P = np.asarray(result.saved)
    assert result.status == 0
    assert (P.transpose(0, 2, 1) == P).all()
    sigma = np.sqrt(np.diagonal(P, axis1=1, axis2=2))
    assert np.linalg.eigvalsh(P / sigma[:, None] / sigma[:, :, None]).min() > 0


def test_scaling_every_unit_scales_the_answer(spring):
    big, small = (run(p.filter, p.start, p.schedule()) for p in (spring(), spring(unit=1e-6)))
    np.testing.assert_allclose(small.belief.state.x * 1e6, big.belief.state.x, rtol=1e-11)
    np.testing.assert_allclose(small.belief.covariance * 1e12, big.belief.covariance, atol=1e-13)
    np.testing.assert_allclose(small.totals["place"].nis, big.totals["place"].nis, rtol=1e-11)


def value_and_gradient(problem, schedule):
    def loss(filter_and_start):
        result = run(*filter_and_start, schedule)
        return result.log_likelihood + result.saved["sigma"]["bias"].sum(), result.belief

    return eqx.filter_value_and_grad(loss, has_aux=True)((problem.filter, problem.start))


def test_a_missing_fix_is_a_fix_left_out(spring):
    problem, due = spring(12), np.arange(12) % 3 != 1
    with_nan = value_and_gradient(
        problem, problem.schedule(np.where(due[:, None], problem.values, np.nan))
    )
    chex.assert_trees_all_close(
        with_nan, value_and_gradient(problem, problem.schedule(due=due)), atol=1e-12
    )


def test_a_missing_axis_is_an_axis_left_out(spring):
    class FirstAxis(type(spring.sensor)):
        def expected(self, state, context):
            return state.x[:1]

    problem = spring(12)
    with_nan = value_and_gradient(problem, problem.schedule(problem.values * [1, np.nan]))
    problem.sensor = FirstAxis()
    left_out = value_and_gradient(problem, problem.schedule(problem.values[:, :1]))
    chex.assert_trees_all_close(with_nan, left_out, atol=1e-12)


def test_zero_blocks_and_zero_steps_run_and_differentiate(spring):
    problem = spring(12, walk=0.0, prior=(1.0, 0.0, 1.0))
    problem.dt[3] = 0.0
    (_, end), gradient = value_and_gradient(problem, problem.schedule())
    np.testing.assert_array_equal(end.state.bias, problem.start.state.bias)
    chex.assert_tree_all_finite(gradient)
    assert gradient[0].dynamics.noise != 0


def test_float64_switched_off_is_refused_with_the_fix(spring):
    problem = spring()
    with jax.enable_x64(False):
        with pytest.raises(InputError, match="jax_enable_x64"):
            State().with_block("x", [1.0])
        with pytest.raises(InputError, match="jax_enable_x64"):
            update(problem.filter, problem.start, problem.sensor, problem.values[0], 1.0)
