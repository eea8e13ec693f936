"""Aids besides GNSS. Where one needs the angular rate, its context is the gyro's reading."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from gekf_jax.checks import as_floats
from gekf_jax.filtering.models import Measurement
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.quaternion import Quaternion
from gekf_jax.geometry.vectors import cross, dot, pack, unpack, wrap_angle
from gekf_jax.ins.state import EcefState, NavState

# Rounds off the corner that a speed has at zero, m/s.
_CREEP = 0.02


class Standstill(Measurement):
    """At rest: a velocity of zero (m/s), then the gyro's mean reading (rad/s).

    The gyro reads its bias and the Earth's rotation, so a good one finds north.
    """

    def expected(self, state: NavState, context: Any) -> Float[Array, "6"]:
        if isinstance(state, EcefState):
            axis = jnp.array([0.0, 0.0, 1.0])
        else:
            axis = pack(jnp.cos(state.position[0]), 0.0, -jnp.sin(state.position[0]))
        earth_rate = quaternion.to_body(state.attitude, earth.ROTATION_RATE * axis)
        gyro = state.gyro_bias + earth_rate / (1 - state.gyro_scale)
        return jnp.concatenate([state.velocity, gyro])


class NoSlip(Measurement):
    """The rightward and downward velocity (m/s) of a car's fixed axle, which are zero.

    It reads two more blocks. `mounting` holds the pitch and yaw (rad) to add to `nominal`, the
    quaternion from the car's axes to the IMU's. `axle` is how far the axle is ahead of the IMU (m).
    """

    nominal: Float[Any, "4"] = eqx.field(converter=as_floats)

    def mounting(self, angles: Float[Array, "... 2"]) -> Quaternion:
        """The quaternion from the car's axes to the IMU's."""
        turn = quaternion.normalize(pack(0.0, *unpack(angles / 2), 1.0))
        return quaternion.multiply(self.nominal, turn)

    def expected(self, state: NavState, context: Any) -> Float[Array, "2"]:
        mounting = self.mounting(state.mounting)
        _, right, down = unpack(quaternion.to_reference(mounting, state.velocity_body))
        # Only the yaw rate counts: a body pitches on its springs, not about the axle.
        yaw_rate = quaternion.to_reference(self.nominal, context)[2]
        return pack(right + yaw_rate * state.axle[0], down)


class Odometer(Measurement):
    """The speed over the ground (m/s), without its sign, at `lever_arm` (body axes, m).

    It reads one more block, `odometer_scale`: by what fraction the odometer reads too much.
    """

    lever_arm: Float[Any, "3"] = eqx.field(default=(0.0, 0.0, 0.0), converter=as_floats)

    def expected(self, state: NavState, context: Any) -> Float[Array, "1"]:
        velocity = state.velocity_body + cross(state.correct_gyro(context), self.lever_arm)
        return (1 + state.odometer_scale) * jnp.sqrt(dot(velocity, velocity) + _CREEP**2)

    def residual(self, state: NavState, value: Array, context: Any) -> Float[Array, "1"]:
        return jnp.hypot(value, _CREEP) - self.expected(state, context)


class Barometer(Measurement):
    """A height (m) that is off the ellipsoidal one by one more block, `barometer_offset`."""

    def expected(self, state: NavState, context: Any) -> Float[Array, "1"]:
        return state.geodetic[2] + state.barometer_offset


class Heading(Measurement):
    """The yaw from true north (rad), less `offset`: a declination, or an antenna pair's angle."""

    offset: Float[Any, ""] = eqx.field(default=0.0, converter=as_floats)

    def expected(self, state: NavState, context: Any) -> Float[Array, "1"]:
        north, east, _ = unpack(quaternion.to_reference(state.attitude_ned, pack(1.0, 0.0, 0.0)))
        return jnp.arctan2(east, north)[None] - self.offset

    def residual(self, state: NavState, value: Array, context: Any) -> Float[Array, "1"]:
        return wrap_angle(value - self.expected(state, context))
