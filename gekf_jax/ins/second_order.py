"""Process noise for the terms that the linearised accelerometer model leaves out.

At rest or in steady motion, a filter learns the sum of tilt, bias and scale error far better than
any one of them. It takes that sum to be linear. With a consumer IMU, the products of those errors
are several times the sum's sigma, and they change as the errors shrink. So the filter is
overconfident in that one direction, although each state alone is inside its bounds. Treating the
products as slow noise in the accelerometer's bias corrects that.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from gekf_jax.filtering.gate import GatedAid, GatedInnovation
from gekf_jax.filtering.precision import widened
from gekf_jax.filtering.schedule import Aid, Reading
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.vectors import Vector, dot
from gekf_jax.ins.observability import vertical_of
from gekf_jax.units import STANDARD_GRAVITY

# About how long a manoeuvre takes to change those errors, s.
_CORRELATION_TIME = 10.0
# Beyond these angles (rad) it is start-up's search, not noise, that makes up for the linearisation.
_MOST_TILT = math.radians(3)
_MOST_HEADING = math.radians(10)

# Each gives the mean square of some second-order errors, by the block that takes them up.
# They are pytrees, as the bound methods of an Equinox module are.
Terms = tuple[Callable[[Belief], dict[str, Array]], ...]


def heading_variance(belief: Belief) -> tuple[Array, Vector]:
    """The variance of the attitude about the vertical, and that vertical in body axes."""
    up = quaternion.to_body(belief.state.attitude, vertical_of(belief.state))
    return dot(dot(belief.covariance[:3, :3], up), up), up


def of_accelerometer(bias_sigma: Array, belief: Belief) -> dict[str, Array]:
    """The mean square of the second-order error in the specific force, in body axes.

    It stays below the variance of the bias at the start, `bias_sigma` squared. The tilt of a good
    IMU is uncertain for only its first seconds, but noise in its bias would stay for good.
    """
    state = belief.state
    P = belief.covariance
    heading, up = heading_variance(belief)
    tilt = jnp.minimum(P[0, 0] + P[1, 1] + P[2, 2] - heading, 2 * _MOST_TILT**2)
    # Tilt shortens gravity by g θ²/2, and a heading error swings its level part round by g θ ψ/2.
    along = tilt**2 / 2
    across = tilt * jnp.minimum(heading, _MOST_HEADING**2) / 8
    pairs = zip(state.indices("accel_bias"), state.indices("accel_scale"), strict=True)
    products = jnp.stack([P[b, b] * P[k, k] + 2 * P[b, k] ** 2 for b, k in pairs])
    square = STANDARD_GRAVITY**2 * (across + (along - across) * up**2) + products
    return {"accel_bias": jnp.minimum(square, bias_sigma**2)}


def second_order_variance(terms: Terms, belief: Belief, elapsed: Array) -> tuple[list[int], Array]:
    """The errors that take up these terms, and the variance that each error gains in that time."""
    elapsed = jnp.clip(elapsed, 0.0, _CORRELATION_TIME / 2)
    squares = [term(belief) for term in terms]
    added = 2 * elapsed / _CORRELATION_TIME * sum(map(belief.state.join, squares))
    return sorted(belief.state.indices(*set().union(*squares))), added


class _Memory(NamedTuple):
    inner: Any
    time: Float[Array, ""]

    @property
    def level(self) -> Array:
        return self.inner.level


class _WithSecondOrderNoise(Aid):
    """It rides on an aid because it depends on the covariance, which dynamics cannot see."""

    inner: GatedAid = eqx.field(kw_only=True)
    terms: Terms = eqx.field(kw_only=True)

    def rows(self) -> Reading:
        return self.inner.rows()

    def initial_memory(self) -> _Memory:
        return _Memory(self.inner.initial_memory(), jnp.full((), jnp.inf, float))

    def apply(
        self, filter: Filter, belief: Belief, memory: _Memory, reading: Reading
    ) -> tuple[Belief, _Memory, GatedInnovation]:
        time = reading.context[0]
        rows, added = second_order_variance(self.terms, belief, time - memory.time)
        belief = widened(belief, rows, added)
        belief, inner, innovation = self.inner.apply(filter, belief, memory.inner, reading)
        innovation = dataclasses.replace(innovation, inflation=innovation.inflation + added)
        return belief, _Memory(inner, time), innovation


def with_second_order_noise(aid: Any, terms: Terms) -> Aid:
    """A gated aid that adds that noise, for the time since its last reading, before each one."""
    return _WithSecondOrderNoise(
        aid.sensor, aid.value, aid.sigma, due=aid.due, inner=aid, terms=terms
    )
