import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gekf_jax.filtering.errors import MultiplicativeError
from gekf_jax.filtering.models import Dynamics, Measurement
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.filtering.state import Belief, State
from gekf_jax.filtering.steps import Filter


class Push(eqx.Module):
    force: jax.Array


class Spring(Dynamics):
    """A linear model whose moving blocks are not neighbours: a damped mass with a biased push."""

    noise: jax.Array
    walk: jax.Array

    def rates(self, state, inputs):
        return {"x": state.v, "v": inputs.force - state.bias - 0.5 * state.x - 0.2 * state.v}

    def input_noise(self, inputs):
        return {"force": self.noise}

    def random_walks(self):
        return {"bias": self.walk}


class Place(Measurement):
    def expected(self, state, context):
        return state.x


class SpringProblem:
    """The spring in two dimensions, with every unit multiplied by `unit`."""

    F = np.kron([[0, 0, 1], [0, 0, 0], [-0.5, -1, -0.2]], np.eye(2))
    H = np.eye(6)[:2]
    sensor = Place()

    def __init__(self, steps=40, dt=0.05, unit=1.0, noise=0.3, walk=0.1, prior=(2.0, 0.5, 1.0)):
        rng = np.random.default_rng(0)
        self.Q = np.diag(np.repeat([0, walk, noise], 2) * unit) ** 2
        self.filter = Filter(
            Spring(jnp.asarray(noise * unit), jnp.asarray(walk * unit)), MultiplicativeError()
        )
        state = State()
        for name in ("x", "bias", "v"):
            state = state.with_block(name, rng.normal(size=2) * unit)
        self.start = Belief.from_sigmas(
            state, **dict(zip(state.names, np.multiply(prior, unit), strict=True))
        )
        self.dt = np.full(steps, dt)
        self.inputs = Push(np.full((steps, 2), unit))
        self.values, self.sigma = rng.normal(size=(steps, 2)) * unit, 0.4 * unit

    def schedule(self, values=None, due=None):
        aid = Aid(self.sensor, self.values if values is None else values, self.sigma, due=due)
        return Schedule(self.dt, self.inputs, {"place": aid})


@pytest.fixture
def spring():
    return SpringProblem
