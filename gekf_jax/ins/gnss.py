"""GNSS position and velocity, measured at an antenna that may sit apart from the IMU."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from gekf_jax.checks import InputError, optional_floats, require_shape
from gekf_jax.filtering.models import Measurement
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.vectors import Vector, cross
from gekf_jax.ins.state import NavState


class AtAntenna(Measurement):
    """A sensor at `lever_arm` from the IMU, in body axes (m); None is no offset."""

    lever_arm: Float[Any, "3"] | None = eqx.field(default=None, converter=optional_floats)

    def __check_init__(self) -> None:
        if self.lever_arm is not None:
            require_shape("lever_arm", self.lever_arm, (3,))


class GnssPosition(AtAntenna):
    """Latitude, longitude (rad) and ellipsoidal height (m), with sigmas in metres north-east-down.

    `lever_arm` is the antenna minus the IMU, in body axes (m).
    """

    def expected(self, state: NavState, context: PyTree) -> Vector:
        return self._antenna(state).geodetic

    def residual(self, state: NavState, value: Array, context: PyTree) -> Vector:
        return self._antenna(state).offset_to(value)

    def _antenna(self, state: NavState) -> NavState:
        if self.lever_arm is None:
            return state
        offset = quaternion.to_reference(state.attitude, self.lever_arm)
        return state.replace(position=state.block("position").kind.add(state.position, offset))


class GnssVelocity(AtAntenna):
    """North, east and down (m/s). With a `lever_arm` (m), the context is the gyro's reading."""

    def expected(self, state: NavState, context: PyTree) -> Vector:
        if self.lever_arm is None:
            return state.velocity_ned
        if context is None:
            raise InputError("GnssVelocity with a lever arm needs the gyro's reading as context.")
        latitude = state.geodetic[0]
        earth_rate = earth.ROTATION_RATE * jnp.array([jnp.cos(latitude), 0.0, -jnp.sin(latitude)])
        attitude = state.attitude_ned
        turn = state.correct_gyro(context) - quaternion.to_body(attitude, earth_rate)
        return state.velocity_ned + quaternion.to_reference(attitude, cross(turn, self.lever_arm))
