"""Covariance algebra on plain arrays. It uses the structure of Φ and H, and no LAPACK call."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Covariance = Float[Array, "n n"]


def take(matrix: Array, indices: Sequence[int], axis: int) -> Array:
    """Rows or columns at fixed indices, as slices, which XLA handles better than a gather."""
    runs = np.split(np.asarray(indices), np.flatnonzero(np.diff(indices) != 1) + 1)
    spans = [slice(run[0], run[-1] + 1) if len(run) else slice(0) for run in runs]
    return jnp.concatenate([matrix[:, span] if axis else matrix[span] for span in spans], axis)


def invert(S: Float[Array, "m m"]) -> tuple[Float[Array, "m m"], Float[Array, ""]]:
    """The inverse and log-determinant of a small positive definite matrix, by Gauss-Jordan."""
    log_determinant = jnp.zeros(())
    for k in range(len(S)):
        here = np.arange(len(S)) == k
        log_determinant += jnp.log(S[k, k])
        row = jnp.where(here, 1.0, S[k]) / S[k, k]
        S = jnp.where(here[:, None], row, jnp.where(here, 0.0, S) - S[:, k, None] * row)
    return S, log_determinant


class Transition(NamedTuple):
    """One step of the errors: δx' = Φ (δx + a) + Γ w + b, where Φ is the identity but for `rows`.

    w has unit variance; a and b each have half of `walk_variance`, which is the trapezoidal rule.
    """

    rows: tuple[int, ...]
    matrix: Float[Array, "k n"]
    noise: Float[Array, "k w"]
    walk_variance: Float[Array, " n"]

    def dense(self) -> Float[Array, "n n"]:
        """Φ in full."""
        return jnp.eye(self.matrix.shape[1]).at[np.array(self.rows, int)].set(self.matrix)


def discretize(
    rows: tuple[int, ...], F: Array, G: Array, walk_density: Array, dt: Array
) -> Transition:
    """A second-order step from F and G at the step's midpoint. G includes the noise densities."""
    n = F.shape[1]
    both = jnp.hstack([F, G])
    both = both + dt / 2 * (take(F, rows, 1) @ both)
    Phi = np.eye(n)[list(rows)] + dt * both[:, :n]
    # A step of no length, which pads a schedule, must not give the square root a zero.
    root_dt = jnp.where(dt == 0, 0.0, jnp.sqrt(jnp.where(dt == 0, 1.0, dt)))
    return Transition(rows, Phi, root_dt * both[:, n:], dt * walk_density**2)


def propagate(P: Covariance, transition: Transition) -> Covariance:
    """Φ P Φᵀ + Q, touching only the rows and columns that move."""
    rows, Phi, Gamma, walk = transition
    top = Phi @ P + Phi * (walk / 2)
    corner = jnp.hstack([top, Gamma]) @ jnp.hstack([Phi, Gamma]).T
    corner = (corner + corner.T) / 2

    def tile(i: list[int], j: list[int]) -> Array:
        if i[0] in rows:
            mine = [rows.index(r) for r in i]
            if j[0] in rows:
                return take(take(corner, mine, 0), [rows.index(c) for c in j], 1)
            return take(take(top, mine, 0), j, 1)
        return tile(j, i).T if j[0] in rows else take(take(P, i, 0), j, 1)

    runs = [list(run) for _, run in itertools.groupby(range(len(P)), rows.__contains__)]
    still_to_add = walk * np.where(np.isin(np.arange(len(P)), rows), 0.5, 1.0)
    return jnp.block([[tile(i, j) for j in runs] for i in runs]) + np.eye(len(P)) * still_to_add


class Projection(NamedTuple):
    """A covariance seen through a measurement: H P, S = H P Hᵀ + R, S⁻¹ and log det S."""

    cross: Float[Array, "m n"]
    covariance: Float[Array, "m m"]
    inverse: Float[Array, "m m"]
    log_determinant: Float[Array, ""]


def project(P: Covariance, columns: Sequence[int], H: Array, variance: Array) -> Projection:
    """H holds only `columns`; its other columns are zero."""
    cross = H @ take(P, columns, 0)
    S = take(cross, columns, 1) @ H.T + np.eye(len(H)) * variance
    return Projection(cross, S, *invert(S))


def condition(P: Covariance, projection: Projection, residual: Array) -> tuple[Array, Covariance]:
    """The correction, and the covariance by Joseph's form (Eq. 33) as a symmetric low-rank step."""
    gain = projection.inverse @ projection.cross
    half = projection.cross - projection.covariance @ gain / 2
    return residual @ gain, P - jnp.vstack([gain, half]).T @ jnp.vstack([half, gain])


def reset_leading(P: Covariance, M: Float[Array, "k k"]) -> Covariance:
    """M P Mᵀ, where M is the identity beyond its leading k rows and columns."""
    k = len(M)
    top = M @ P[:k]
    return jnp.block([[top[:, :k] @ M.T, top[:, k:]], [top[:, k:].T, P[k:, k:]]])
