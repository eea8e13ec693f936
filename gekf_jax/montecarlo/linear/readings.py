"""One reading of any sensor or assumption, linearised on the true path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gekf_jax.filtering.linearize import sensitivity
from gekf_jax.filtering.state import Belief
from gekf_jax.geometry import quaternion
from gekf_jax.ins.observability import vertical_of
from gekf_jax.ins.state import NavState
from gekf_jax.montecarlo.linear.layout import Side, root
from gekf_jax.montecarlo.linear.track import Row
from gekf_jax.sensors.capabilities import BLOCK, Assumption, Channels, CorrelatedErrors
from gekf_jax.sensors.reading import context_of, sigma_of
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.standstill import STANDSTILL
from gekf_jax.units import STANDARD_GRAVITY


class LinearReading(NamedTuple):
    """H and R as the filter has them, and as they are. A missing component has a zero row in H.

    Attributes:
        gyro: how the reading moves with the sum of the gyro's noise; None if it does not.
        restarts: which states start afresh before it, and their new variance; or None.
    """

    assumed: Float[Array, "m n"]
    assumed_noise: Float[Array, "m m"]
    true: Float[Array, "m n"]
    true_noise: Float[Array, "m m"]
    gyro: Float[Array, "m 3"] | None = None
    restarts: tuple[Array, Array] | None = None


def linear_reading(
    name: str, truth: Side, believed: Side, belief: Belief, row: Row
) -> LinearReading:
    """The aid `name` at the end of a step, where `belief` holds the true state and P."""
    sensor = believed.sensors[name]
    state = belief.state
    assert isinstance(state, NavState)
    context = context_of(sensor, row.aids[name].context, row.imu[:3])
    expected = jnp.atleast_1d(sensor.expected(state, context))
    stated = jnp.full(expected.shape, jnp.nan)
    H = _jacobian(sensor, state, expected, context)

    if isinstance(sensor, Assumption):
        no_error = jnp.zeros((1, 3))
        gyro = jax.jacfwd(sensor.with_gyro_error, 1)(expected[None], no_error)[0, :, 0] / BLOCK
        shown = row.aids[name].sigma
        if shown is not None:
            # It states the scatter of the gyro's means, which the true noise adds to.
            noise = gyro**2 @ (truth.settings.imu.gyro_noise**2 * np.full(3, BLOCK))
            stated = jnp.where(jnp.isnan(shown), shown, root(jnp.nan_to_num(shown) ** 2 + noise))
        R = _noise(sensor, state, stated, row.imu, context)
        weight = jnp.where(sensor.holds(belief, context), _share_found(name, truth, believed), 0.0)
        return LinearReading(weight * H, R, weight * H, 0 * R, weight * gyro)

    R = _noise(sensor, state, stated, row.imu, context) + _lag(sensor, state, stated, row.imu)
    real = truth.sensors[name]
    true_H = H
    unmodelled = real.states().keys() - sensor.states().keys()
    if unmodelled:
        columns = state.join(dict.fromkeys(unmodelled, 1.0))
        true_H = H + columns * _jacobian(real, state, expected, context)
    # A sensor may give no reading, or one without noise, as an odometer does at rest.
    zero = jnp.zeros_like(expected)
    value, passed = jax.jvp(
        lambda noise: real.simulated(state, context, noise), (zero,), (zero + 1,)
    )
    present = ~jnp.isnan(value)
    both = present & present[:, None]
    true_R = _noise(real, state, stated, row.imu, context) * passed * passed[:, None]
    return LinearReading(
        jnp.where(present[:, None], H, 0.0),
        jnp.where(both, R, np.eye(len(R))),
        jnp.where(present[:, None], true_H, 0.0),
        jnp.where(both, true_R, 0.0),
        restarts=_restarts(sensor, belief, 0 * value, R, context),
    )


def _jacobian(
    sensor: Sensor, state: NavState, value: Array, context: PyTree
) -> Float[Array, "m n"]:
    def residual(state: Any) -> Array:
        return sensor.residual(state, value, context)

    _, columns, slopes = sensitivity(residual, state)
    return -slopes @ np.eye(state.error_size)[list(columns)]


def _noise(sensor: Sensor, state: NavState, stated: Array, imu: Array, context: PyTree) -> Array:
    sigma = sigma_of(sensor, state, stated, imu, context)
    covariance = sensor.covariance(sigma, context)
    return jnp.eye(len(stated)) * sigma**2 if covariance is None else covariance


def _lag(sensor: Sensor, state: NavState, stated: Array, imu: Array) -> Array | float:
    """What the filter adds to R for a sensor that smooths. A simulated one does not."""
    if not isinstance(sensor, CorrelatedErrors):
        return 0.0
    force = quaternion.to_reference(state.attitude, imu[3:])
    lag = sensor.lag_sigma(stated, force - STANDARD_GRAVITY * vertical_of(state))
    return 0.0 if lag is None else jnp.eye(len(stated)) * lag**2


def _restarts(
    sensor: Sensor, belief: Belief, residual: Array, R: Array, context: PyTree
) -> tuple[Array, Array] | None:
    if not isinstance(sensor, Channels):
        return None
    found = sensor.restarts(belief, residual, jnp.sqrt(jnp.diagonal(R)), context)
    now = belief.state.join({name: 1.0 * flags for name, (flags, _, _) in found.items()})
    sigma = belief.state.join({name: 1.0 * size for name, (_, _, size) in found.items()})
    return now, now * sigma**2


def _share_found(name: str, truth: Side, believed: Side) -> Array | float:
    """The root of the share of its updates that are made, which weighs each in their place.

    A noisy IMU hides rest: the scatter of nine quarter-second means on each axis must stay below a
    threshold, and its square is χ² with eight degrees of freedom.
    """
    if name != STANDSTILL:
        return 1.0
    imu = truth.settings.imu
    limits = believed.settings.standstill
    gyro = imu.gyro_noise / limits.gyro_threshold * np.ones(3)
    accel = imu.accel_noise / limits.accel_threshold * np.ones(3)
    x = 4 * BLOCK / jnp.clip(jnp.concatenate([gyro, accel]) ** 2, 0.01, 100.0)
    quiet = 1 - jnp.exp(-x) * (1 + x + x**2 / 2 + x**3 / 6)
    return jnp.prod(jnp.sqrt(quiet))
