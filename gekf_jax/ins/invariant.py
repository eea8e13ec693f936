"""The left-invariant error: attitude, velocity and position as one element of the group SE₂(3)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import Error, ErrorDefinition, Reset, Square
from gekf_jax.filtering.state import State
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.vectors import Vector, cross, dot

_GROUP = ("attitude", "position", "velocity")
# Below this squared angle the series are exact to rounding, and the closed forms lose digits.
_SERIES_LIMIT = 1e-3


class InvariantError(ErrorDefinition):
    """The truth is X̂ exp(ξ): position and velocity errors lie in the estimate's body axes, along an
    arc that turns with the attitude error. All further blocks have physical errors.

    It needs a state that begins with attitude, position and velocity. In ECEF those form the group.
    Latitude and longitude form none, so in NED the position error lies in the tangent plane at the
    estimate. The classic filter carries its own covariance over a correction unchanged; with
    `reset` it goes through the exact Jacobian of the correction.
    """

    reset: bool = eqx.field(static=True, default=False)

    def retract(self, estimate: State, error: Error) -> State:
        turn, position, velocity, rest = _split(estimate, error)
        arcs = [
            quaternion.to_reference(estimate.attitude, _along_arc(turn, part))
            for part in (position, velocity)
        ]
        return estimate.add(jnp.concatenate([turn, *arcs, rest]))

    def local(self, estimate: State, truth: State) -> Error:
        turn, position, velocity, rest = _split(estimate, truth.subtract(estimate))
        tangents = [
            _arc_tangent(turn, quaternion.to_body(estimate.attitude, part))
            for part in (position, velocity)
        ]
        return jnp.concatenate([turn, *tangents, rest])

    def correct(self, estimate: State, correction: Error) -> tuple[State, Reset]:
        if self.reset:
            return super().correct(estimate, correction)
        turn, position, velocity, rest = _split(estimate, correction)
        # In reference axes, the same turn bends both corrections and carries the errors along.
        axis = quaternion.to_reference(estimate.attitude, turn)
        bent = [turn, _along_arc(axis, position), _along_arc(axis, velocity), rest]
        carried = quaternion.to_matrix(quaternion.exp(-axis))
        return estimate.add(jnp.concatenate(bent)), _rotate_both(carried, 9)

    def to_physical(self, estimate: State) -> Square:
        return self.from_physical(estimate).T

    def from_physical(self, estimate: State) -> Square:
        _require_group(estimate)
        return _rotate_both(quaternion.to_matrix(estimate.attitude), estimate.error_size)


def _require_group(state: State) -> None:
    if state.names[:3] != _GROUP or state.blocks[2].stop != 9:
        raise InputError(
            "The invariant error needs a state that begins with attitude, position and velocity, "
            f'but its blocks are {state.names}: use the "gekf" or "mekf" error.'
        )


def _split(state: State, error: Error) -> list[Array]:
    _require_group(state)
    return [error[:3], error[3:6], error[6:9], error[9:]]


def _rotate_both(rotation: Array, size: int) -> Array:
    """The identity, but for `rotation` on the position errors and on the velocity errors."""
    others = np.diag([float(not 3 <= i < 9) for i in range(size)])
    return jnp.pad(rotation, (3, size - 6)) + jnp.pad(rotation, (6, size - 9)) + others


def _along_arc(turn: Vector, tangent: Vector) -> Vector:
    """J(turn) tangent, with J the left Jacobian of the rotation group."""
    square = dot(turn, turn)
    small = square < _SERIES_LIMIT
    angle = jnp.sqrt(jnp.where(small, 1.0, square))
    first_series = 1 / 2 - square * (1 / 24 - square * (1 / 720 - square / 40320))
    second_series = 1 / 6 - square * (1 / 120 - square * (1 / 5040 - square / 362880))
    first = jnp.where(small, first_series, (1 - jnp.cos(angle)) / angle**2)
    second = jnp.where(small, second_series, (angle - jnp.sin(angle)) / angle**3)
    across = cross(turn, tangent)
    return tangent + first * across + second * cross(turn, across)


def _arc_tangent(turn: Vector, chord: Vector) -> Vector:
    """J(turn)⁻¹ chord."""
    square = dot(turn, turn)
    small = square < _SERIES_LIMIT
    half = jnp.sqrt(jnp.where(small, 1.0, square)) / 2
    series = 1 / 12 + square * (1 / 720 + square * (1 / 30240 + square / 1209600))
    second = jnp.where(small, series, (1 - half / jnp.tan(half)) / (2 * half) ** 2)
    across = cross(turn, chord)
    return chord - across / 2 + second * cross(turn, across)
