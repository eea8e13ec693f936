"""An observability constraint, which keeps a filter from false confidence.

Without acceleration no reading shows a MEMS IMU's heading, and without turning none tells its tilt
from its accelerometer's bias. A plain EKF takes its own noise and corrections for such motion, and
its sigmas shrink on nothing. A constraint on the Jacobians and on the reset stops that.
"""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gekf_jax.accel.kernels import barrier
from gekf_jax.filtering.errors import Error, ErrorDefinition, Reset
from gekf_jax.filtering.linearize import Jacobians, autodiff
from gekf_jax.filtering.models import Dynamics
from gekf_jax.filtering.state import State
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.vectors import Vector, cross, dot
from gekf_jax.ins.logged import LoggedSample
from gekf_jax.ins.presets import InertialFilter
from gekf_jax.ins.state import EcefState

# Below about this speed (m/s), an estimated acceleration is taken for noise.
_SLOW = 0.15
# The errors up to the end of the accelerometer's bias.
_RESET_SIZE = 15


class _Constrained(ErrorDefinition):
    """`inner`, with a reset that leaves what the readings cannot show out of their sight."""

    inner: ErrorDefinition
    senses_ground: bool = eqx.field(static=True, default=False)
    senses_height: bool = eqx.field(static=True, default=False)

    def retract(self, estimate: State, error: Error) -> State:
        return self.inner.retract(estimate, error)

    def local(self, estimate: State, truth: State) -> Error:
        return self.inner.local(estimate, truth)

    def correct(self, estimate: State, correction: Error) -> tuple[State, Reset]:
        corrected, reset = self.inner.correct(estimate, correction)
        size = 0 if reset is None else len(reset)
        M = np.diag(np.arange(max(size, _RESET_SIZE)) >= size) * 1.0
        M = M if reset is None else M + jnp.pad(reset, (0, len(M) - size))
        vertical = vertical_of(estimate)
        slow = jnp.maximum(*map(_slowness, (estimate, corrected)))
        before, after = (
            barrier(quaternion.to_body(x.attitude, vertical)) for x in (estimate, corrected)
        )
        # While slow, a tilt error turns no more than the vertical does, so it stays with its bias.
        least_turn = np.eye(3) + after[:, None] * before - before[:, None] * after
        columns = M[:, :3] + slow * (jnp.pad(least_turn, ((0, len(M) - 3), (0, 0))) - M[:, :3])
        # A heading error turns the velocity gained, and so too the correction that takes it back.
        swung = cross(vertical, correction[6:9])
        if not self.senses_ground:
            swung = (1 - slow) * swung
        heading = barrier(jnp.concatenate([after, jnp.zeros(3), swung, jnp.zeros(len(M) - 9)]))
        columns = columns + (heading - dot(columns, before))[:, None] * before
        # The bias that hides a tilt is level, and must stay so against the corrected vertical.
        hiding = slow * before[:, None] * (before - after)
        place = _RESET_SIZE - 3, len(M) - _RESET_SIZE
        M = M + jnp.pad(hiding, (place, place))
        if self.senses_height and isinstance(estimate, EcefState):
            place = 3, len(M) - 6
            M = M + jnp.pad(_levelling(estimate, vertical, correction[3:6]), (place, place))
        return corrected, jnp.hstack([columns, M[:, 3:]])


def _levelling(state: EcefState, vertical: Vector, moved: Vector) -> Array:
    """What the reset must add to keep a level position error level where the estimate has `moved`.

    Otherwise a height, read at places whose verticals differ, would seem to give the position.
    """
    level = moved - dot(moved, vertical) * vertical
    tilt = barrier(level / dot(state.position, vertical))
    return -vertical[:, None] * tilt


def vertical_of(state: State) -> Vector:
    """Up, in the filter's axes."""
    is_ecef = isinstance(state, EcefState)
    return barrier(earth.vertical(state.position)[0]) if is_ecef else jnp.array([0.0, 0.0, -1.0])


def _slowness(state: State) -> Array:
    return barrier(jnp.exp(-dot(state.velocity, state.velocity) / _SLOW**2))


def _linearize(
    senses_ground: bool, dynamics: Dynamics, state: State, inputs: LoggedSample
) -> Jacobians:
    """At rest the true acceleration and turn are zero, and the Jacobians leave out their noise."""
    rates = dynamics.rates(state, inputs)
    vertical = quaternion.to_body(state.attitude, vertical_of(state))
    accel = inputs.accel
    if not senses_ground:
        accel = accel - _slowness(state) * quaternion.to_body(state.attitude, rates["velocity"])
    gyro = inputs.gyro - inputs.still * dot(rates["attitude"], vertical) * vertical
    return autodiff(
        dynamics, state, dataclasses.replace(inputs, gyro=barrier(gyro), accel=barrier(accel))
    )


_LINEARIZATIONS = {senses: functools.partial(_linearize, senses) for senses in (False, True)}


def constrained(
    filter: InertialFilter, senses_ground: bool = False, senses_height: bool = False
) -> InertialFilter:
    """A filter from `ins_filter` with the constraint. It takes a `LoggedSample` as its input.

    `senses_ground` says that a sensor reads the velocity in the body's axes. To that one a heading
    error is invisible only if it turns all of the velocity, however slowly that was gained.
    `senses_height` says that a sensor may read the height without the place, as a depth gauge does.
    """
    error = _Constrained(filter.error, senses_ground, senses_height)
    return dataclasses.replace(filter, error=error, linearization=_LINEARIZATIONS[senses_ground])
