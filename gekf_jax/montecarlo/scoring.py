"""How one estimate compares with the truth."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.state import Belief
from gekf_jax.ins.state import NavState
from gekf_jax.metrics import nees
from gekf_jax.sensors.states import DISPLAYS, rows_of
from gekf_jax.simulation.requirements import QUANTITIES


class Score(NamedTuple):
    """Errors and 1σ of each state.

    The plain ones are physical: in NED axes for navigation, body axes for the IMU. The `own` ones
    follow the filter's error definition, in its own axes.
    """

    error: Float[Array, " n"]
    sigma: Float[Array, " n"]
    own_error: Float[Array, " n"]
    own_sigma: Float[Array, " n"]
    nees: Float[Array, ""]
    physical_nees: Float[Array, ""]
    block_nees: Float[Array, " blocks"]


def quantities(error: Float[Array, " n"], names: Iterable[str] = QUANTITIES) -> Array:
    """The size of each of these, from physical errors in NED axes."""
    sizes = []
    for name in names:
        quantity = QUANTITIES[name]
        parts = error[rows_of(DISPLAYS)[quantity.block]][quantity.axes]
        sizes.append(jnp.sqrt(jnp.sum(parts**2)))
    return jnp.stack(sizes)


def score(definition: ErrorDefinition, truth: NavState, belief: Belief) -> Score:
    estimate = belief.state
    assert isinstance(estimate, NavState)
    axes = estimate.ned_axes()
    physical = truth.subtract(estimate)
    own = definition.local(estimate, truth)
    covariance = definition.covariance(belief)
    both = jnp.vectorize(nees, signature="(n),(n,n)->()")
    # A block that is known exactly in physical errors is singular, not zero, in geometric ones.
    outward = definition.to_physical(estimate) @ own
    total = both(jnp.stack([outward, physical]), belief.covariance)
    # Smaller blocks are padded with errors that are known to be zero, which count for nothing.
    most = max(block.size for block in estimate.blocks)
    spans = [(block.errors, (0, most - block.size)) for block in estimate.blocks]
    return Score(
        error=axes @ physical,
        sigma=jnp.sqrt(jnp.sum(axes @ belief.covariance * axes, axis=1)),
        own_error=own,
        own_sigma=jnp.sqrt(jnp.diagonal(covariance)),
        nees=total[0],
        physical_nees=total[1],
        block_nees=both(
            jnp.stack([jnp.pad(own[rows], more) for rows, more in spans]),
            jnp.stack([jnp.pad(covariance[rows, rows], more) for rows, more in spans]),
        ),
    )
