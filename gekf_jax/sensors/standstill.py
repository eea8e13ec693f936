"""Zero velocity and zero angular rate updates (ZUPT and ZARU), applied at rest."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gekf_jax.fields import setting, switch
from gekf_jax.filtering.state import Belief
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.vectors import dot, pack
from gekf_jax.ins.state import EcefState, NavState
from gekf_jax.records import Readings
from gekf_jax.sensors.capabilities import BLOCK, Assumption, Rest
from gekf_jax.sensors.sensor import Sensor, Source
from gekf_jax.specs import ImuSpec, Number, PerAxis

# Rest is certain once a speed of this much (m/s) is ruled out.
WALK = 0.8
# The name of its aid.
STANDSTILL = "standstill"


class Standstill(Source):
    """Rest is where the IMU is quiet and the fixes show no motion."""

    detect: bool = switch(True, "`false` never assumes rest.")
    gyro_threshold: Number = setting(
        "0.3 deg/s",
        "The most that the gyro's quarter-second means may scatter (1σ) within 2 s of rest.",
        sign="positive",
        fit="never",
    )
    accel_threshold: Number = setting(
        "0.04 m/s^2",
        "The most that the accelerometer's quarter-second means may scatter (1σ) within 2 s of "
        "rest.",
        sign="positive",
        fit="never",
    )
    velocity_sigma: Number = setting("0.02 m/s", "1σ of the velocity at rest.", sign="positive")

    def aids(self, name: str, imu: ImuSpec) -> dict[str, Sensor]:
        return {STANDSTILL: _AtRest(self.velocity_sigma, imu.gyro_noise, self.detect)}


class _AtRest(Assumption):
    """A velocity of zero (m/s), then the gyro's mean reading (rad/s).

    The gyro reads its bias and the Earth's rotation, so a good one finds north. The context is 1
    where the fixes confirm the rest.
    """

    velocity_sigma: Number
    gyro_noise: PerAxis
    detect: bool = eqx.field(static=True)

    columns = ("velocity x", "velocity y", "velocity z", "rate x", "rate y", "rate z")

    def assumed(self, rest: Rest) -> Readings | None:
        if not self.detect and not rest.still.any():
            return None
        # A log that begins at rest has no velocity from its first sample on.
        rows = np.append(np.flatnonzero(rest.still[:1]), np.flatnonzero(rest.still))
        time = rest.end[rows]
        velocity = np.zeros((len(rows), 3))
        value = np.hstack([velocity, rest.gyro[rows]])
        sway = 0.0 if rest.sway is None else rest.sway[rows, None]
        scatter = np.hstack([velocity + sway, rest.gyro_scatter[rows]])
        if rest.still[:1].any():
            time[0] -= BLOCK
            value[0, 3:] = np.nan
        return Readings(time, value, scatter, rest.confirmed[rows].astype(float))

    def expected(self, state: NavState, context: PyTree) -> Float[Array, "6"]:
        if isinstance(state, EcefState):
            axis = jnp.array([0.0, 0.0, 1.0])
        else:
            axis = pack(jnp.cos(state.position[0]), 0.0, -jnp.sin(state.position[0]))
        earth_rate = quaternion.to_body(state.attitude, earth.ROTATION_RATE * axis)
        gyro = state.gyro_bias + earth_rate / (1 - state.gyro_scale)
        gyro = gyro + state.gyro_drift if "gyro_drift" in state.names else gyro
        return jnp.concatenate([state.velocity, gyro])

    def noise(self, stated: Array, context: PyTree) -> Float[Array, "6"]:
        # The mean rate is uncertain by the gyro's noise, or by the rocking seen around it.
        white = jnp.broadcast_to(self.gyro_noise / BLOCK**0.5, 3) + 1e-12
        least = jnp.concatenate([jnp.full(3, self.velocity_sigma), white])
        return jnp.maximum(jnp.where(jnp.isnan(stated), 0.0, stated), least)

    def with_gyro_error(self, value: Array, error: Array) -> Array:
        return value + jnp.pad(error, ((0, 0), (3, 0)))

    def holds(self, belief: Belief, context: PyTree) -> Array:
        """A quiet IMU may be cruising. Unless the fixes rule that out, the filter must."""
        velocity = belief.state.velocity
        rows = belief.state.indices("velocity")
        variance = sum(belief.covariance[i, i] for i in rows)
        return (dot(velocity, velocity) + 2 * variance < WALK**2) | (context > 0)
