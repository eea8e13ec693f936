"""What the filter, the simulator and a fit all ask of any sensor about its readings."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from gekf_jax.ins.state import NavState
from gekf_jax.sensors.capabilities import NoiseFactors, OnSite, SharesAntenna
from gekf_jax.sensors.noise import Features, factors
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.site import Site


def context_of(sensor: Sensor, own: PyTree, gyro: Array) -> PyTree:
    """What `expected` is handed, given the readings' `own` context and the gyro's readings."""
    if own is None:
        return gyro
    if isinstance(sensor, SharesAntenna) and isinstance(own, dict):
        return own | {"gyro": gyro}
    return own


def sigma_of(sensor: Sensor, state: NavState, stated: Array, imu: Array, context: PyTree) -> Array:
    """A reading's `noise`, times the factors of the noise model."""
    sigma = sensor.noise(stated, context)
    if sensor.noise_model is None or isinstance(sensor, NoiseFactors):
        return sigma
    expected = jnp.atleast_1d(sensor.expected(jax.lax.stop_gradient(state), context))
    features = jax.lax.stop_gradient(sensor.features(expected, stated, imu, context))
    return sigma * factors_of(sensor, features, len(stated))


def factors_of(sensor: Sensor, features: Features, count: int) -> Array:
    """The `count` factors that a sensor takes from its noise model."""
    if isinstance(sensor, NoiseFactors):
        return sensor.noise_factors(features)
    assert sensor.noise_model is not None
    return factors(sensor.noise_model, features, count)


def factor_names(sensor: Sensor, count: int) -> tuple[str, ...]:
    """The names of those factors, for readings of `count` components."""
    if isinstance(sensor, NoiseFactors):
        return sensor.factor_names
    return sensor.columns or tuple(str(index + 1) for index in range(count))


def installed(sensor: Sensor, lever_arm: PyTree, site: Site | None) -> Sensor:
    """The sensor, at the receiver's antenna if it shares that, and at the site if it needs one."""
    if isinstance(sensor, SharesAntenna):
        sensor = sensor.at_antenna(lever_arm)
    if isinstance(sensor, OnSite) and site is not None and site.latitude is not None:
        sensor = dataclasses.replace(sensor, site=site)
    return sensor
