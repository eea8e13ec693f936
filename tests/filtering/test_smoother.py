"""The smoother against batch least squares, and against the errors that it really makes."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from gekf_jax.filtering.errors import GeometricError, MultiplicativeError
from gekf_jax.filtering.models import Dynamics, Measurement
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.filtering.smoother import Smoothing, backward_pass, save_everything, smooth
from gekf_jax.filtering.state import Belief, State
from gekf_jax.filtering.steps import Filter
from gekf_jax.geometry import quaternion
from gekf_jax.metrics import chi_square_bounds, nees

STEPS, DT = 12, 0.5
DUE = np.arange(STEPS) % 3 != 1


def beliefs(belief, innovations):
    return belief


smoothed = jax.jit(lambda *arguments: smooth(*arguments, save=beliefs).saved)


class Cart(Dynamics):
    walk: jax.Array

    def rates(self, state, inputs):
        return {"position": state.velocity}

    def random_walks(self):
        return {"velocity": self.walk}


class Ruler(Measurement):
    def expected(self, state, context):
        return state.position


def cart(walk, sigmas, unit=1.0):
    readings = np.random.default_rng(1).normal(size=(STEPS, 1)) + np.arange(STEPS)[:, None]
    state = State().with_block("position", 0.0).with_block("velocity", 0.0)
    start = Belief(state, jnp.diag(jnp.array(sigmas) * unit) ** 2)
    aids = {"ruler": Aid(Ruler(), unit * readings, 0.7 * unit, due=DUE)}
    filter = Filter(Cart(walk * unit * jnp.ones(())), MultiplicativeError())
    return filter, start, Schedule(np.full(STEPS, DT), None, aids)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize(
    ("walk", "sigmas"), [(0.4, (2.0, 3.0)), (0.0, (2.0, 3.0)), (0.4, (0.0, 0.0)), (0.0, (0.0, 3.0))]
)
def test_linear_model_matches_batch_least_squares(walk, sigmas, unit):
    # Every state is linear in the unit-variance unknowns: the start, and two kicks to each step.
    unknowns, kick = np.eye(2 + 2 * STEPS), np.array([[0], [walk * np.sqrt(DT / 2)]])
    states = [np.diag(sigmas) @ unknowns[:2]]
    for early, late in unknowns[2:].reshape(STEPS, 2, -1):
        states.append(np.array([[1, DT], [0, 1]]) @ (states[-1] + kick * early) + kick * late)
    states, readings = np.array(states[1:]), cart(walk, sigmas)[2].aids["ruler"].value
    design = states[DUE, 0] / 0.7
    covariance = np.linalg.inv(unknowns + design.T @ design)
    mean = covariance @ design.T @ readings[DUE, 0] / 0.7

    ours = smoothed(*cart(walk, sigmas, unit))

    np.testing.assert_allclose(np.hstack(ours.state.values) / unit, states @ mean, atol=1e-8)
    np.testing.assert_allclose(
        ours.covariance / unit**2, states @ covariance @ states.mT, atol=1e-8
    )


def test_pieces_give_the_same_as_the_whole():
    filter, start, schedule = cart(0.4, (2.0, 3.0))
    early, late = (
        jax.tree.map(lambda x, rows=rows: x[rows] if np.ndim(x) else x, schedule)
        for rows in (slice(6), slice(6, None))
    )
    forward = jax.jit(lambda start, part: run(filter, start, part, save=save_everything))
    backward = eqx.filter_jit(backward_pass)
    first = forward(start, early)
    second = forward(first.belief, late)
    nothing = Smoothing(np.zeros(2), np.zeros((2, 2)))
    _, smoothing = backward(filter, first.belief, late, second, nothing, beliefs)
    pieces, _ = backward(filter, start, early, first, smoothing, beliefs)
    whole = smoothed(filter, start, schedule)
    np.testing.assert_allclose(pieces.state.position, whole.state.position[:6], rtol=1e-12)
    np.testing.assert_allclose(pieces.covariance, whole.covariance[:6], rtol=1e-11)


def test_it_differentiates_with_a_zero_block():
    def first_speed(walk):
        filter, start, schedule = cart(1.0, (0.0, 0.0))
        filter = dataclasses.replace(filter, dynamics=Cart(walk))
        return smoothed(filter, start, schedule).state.velocity[0, 0]

    slope = (first_speed(jnp.array(0.40001)) - first_speed(jnp.array(0.39999))) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.grad(first_speed))(0.4), slope, rtol=1e-6)


class Spinning(Dynamics):
    def rates(self, state, gyro):
        return {"attitude": gyro - state.bias}

    def random_walks(self):
        return {"bias": WALK}


class Sight(Measurement):
    def expected(self, state, direction):
        return quaternion.to_body(state.attitude, direction)


WALK, SIGHT, PRIOR = 2e-3, 5e-3, np.repeat([0.03, 0.01], 3)
GYRO = 0.05 * np.random.default_rng(2).normal(size=(STEPS, 3))
STARS = Rotation.random(STEPS, rng=3).apply([1.0, 0, 0])
ERRORS = {
    "gekf": GeometricError(),
    "mekf": MultiplicativeError(),
    "mekf-reset": MultiplicativeError(reset=True),
}


def spin(unknowns):
    """The true attitudes, biases and sightings, for unknowns of unit variance."""
    first = PRIOR * unknowns[:6]
    attitude, bias, rows = Rotation.from_rotvec(first[:3]), first[3:], []
    for gyro, star, (early, late) in zip(GYRO, STARS, unknowns[6:].reshape(-1, 2, 3), strict=True):
        bias = bias + WALK * np.sqrt(DT / 2) * early
        attitude = attitude * Rotation.from_rotvec((gyro - bias) * DT)
        bias = bias + WALK * np.sqrt(DT / 2) * late
        rows.append(np.concatenate([attitude.as_quat(), bias, attitude.inv().apply(star)]))
    return np.split(np.array(rows), [4, 7], axis=1)


def spin_problem(error, seed):
    draw = np.random.default_rng(seed).normal
    attitude, bias, sights = spin(draw(size=6 + 6 * STEPS))
    state = State().with_block("attitude", [0, 0, 0, 1], "attitude")
    state = state.with_block("bias", np.zeros(3), "body")
    aids = {"sight": Aid(Sight(), sights + SIGHT * draw(size=(STEPS, 3)), SIGHT, STARS)}
    schedule = Schedule(np.full(STEPS, DT), GYRO, aids)
    truth = dataclasses.replace(state, values=(attitude, bias))
    return (Filter(Spinning(), error), Belief(state, np.diag(PRIOR**2)), schedule), truth


def test_attitude_matches_nonlinear_least_squares():
    problem, _ = spin_problem(GeometricError(), 0)
    sights = problem[2].aids["sight"].value
    fit = least_squares(
        lambda x: np.append(x, (spin(x)[2] - sights) / SIGHT), np.zeros(6 + 6 * STEPS), xtol=1e-4
    )
    for error in ERRORS.values():
        ours = smoothed(*spin_problem(error, 0)[0])
        batch = dataclasses.replace(ours.state, values=tuple(spin(fit.x)[:2]))
        sigma = np.sqrt(np.diagonal(ours.covariance, axis1=1, axis2=2))
        # The two linearise at different points, which matters to second order.
        assert np.abs(batch.subtract(ours.state) / sigma).max() < 0.25


@pytest.mark.parametrize("name", ERRORS)
def test_nees_is_within_its_bounds(name):
    score = jax.jit(lambda b, truth: jax.vmap(nees)(truth.subtract(b.state), b.covariance))
    problems = [spin_problem(ERRORS[name], seed) for seed in range(100)]
    mean = np.mean([score(smoothed(*problem), truth) for problem, truth in problems], axis=0)
    lower, upper = chi_square_bounds(6, len(problems), 0.999)
    assert ((lower < mean) & (mean < upper)).all(), mean


def test_the_reset_is_undone_exactly():
    """With no process noise, one reading's smoothed start must predict its filtered end."""
    (filter, start, schedule), _ = spin_problem(GeometricError(), 0)
    start = Belief(start.state, np.diag([0.3, 0.01, 0.1, 0, 0, 0]) ** 2)
    aid = schedule.aids["sight"]
    sights = np.full((STEPS, 3), np.nan)
    sights[-1] = Rotation.from_rotvec([0.3, 0, 0.1]).inv().apply(STARS[-1])
    aids = {"sight": dataclasses.replace(aid, value=sights)}
    # No time passes, so every step has the same belief as the last, which is the filter's.
    ours = smoothed(filter, start, Schedule(np.zeros(STEPS), GYRO, aids))
    assert np.abs(ours.state.attitude[-1, :3]).max() > 0.03
    np.testing.assert_allclose(ours.state.attitude[0], ours.state.attitude[-1], atol=1e-12)
    np.testing.assert_allclose(ours.covariance[0], ours.covariance[-1], atol=1e-12)
