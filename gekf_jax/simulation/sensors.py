"""Sensor errors, one sample at a time. The caller supplies the standard normal draws."""

import dataclasses
import zlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gekf_jax.checks import InputError, as_floats, is_traced, require_shape
from gekf_jax.geometry import earth
from gekf_jax.geometry.vectors import Vector
from gekf_jax.specs import ImuSpec


def _per_axis(value: ArrayLike) -> Vector:
    array = as_floats(value)
    return array * np.ones(3) if array.ndim == 0 else array


class ImuErrors(eqx.Module):
    """An IMU's true errors (Eqs. 14-15). Each is given as one value, or one for each body axis.

    Attributes:
        gyro_bias: rad/s.
        accel_bias: m/s².
        gyro_scale: the scale factor error, as a fraction.
        accel_scale: the same for the accelerometer.
    """

    gyro_bias: Float[Any, "... 3"] = eqx.field(default=0.0, converter=_per_axis)
    accel_bias: Float[Any, "... 3"] = eqx.field(default=0.0, converter=_per_axis)
    gyro_scale: Float[Any, "... 3"] = eqx.field(default=0.0, converter=_per_axis)
    accel_scale: Float[Any, "... 3"] = eqx.field(default=0.0, converter=_per_axis)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            require_shape(field.name, value, (*value.shape[:-1], 3))
            if not is_traced(value) and not np.isfinite(value).all():
                raise InputError(f"{field.name} must be finite, but is {value}.")


def draw_imu_errors(spec: ImuSpec, normals: Float[Array, "4 3"]) -> ImuErrors:
    """The errors of one IMU at switch-on. The rows of `normals` are in `ImuErrors`' order."""
    return ImuErrors(
        spec.gyro_bias_sigma * normals[0],
        spec.accel_bias_sigma * normals[1],
        spec.gyro_scale_sigma * normals[2],
        spec.accel_scale_sigma * normals[3],
    )


def measure_imu(
    errors: ImuErrors,
    spec: ImuSpec,
    gyro: Vector,
    accel: Vector,
    dt: ArrayLike,
    normals: Float[Array, "4 3"],
) -> tuple[ImuErrors, Vector, Vector]:
    """Eq. 16: the errors `dt` seconds later, and what the IMU then reads for these true values.

    The rows of `normals` drive the gyro's and the accelerometer's noise, then their bias walks.
    """

    def read(
        true: Array, scale: Array, bias: Array, noise: Array, walk: Array, draws: Array
    ) -> tuple[Array, Array]:
        next_bias = bias + walk * jnp.sqrt(dt) * draws[1]
        sigma = jnp.sqrt(noise**2 / dt + walk**2 * dt / 12)
        return next_bias, (1 + scale) * true + (bias + next_bias) / 2 + sigma * draws[0]

    e, s = errors, spec
    gyro_bias, gyro = read(
        gyro, e.gyro_scale, e.gyro_bias, s.gyro_noise, s.gyro_bias_walk, normals[0::2]
    )
    accel_bias, accel = read(
        accel, e.accel_scale, e.accel_bias, s.accel_noise, s.accel_bias_walk, normals[1::2]
    )
    return ImuErrors(gyro_bias, accel_bias, e.gyro_scale, e.accel_scale), gyro, accel


def measure_position(geodetic: Vector, sigma: ArrayLike, normals: Vector) -> Vector:
    """A geodetic fix whose north, east and down errors have these standard deviations (m)."""
    return earth.ned_to_geodetic(jnp.asarray(sigma) * normals, geodetic)


def measure_fixes(
    geodetic: Vector, velocity: Vector | None, sigmas: tuple[Any, Any], normals: Array
) -> tuple[Vector, Vector | None]:
    """Positions and velocities with the errors of `sigmas`; None leaves one as it is."""
    if sigmas[0] is not None:
        geodetic = measure_position(geodetic, sigmas[0], normals[0])
    if velocity is not None and sigmas[1] is not None:
        velocity = velocity + sigmas[1] * normals[1]
    return geodetic, velocity


def slow_errors(
    last: Vector, slow: tuple[Any, Any], dt: Float[Array, " n"], normals: Float[Array, "n 3"]
) -> Float[Array, "n 3"]:
    """A Gauss-Markov error of a (1σ, correlation time) after each of some steps from `last`."""

    def step(error: Vector, row: tuple[Array, Array]) -> tuple[Vector, Vector]:
        kept = jnp.exp(-row[0] / slow[1])
        error = kept * error + slow[0] * jnp.sqrt(1 - kept**2) * row[1]
        return error, error

    return jax.lax.scan(step, last, (dt, normals))[1]


def outlier_factors(key: PRNGKeyArray, count: int, outliers: tuple[Any, Any]) -> Array:
    """What multiplies the noise of each of `count` readings, for a (share, size) of outliers."""
    share, size = outliers
    return jnp.where(jax.random.uniform(key_for(key, "outliers"), (count, 1)) < share, size, 1.0)


def key_for(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    """A stream of its own for each name, so that adding a sensor changes no other's draws."""
    # The top bit keeps it apart from the streams that are numbered by IMU sample.
    return jax.random.fold_in(key, zlib.crc32(name.encode()) | 2**31)
