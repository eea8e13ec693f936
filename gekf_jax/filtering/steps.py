"""The two steps of the filter, as pure functions."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.filtering import gaussian
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.linearize import Linearization, autodiff, sensitivities
from gekf_jax.filtering.models import Dynamics, Measurement
from gekf_jax.filtering.state import Belief, State
from gekf_jax.kernels import take


class Filter(eqx.Module):
    """An extended Kalman filter: dynamics, an error definition, and a source of Jacobians."""

    dynamics: Dynamics
    error: ErrorDefinition
    linearization: Linearization = eqx.field(static=True, default=autodiff, kw_only=True)

    def with_dynamics(self, extra: Dynamics) -> "Filter":
        """This filter with a model for further blocks."""
        return eqx.tree_at(lambda filter: filter.dynamics, self, self.dynamics + extra)


class Innovation(eqx.Module):
    """What an update saw. Missing components have a residual of zero and count for nothing.

    Attributes:
        residual: the reading minus its prediction, shape (m,).
        covariance: the residual's predicted covariance S, shape (m, m).
        nis: the normalised innovation squared, χ² with `dof` degrees of freedom if the model holds.
        dof: how many components were present.
        log_likelihood: of the reading, given all earlier ones.
        correction: how far the estimate moved, as a physical error, shape (n,).
    """

    residual: Float[Array, " m"]
    covariance: Float[Array, "m m"]
    nis: Float[Array, ""]
    dof: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    correction: Float[Array, " n"]


class FullCovariance(NamedTuple):
    """A reading's R, in place of its sigma where the components' errors are correlated."""

    matrix: Float[Array, "m m"]


def predict(filter: Filter, belief: Belief, inputs: Any, dt: ArrayLike) -> Belief:
    """Move a belief `dt` seconds on, to second order. `inputs` are the means over that time."""
    belief.check()
    checks.require_shape("dt", dt, ())
    checks.require_non_negative("dt", dt)
    state, step = transition(filter, belief.state, inputs, dt)
    return Belief(state, gaussian.propagate(belief.covariance, step))


def update(
    filter: Filter,
    belief: Belief,
    sensor: Measurement,
    value: ArrayLike,
    sigma: ArrayLike,
    context: Any = None,
) -> tuple[Belief, Innovation]:
    """Apply one reading of shape (m,), with one 1σ or one per component. NaN means missing."""
    belief.check()
    checks.require_positive_or_missing("sigma", sigma)
    sigma = checks.as_floats(sigma)
    belief, innovation = correct(filter, belief, *innovate(belief, sensor, value, sigma, context))
    return belief.symmetrized(), innovation


def transition(
    filter: Filter, state: State, inputs: Any, dt: ArrayLike
) -> tuple[State, gaussian.Transition]:
    """The estimate after a step, and the step that its physical errors take."""
    state, linearized = move(filter, state, inputs, dt)
    return state, linearized.transition()


def move(
    filter: Filter, state: State, inputs: Any, dt: ArrayLike
) -> tuple[State, gaussian.LinearizedDynamics]:
    """The estimate after a midpoint step, and its error dynamics, linearised at that midpoint."""
    dynamics, dt = filter.dynamics, jnp.asarray(dt, float)
    noise = dynamics.input_noise(inputs)
    midpoint = state.advance(dynamics.rates(state, inputs), dt / 2)
    rates = dynamics.rates(midpoint, inputs)
    F, G = filter.linearization(dynamics, midpoint, inputs)
    densities = [jnp.broadcast_to(noise[name], jnp.shape(getattr(inputs, name))) for name in noise]
    biases = dynamics.input_biases() if filter.linearization is autodiff else {}
    if noise.keys() <= biases.keys():
        noise_columns = state.indices(*(biases[name] for name in noise))
    else:
        noise_columns = tuple(range(F.shape[1], F.shape[1] + G.shape[1]))
        F = jnp.hstack([F, G])
    walks = dynamics.random_walks()
    rows, walk_rows = (tuple(sorted(state.indices(*names))) for names in (rates, walks))
    return state.advance(rates, dt), gaussian.LinearizedDynamics(
        F=F,
        noise_variance=dt * jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, densities)]) ** 2,
        walk_variance=dt * take(state.join(walks), walk_rows, 0) ** 2,
        dt=dt,
        size=state.error_size,
        rows=rows,
        noise_columns=noise_columns,
        walk_rows=walk_rows,
    )


def innovate(
    belief: Belief,
    sensor: Measurement,
    value: ArrayLike,
    sigma: ArrayLike | FullCovariance,
    context: Any,
) -> tuple[Array, Array, gaussian.Projection]:
    """The first half of an update: the residual, which components are present, and S."""
    state, name = belief.state, type(sensor).__name__
    checks.require_float64(f"A reading of {name}", value)
    expected = jnp.atleast_1d(sensor.expected(state, context))
    value = jnp.atleast_1d(jnp.asarray(value))
    checks.require_shape(f"A reading of {name}", value, expected.shape)
    # NaN has to go before any arithmetic, or it comes back in the gradient.
    known = ~jnp.isnan(value)
    filled = jnp.where(known, value, expected)

    def residual_at(x: State) -> Array:
        return sensor.residual(x, filled, context)

    residual = residual_at(state)
    full = None
    if isinstance(sigma, FullCovariance):
        full = sigma.matrix
        checks.require_shape(f"The covariance of {name}", full, residual.shape * 2)
    sigma = jnp.asarray(sigma if full is None else jnp.diagonal(full))
    checks.require_shape(f"The sigma of {name}", sigma, (), residual.shape)
    present = (known if known.shape == residual.shape else known.all()) & jnp.isfinite(sigma)
    present = jnp.broadcast_to(present, residual.shape)
    if not (jacobians := sensitivities(residual_at, state)):
        raise InputError(f"{name} reads no block of the state.")
    H = jnp.where(present[:, None], -jnp.hstack(list(jacobians.values())), 0.0)
    columns = state.indices(*(block.name for block in jacobians))
    identity = jnp.eye(len(residual))
    if full is None:
        R = identity * jnp.where(present, sigma, 1.0) ** 2
    else:
        R = jnp.where(present & present[:, None], full, identity)
    projection = gaussian.project(belief.covariance, columns, H, R)
    return jnp.where(present, residual, 0.0), present, projection


def correct(
    filter: Filter, belief: Belief, residual: Array, present: Array, projection: gaussian.Projection
) -> tuple[Belief, Innovation]:
    """The second half of an update: the correction and the reset."""
    correction, covariance = gaussian.condition(belief.covariance, projection, residual)
    state, reset = filter.error.correct(belief.state, correction)
    if reset is not None:
        covariance = gaussian.reset_leading(covariance, reset)
    nis = jnp.sum(projection.whiten(residual) ** 2)
    dof = present.sum(dtype=float)
    log_likelihood = -(nis + projection.log_determinant + dof * math.log(2 * math.pi)) / 2
    innovation = Innovation(residual, projection.covariance, nis, dof, log_likelihood, correction)
    return Belief(state, covariance), innovation


def error_dynamics(filter: Filter, state: State, inputs: Any) -> tuple[Array, Array]:
    """F (n, n) and G (n, w) in the filter's own errors: F_g and G_g of Eq. 27, for the GEKF.

    G has columns for the input noises and then for the random walks, each in the dynamics' order.
    """
    dynamics, identity = filter.dynamics, jnp.eye(state.error_size)
    rates = dynamics.rates(state, inputs)
    F, G = filter.linearization(dynamics, state, inputs)
    spread = jnp.hstack([identity[:, b.errors] for b in state.blocks if b.name in rates])
    walks = [identity[:, state.block(name).errors] for name in dynamics.random_walks()]
    T, T_rate = jax.jvp(lambda t: filter.error.to_physical(state.advance(rates, t)), (0.0,), (1.0,))
    inward = filter.error.from_physical(state)
    return inward @ (spread @ F @ T - T_rate), inward @ jnp.hstack([spread @ G, *walks])
