"""The percentile that each requirement limits, for Gaussian errors of a known covariance."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gekf_jax.montecarlo.linear.propagation import Covariances
from gekf_jax.montecarlo.linear.track import Track
from gekf_jax.montecarlo.timeline import Timeline
from gekf_jax.simulation.requirements import QUANTITIES, Requirement

_DIRECTIONS = 128
_HALVINGS = 40


class Target(eqx.Module):
    """A requirement, at the `rows` of a track. Of a span, only the worst row counts."""

    rows: Int[Any, " rows"]
    probability: Float[Any, ""]
    quantity: str = eqx.field(static=True)
    is_span: bool = eqx.field(static=True)

    @classmethod
    def of(cls, requirement: Requirement, steps: np.ndarray, track: Track) -> "Target":
        rows = np.searchsorted(track.samples, steps)
        is_span = isinstance(requirement.when, tuple)
        if is_span:
            rows = np.arange(rows[0], rows[-1] + 1)
        return cls(rows, np.array(requirement.percentile / 100), requirement.quantity, is_span)

    def covariances(self, found: Covariances) -> Float[Array, "rows k k"]:
        quantity = QUANTITIES[self.quantity]
        return found.navigation[quantity.block][:, quantity.axes, quantity.axes]

    def percentile(self, found: Covariances) -> Float[Array, ""]:
        covariances = self.covariances(found)[self.rows]
        if self.is_span:
            covariances = covariances[jnp.argmax(jnp.trace(covariances, axis1=1, axis2=2))][None]
        return gaussian_percentile(covariances, self.probability)


def targets_of(requirements: tuple[Requirement, ...], line: Timeline, track: Track) -> list[Target]:
    pairs = zip(requirements, line.required, strict=True)
    return [Target.of(requirement, steps, track) for requirement, steps in pairs]


def gaussian_percentile(covariances: Float[Array, "count k k"], probability: Array) -> Array:
    """The length that all of some errors stay below with this probability, if they are independent.

    If they are not, it is too large rather than too small (the Gaussian correlation inequality).
    """
    size = covariances.shape[-1]
    directions = _directions(size)
    # An error is C^½ u ρ, with u uniform on the sphere and ρ² a χ². Its square is ρ² uᵀ C u.
    variances = jnp.einsum("di,cij,dj->cd", directions, covariances, directions)
    variances = jnp.maximum(variances, 1e-30)

    def within(length: Array, variances: Array) -> Array:
        return _chi_distribution(length / jnp.sqrt(variances), size).mean(axis=1).prod()

    fixed = jax.lax.stop_gradient(variances)

    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        is_above = within(middle, fixed) > probability
        return jnp.where(is_above, jnp.stack([ends[0], middle]), jnp.stack([middle, ends[1]]))

    length = jax.lax.fori_loop(
        0, _HALVINGS, halve, np.array([0, 10]) * jnp.sqrt(fixed.max())
    ).mean()
    # One step of Newton's method at the root has the root's derivative.
    return length - (within(length, variances) - probability) / jax.grad(within)(length, fixed)


def _directions(size: int) -> np.ndarray:
    """Unit vectors, spread evenly over half of a circle or of a sphere."""
    share = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    if size == 1:
        return np.ones((1, 1))
    if size == 2:
        return np.column_stack([np.cos(math.pi * share), np.sin(math.pi * share)])
    turn = math.pi * (3 - math.sqrt(5)) * np.arange(_DIRECTIONS)
    level = np.sqrt(1 - share**2)
    return np.column_stack([level * np.cos(turn), level * np.sin(turn), share])


def _chi_distribution(x: Array, size: int) -> Array:
    if size == 2:
        return -jnp.expm1(-(x**2) / 2)
    within = jax.scipy.special.erf(x / math.sqrt(2))
    return within if size == 1 else within - math.sqrt(2 / math.pi) * x * jnp.exp(-(x**2) / 2)
