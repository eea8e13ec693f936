"""What a run saves, how it continues, and how it fails."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import MultiplicativeError
from gekf_jax.filtering.models import Dynamics, RandomWalk
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.filtering.state import Belief, State, Status
from gekf_jax.filtering.steps import Filter, update


class Coasting(Dynamics):
    def rates(self, state, inputs):
        return {"x": state.v, "v": inputs.force - state.bias}


def covariance_and_nis(belief, innovations):
    return belief.covariance, innovations["place"].nis


def test_saving_less_often_keeps_the_same_rows_and_the_same_end(spring):
    problem = spring(23)
    arguments = problem.filter, problem.start, problem.schedule()
    full = run(*arguments, save=covariance_and_nis)
    thin = run(*arguments, save=covariance_and_nis, every=5)
    chex.assert_trees_all_close(thin.saved, jax.tree.map(lambda x: x[4::5], full.saved))
    chex.assert_trees_all_close(thin.belief, full.belief)
    assert thin.steps == 23
    assert run(*arguments, save=None).saved is None


def test_a_deferred_covariance_is_current_whenever_it_is_used(spring):
    # Φ is then exact at second order, so with no process noise deferring approximates nothing.
    problem = spring(23)
    problem.filter = Filter(Coasting(), MultiplicativeError())
    arguments = problem.filter, problem.start, problem.schedule(due=np.arange(23) % 7 == 2)
    plain = run(*arguments, save=covariance_and_nis, every=5)
    deferred = run(*arguments, save=covariance_and_nis, every=5, covariance_every=4)
    chex.assert_trees_all_close(deferred, plain, atol=1e-12)


def test_a_run_continues_from_a_result(spring):
    problem = spring(20)
    whole = run(problem.filter, problem.start, problem.schedule(), save=None)
    halves, result = spring(10), problem.start
    for values in np.split(problem.values, 2):
        result = run(problem.filter, result, halves.schedule(values), save=None)
    chex.assert_trees_all_close(result, whole, atol=1e-12)


def test_one_failed_run_does_not_spoil_a_batch(spring):
    problem = spring(12)
    forces = np.stack([problem.inputs.force] * 3)
    forces[1, 5, 0] = np.nan

    def one(force):
        schedule = eqx.tree_at(lambda s: s.inputs.force, problem.schedule(), force)
        return run(problem.filter, problem.start, schedule, save=None)

    batch = jax.vmap(one)(forces)
    assert batch.status.tolist() == [Status.OK, Status.NOT_FINITE, Status.OK]
    assert batch.failed_step.tolist() == [-1, 5, -1]
    np.testing.assert_allclose(batch.belief.covariance[2], one(forces[2]).belief.covariance)


def test_an_indefinite_covariance_is_reported(spring):
    problem = spring(12)
    bad = Belief(problem.start.state, problem.start.covariance - 40 * np.fliplr(np.eye(6)))
    bad = Belief(bad.state, bad.covariance - 90 * (np.eye(6, k=4) + np.eye(6, k=-4)))
    result = run(problem.filter, bad, Schedule(problem.dt, problem.inputs), save=None)
    assert result.status == Status.NEGATIVE_VARIANCE


def test_an_added_block_wanders(spring):
    problem = spring(40)
    filter = problem.filter.with_dynamics(RandomWalk("drift", 0.5))
    start = problem.start.with_block("drift", [1.0], sigma=0.3)
    end = run(filter, start, problem.schedule()).belief
    assert end.sigma["drift"] ** 2 == pytest.approx(0.3**2 + 0.5**2 * 2.0)


def test_an_input_may_be_a_scalar(spring):
    class Wheel(Dynamics):
        def rates(self, state, inputs):
            return {"x": inputs.force * jnp.array([1.0, 2.0])}

        def input_noise(self, inputs):
            return {"force": 0.5}

    problem = spring(40)
    schedule = Schedule(problem.dt, type(problem.inputs)(np.ones(40)))
    end = run(Filter(Wheel(), MultiplicativeError()), problem.start, schedule).belief
    np.testing.assert_allclose(end.sigma["x"] ** 2, 2.0**2 + 2.0 * np.array([0.5, 1.0]) ** 2)


BAD_CALLS = {
    "one row for each of the 40 steps": lambda p: run(p.filter, p.start, p.schedule(p.values[1:])),
    r"reading of Place must have shape \(2,\)": lambda p: run(
        p.filter, p.start, p.schedule(np.zeros((40, 3)))
    ),
    "covariance must have shape": lambda p: run(
        p.filter, Belief(p.start.state, jnp.eye(5)), p.schedule()
    ),
    "x is float32.*jax_enable_x64": lambda p: run(
        p.filter, jax.tree.map(jnp.float32, p.start), p.schedule()
    ),
    "dt must be finite and not negative": lambda p: run(
        p.filter, p.start, Schedule(-p.dt, p.inputs)
    ),
    "sigma must be positive": lambda p: update(p.filter, p.start, p.sensor, p.values[0], -1.0),
    "sigma of Place must be positive": lambda p: Aid(p.sensor, p.values, 0.0),
    "use jax.vmap": lambda p: run(p.filter, jax.tree.map(lambda x: x[None], p.start), p.schedule()),
    "No sigma for 'bias'": lambda p: Belief.from_sigmas(p.start.state, x=1.0),
    "already has a 'x'": lambda p: p.start.state.with_block("x", [1.0]),
    "Unknown kind": lambda p: State().with_block("wind", np.zeros(3), "world"),
    "both model bias": lambda p: run(
        p.filter.with_dynamics(RandomWalk("bias", 1.0)), p.start, p.schedule()
    ),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_names_its_cause(spring, message):
    with pytest.raises(InputError, match=message):
        BAD_CALLS[message](spring())
