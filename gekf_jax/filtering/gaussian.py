"""Covariance algebra on plain arrays. It uses the structure of Φ and H, and no LAPACK call."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.kernels import barrier, product, put, take

Covariance = Float[Array, "n n"]


class LinearizedDynamics(eqx.Module):
    """The mean of F over `dt` seconds, and the variance that each noise gathers in that time.

    F has rows only for the errors that move. White input noise acts as its mean over the time
    would, through `noise_columns`: extra columns beyond F's, or F's own where the noise enters just
    as a bias does.
    """

    F: Float[Array, "k columns"]
    noise_variance: Float[Array, " w"]
    walk_variance: Float[Array, " walks"]
    dt: Float[Array, ""]
    size: int = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)
    noise_columns: tuple[int, ...] = eqx.field(static=True)
    walk_rows: tuple[int, ...] = eqx.field(static=True)

    def then(self, later: "LinearizedDynamics") -> "LinearizedDynamics":
        """This interval and the one that follows it, as one."""
        total = jax.tree.map(jnp.add, self, later)
        share = later.dt / jnp.where(total.dt == 0, 1.0, total.dt)
        return dataclasses.replace(total, F=self.F + share * (barrier(later.F) - self.F))

    def transition(self, halvings: int = 0) -> "Transition":
        """exp(F dt) to second order, in 2^`halvings` equal parts."""
        F, dt = barrier(self.F), self.dt / 2**halvings
        change = product(dt * (np.eye(len(F)) + dt / 2 * take(F, self.rows, 1)), F)
        for _ in range(halvings):
            change = barrier(change)
            change = 2 * change + barrier(product(take(change, self.rows, 1), change))
        return Transition(barrier(change + np.eye(F.shape[1])[list(self.rows)]), self)


class Transition(NamedTuple):
    """The rows of Φ that differ from the identity's, and the dynamics that they come from."""

    matrix: Float[Array, "k columns"]
    linearized: LinearizedDynamics

    def dense(self) -> Float[Array, "n n"]:
        """Φ in full."""
        n = self.linearized.size
        return put(jnp.eye(n), self.linearized.rows, range(n), self.matrix[:, :n])


def propagate(P: Covariance, transition: Transition) -> Covariance:
    """Φ P Φᵀ + Q, touching only the rows and columns that change.

    Half of a random walk's variance is added before Φ and half after: the trapezoidal rule.
    """
    Phi, step = transition
    n, rows, columns = step.size, step.rows, Phi.shape[1]
    still = [i for i in range(n) if i not in rows]
    P = barrier(_add_variance(P, step.walk_rows, step.walk_variance / 2))
    top = barrier(product(Phi[:, :n], P))
    mean_variance = step.noise_variance / jnp.where(step.dt == 0, 1.0, step.dt) ** 2
    weights = barrier(mean_variance @ np.eye(columns)[list(step.noise_columns)])
    noisy = jnp.pad(top, ((0, 0), (0, columns - n))) + Phi * weights
    corner = barrier(product(Phi, noisy.T))
    side = take(top, still, 1)
    P = put(put(P, rows, still, side), still, rows, side.T)
    P = put(P, rows, rows, (corner + corner.T) / 2)
    return _add_variance(P, step.walk_rows, step.walk_variance / 2)


def _add_variance(P: Covariance, rows: Sequence[int], variance: Array) -> Covariance:
    return put(P, rows, rows, take(take(P, rows, 0), rows, 1) + np.eye(len(rows)) * variance)


def whitener(S: Float[Array, "m m"]) -> tuple[Float[Array, "m m"], Float[Array, ""]]:
    """L⁻¹ and log det S, where S = L Lᵀ is small and positive definite."""
    m = len(S)
    left = [[S[i, j] for j in range(i + 1)] for i in range(m)]
    right = list(jnp.eye(m))
    for k in range(m):
        for i in range(k + 1, m):
            ratio = left[i][k] / left[k][k]
            right[i] = right[i] - ratio * right[k]
            for j in range(k + 1, i + 1):
                left[i][j] = left[i][j] - ratio * left[j][k]
    pivots = jnp.stack([left[k][k] for k in range(m)])
    return barrier(jnp.stack(right) / jnp.sqrt(pivots)[:, None]), jnp.log(pivots).sum()


class Projection(NamedTuple):
    """A covariance seen through a measurement: S = H P Hᵀ + R = L Lᵀ, L⁻¹, L⁻¹ H P, log det S."""

    covariance: Float[Array, "m m"]
    whitener: Float[Array, "m m"]
    whitened_cross: Float[Array, "m n"]
    log_determinant: Float[Array, ""]

    def whiten(self, residual: Float[Array, " m"]) -> Float[Array, " m"]:
        """The residual as independent components of unit variance. Their squares sum to the NIS."""
        return barrier(product(self.whitener, residual[:, None])[:, 0])


def project(P: Covariance, columns: Sequence[int], H: Array, R: Array) -> Projection:
    """H holds only `columns`; its other columns are zero."""
    H, seen = barrier(H), take(P, columns, 0)
    S = barrier(product(product(H, take(seen, columns, 1)), H.T) + R)
    inverse_root, log_determinant = whitener(S)
    whitened_cross = barrier(product(barrier(product(inverse_root, H)), seen))
    return Projection(S, inverse_root, whitened_cross, log_determinant)


def condition(P: Covariance, projection: Projection, residual: Array) -> tuple[Array, Covariance]:
    """The correction and the covariance after a reading.

    This is a step of block Cholesky elimination: symmetric, backward stable, and equal to Joseph's
    form (Eq. 33) at the optimal gain.
    """
    W = projection.whitened_cross
    return barrier(product(projection.whiten(residual)[None], W)[0]), P - product(W.T, W)


def reset_leading(P: Covariance, M: Float[Array, "k k"]) -> Covariance:
    """M P Mᵀ, where M is the identity beyond its leading k rows and columns."""
    k, M, P = len(M), barrier(M), barrier(P)
    top = barrier(product(M, P[:k]))
    lead, rest = range(k), range(k, len(P))
    P = put(put(P, lead, rest, top[:, k:]), rest, lead, top[:, k:].T)
    return put(P, lead, lead, product(top[:, :k], M.T))
