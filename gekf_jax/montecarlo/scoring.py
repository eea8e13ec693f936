"""How one estimate compares with the truth."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.state import Belief
from gekf_jax.ins.state import IMU_BLOCKS, NavState
from gekf_jax.metrics import nees

BLOCKS = ("attitude", "position", "velocity", *IMU_BLOCKS)


class Score(NamedTuple):
    """Errors and 1σ, with a row for each of `BLOCKS`.

    The plain ones are physical: in NED axes for navigation, body axes for the IMU. The `own` ones
    follow the filter's error definition, in its own axes.
    """

    error: Float[Array, "7 3"]
    sigma: Float[Array, "7 3"]
    own_error: Float[Array, "7 3"]
    own_sigma: Float[Array, "7 3"]
    nees: Float[Array, ""]
    physical_nees: Float[Array, ""]
    block_nees: Float[Array, "7"]


def score(definition: ErrorDefinition, truth: NavState, belief: Belief) -> Score:
    estimate = belief.state
    assert isinstance(estimate, NavState)
    axes, physical = estimate.ned_axes(), truth.subtract(estimate)
    own, covariance = definition.local(estimate, truth), definition.covariance(belief)
    diagonal_blocks = jnp.einsum("iaib->iab", covariance.reshape(7, 3, 7, 3))
    both = jnp.vectorize(nees, signature="(n),(n,n)->()")
    # A block that is known exactly in physical errors is singular, not zero, in geometric ones.
    outward = definition.to_physical(estimate) @ own
    total = both(jnp.stack([outward, physical]), belief.covariance)
    return Score(
        error=(axes @ physical).reshape(7, 3),
        sigma=jnp.sqrt(jnp.sum(axes @ belief.covariance * axes, axis=1)).reshape(7, 3),
        own_error=own.reshape(7, 3),
        own_sigma=jnp.sqrt(jnp.diagonal(covariance)).reshape(7, 3),
        nees=total[0],
        physical_nees=total[1],
        block_nees=both(own.reshape(7, 3), diagonal_blocks),
    )
