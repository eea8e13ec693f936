"""Jacobians of a model with respect to the physical errors, by `jax.jacfwd`.

Each block is differentiated alone, so that JAX skips the terms that do not depend on it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gekf_jax.filtering.blocks import Block, Kind
from gekf_jax.filtering.models import Dynamics
from gekf_jax.filtering.state import State
from gekf_jax.kernels import barrier


class Jacobians(NamedTuple):
    """F and G of Eq. 72, with rows only for the blocks that have a rate, in the state's order.

    G has a column for each component of the dynamics' `input_noise`, in that order.
    """

    state: Float[Array, "k n"]
    noise: Float[Array, "k w"]


Linearization = Callable[[Dynamics, State, Any], Jacobians]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nudge(kind: Kind, value: Array, zero_error: Array) -> Array:
    """`kind.add` at an error of zero, without the arithmetic that would only return `value`."""
    return value


@_nudge.defjvp
def _nudge_jvp(kind: Kind, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return primals[0], tangents[0] + kind.tangent(primals[0], tangents[1])


def _block_jacobian(function: Callable[[State, Array], Array], state: State, block: Block) -> Array:
    def of_error(error: Array) -> Array:
        nudged = _nudge(block.kind, state[block.name], error)
        return function(state.replace(**{block.name: nudged}), error)

    return barrier(jax.jacfwd(of_error)(jnp.zeros(block.size)))


def autodiff(dynamics: Dynamics, state: State, inputs: Any) -> Jacobians:
    """The default linearisation."""
    model = jax.jit(lambda x, u: dynamics.rates(x, u))  # traced once for all the blocks
    estimate_rates = model(state, inputs)
    moving = [block for block in state.blocks if block.name in estimate_rates]

    def error_rates(truth: State, true_inputs: Any, errors: dict[str, Array]) -> Array:
        rates = model(truth, true_inputs)
        parts = [
            block.kind.error_rate(
                state[block.name],
                estimate_rates[block.name],
                rates[block.name],
                errors.get(block.name, jnp.zeros(block.size)),
            )
            for block in moving
        ]
        return jnp.concatenate([jnp.zeros(0), *map(barrier, parts)])

    def state_columns(block: Block) -> Array:
        return _block_jacobian(lambda x, e: error_rates(x, inputs, {block.name: e}), state, block)

    def noise_columns(name: str) -> Array:
        def of_input(value: Array) -> Array:
            return error_rates(state, eqx.tree_at(lambda u: getattr(u, name), inputs, value), {})

        # The true input is the measured one minus its noise.
        value = jnp.asarray(getattr(inputs, name), float)
        return -jax.jacfwd(of_input)(value).reshape(-1, value.size)

    no_columns = jnp.zeros((sum(block.size for block in moving), 0))
    return Jacobians(
        jnp.hstack([state_columns(block) for block in state.blocks]),
        jnp.hstack([no_columns, *map(noise_columns, dynamics.input_noise(inputs))]),
    )


def sensitivities(function: Callable[[State], Array], state: State) -> dict[Block, Array]:
    """The Jacobian of `function` for each block that it reads; the others' are zero."""
    return {
        block: _block_jacobian(lambda x, _: function(x), state, block)
        for block in _blocks_read(function, state)
    }


def _blocks_read(function: Callable[[State], Array], state: State) -> list[Block]:
    program = jax.make_jaxpr(function)(state).jaxpr
    needed = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    pairs = zip(state.blocks, program.invars, strict=True)
    return [block for block, variable in pairs if id(variable) in needed]
