"""A bank of filters under `vmap`, one for each guess of the heading, weighed by likelihood."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.filtering.run import Result, begin, run
from gekf_jax.filtering.state import Belief
from gekf_jax.geometry import quaternion
from gekf_jax.navigation.model import Start, assemble
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.steps import Steps

HYPOTHESES = 12
# The 1σ of a heading that is equally likely to be anything.
UNKNOWN_HEADING = math.pi / math.sqrt(3)
# The bank is looked at after each GROUP of steps, and returns to the host after each CHUNK.
GROUP, CHUNK = 32, 256
# The guesses are far enough off to need this definition; ECEF works everywhere.
_FILTER, _FRAME = "invariant", "ecef"
# By chance, the IMU's noise fits the fixes' noise better at some headings than at others. That
# false evidence grows as the root of time, and is about 1 after this long (s).
_CHANCE_TIME = 10.0


class Glance(NamedTuple):
    """Every hypothesis at some times: each array has leading axes (times, hypotheses)."""

    log_likelihood: Float[Any, "t h"]
    nis_level: Float[Any, "t h"]
    attitude: Float[Any, "t h 4"]
    heading_variance: Float[Any, "t h"]
    velocity_body: Float[Any, "t h 3"]
    start_error: Float[Any, "t h 3"]


@eqx.filter_jit
def open_bank(settings: Settings, steps: Steps, start: Start, attitudes: Array) -> Result:
    """A run for each attitude, which also estimates the error that this attitude had."""

    def open_one(attitude: Array) -> Result:
        guess = dataclasses.replace(start, attitude=attitude)
        _, belief, schedule = assemble(settings, steps, guess, _FILTER, _FRAME)
        state = belief.state.with_block("start_error", jnp.zeros(3))
        rows = np.r_[: belief.state.error_size, :3]
        return begin(Belief(state, belief.covariance[np.ix_(rows, rows)]), schedule.aids)

    return jax.vmap(open_one)(attitudes)


@eqx.filter_jit
def advance_bank(
    settings: Settings, steps: Steps, start: Start, bank: Result
) -> tuple[Result, Glance]:
    def advance_group(bank: Result, group: Steps) -> tuple[Result, Glance]:
        filter, _, schedule = assemble(settings, group, start, _FILTER, _FRAME)
        bank = jax.vmap(lambda one: run(filter, one, schedule, save=None))(bank)
        return bank, jax.vmap(_glance)(bank)

    groups = jax.tree.map(lambda rows: rows.reshape(-1, GROUP, *rows.shape[1:]), steps)
    return jax.lax.scan(advance_group, bank, groups)


def _glance(result: Result) -> Glance:
    state = result.belief.state
    attitude = state.attitude_ned
    down = quaternion.to_body(attitude, jnp.array([0.0, 0.0, 1.0]))
    sound = (result.status == 0) & jnp.isfinite(result.log_likelihood)
    return Glance(
        jnp.where(sound, result.log_likelihood, -1e300),
        jnp.max(jnp.array([memory.level for memory in result.memory.values()])),
        attitude,
        down @ result.belief.covariance[:3, :3] @ down,
        quaternion.to_body(state.attitude, state.velocity),
        state.start_error,
    )


def weights(glance: Glance, seconds_moving: np.ndarray) -> np.ndarray:
    """The hypotheses' probabilities at each time, discounted for chance and for an inflated NIS."""
    best = np.arange(len(seconds_moving)), glance.log_likelihood.argmax(axis=1)
    level = np.fmax(glance.nis_level[best], 1.0)[:, None]
    lead = glance.log_likelihood - glance.log_likelihood[best][:, None]
    odds = np.exp(lead / (level * np.sqrt(1 + seconds_moving[:, None] / _CHANCE_TIME)))
    return odds / odds.sum(axis=1, keepdims=True)


def spread(glance: Glance, probability: np.ndarray, chosen: int) -> np.ndarray:
    """The RMS error of one hypothesis's heading at each time, if the weighted bank is right."""
    cosine = np.abs(np.sum(glance.attitude * glance.attitude[:, chosen, None], axis=-1))
    square = (2 * np.arccos(np.minimum(cosine, 1.0))) ** 2 + glance.heading_variance
    mean_square = np.sum(np.where(probability > 0, probability * square, 0.0), axis=1)
    return np.fmin(np.sqrt(mean_square), UNKNOWN_HEADING)
