"""The attitude-only filter of Section IV: a quaternion and a gyro bias, in an inertial frame."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from gekf_jax import checks
from gekf_jax.checks import InputError, as_floats
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.models import Dynamics, Measurement
from gekf_jax.filtering.state import Belief, State
from gekf_jax.filtering.steps import Filter
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.quaternion import Quaternion
from gekf_jax.geometry.vectors import Vector
from gekf_jax.ins.presets import ERROR_DEFINITIONS
from gekf_jax.specs import PerAxis


class GyroSample(eqx.Module):
    """The input of the attitude-only filter.

    Attributes:
        gyro: the measured angular rate in body axes (rad/s), shape (..., 3).
    """

    gyro: Vector


class AttitudeDynamics(Dynamics):
    """Eqs. 11 and 14 with no scale factor. The densities are those of `ImuSpec`."""

    gyro_noise: PerAxis = eqx.field(converter=as_floats)
    gyro_bias_walk: PerAxis = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        checks.require_sigma("gyro_noise", self.gyro_noise)
        checks.require_sigma("gyro_bias_walk", self.gyro_bias_walk)

    def rates(self, state: State, inputs: GyroSample) -> dict[str, Array]:
        checks.require_shape("gyro", inputs.gyro, (3,))
        return {"attitude": inputs.gyro - state.gyro_bias}

    def input_noise(self, inputs: GyroSample) -> dict[str, ArrayLike]:
        return {"gyro": self.gyro_noise}

    def random_walks(self) -> dict[str, ArrayLike]:
        return {"gyro_bias": self.gyro_bias_walk}


class StarTracker(Measurement):
    """The quaternion from the state's frame to the body, with sigmas in radians about body axes."""

    def expected(self, state: State, context: PyTree) -> Quaternion:
        return state.attitude

    def residual(self, state: State, value: Array, context: PyTree) -> Vector:
        return quaternion.log(quaternion.body_error(value, state.attitude))


class BodyVectors(Measurement):
    """Known vectors seen in body axes, such as the Sun's direction or the magnetic field.

    `reference`, of shape (3,) or (k, 3), holds them in the state's frame; give those that change
    as the context instead. A reading is their 3k body components, one vector after another.
    """

    reference: Float[Any, "... 3"] | None = eqx.field(
        default=None, converter=checks.optional_floats
    )

    def expected(self, state: State, context: PyTree) -> Float[Array, " m"]:
        reference = self.reference if context is None else context
        if reference is None or np.shape(reference)[-1:] != (3,):
            raise InputError(
                "BodyVectors needs reference vectors of shape (3,) or (k, 3): give them when you "
                "make it, or as the context."
            )
        return jnp.ravel(quaternion.to_body(state.attitude, reference))


def attitude_filter(
    name: str | ErrorDefinition, gyro_noise: ArrayLike, gyro_bias_walk: ArrayLike
) -> Filter:
    """A filter of six error states, whose inputs are a `GyroSample`.

    Args:
        name: "gekf", "mekf" or "mekf-reset", or an error definition of your own.
        gyro_noise: white noise density, rad/s/√Hz.
        gyro_bias_walk: density that drives the bias's random walk, rad/s²/√Hz.

    Returns:
        The filter. `attitude_start` gives its first belief.

    Raises:
        InputError: if the name is unknown, or a density is negative.
    """
    # With no position or velocity, the invariant error would only be the MEKF's.
    names = [known for known in ERROR_DEFINITIONS if known != "invariant"]
    if isinstance(name, str) and name not in names:
        raise InputError(f"No attitude filter is called {name!r}: choose from {', '.join(names)}.")
    error = ERROR_DEFINITIONS[name]() if isinstance(name, str) else name
    return Filter(AttitudeDynamics(gyro_noise, gyro_bias_walk), error)


def attitude_start(
    attitude: ArrayLike, attitude_sigma: ArrayLike, gyro_bias_sigma: ArrayLike
) -> Belief:
    """The attitude-only filter's first belief, with a bias of zero.

    Args:
        attitude: the unit quaternion from the inertial frame to the body, shape (4,).
        attitude_sigma: its 1σ (rad): one value, or one for each body axis.
        gyro_bias_sigma: the 1σ of the bias (rad/s), likewise.

    Returns:
        A belief with the blocks `attitude` and `gyro_bias`.

    Raises:
        InputError: if the quaternion is not of unit length, or a sigma is negative.
    """
    checks.require_float64("attitude", attitude)
    attitude = as_floats(attitude)
    checks.require_shape("attitude", attitude, (4,))
    checks.require_unit_quaternion("attitude", attitude)
    state = State().with_block("attitude", quaternion.normalize(attitude), "attitude")
    state = state.with_block("gyro_bias", jnp.zeros(3), "body")
    return Belief.from_sigmas(state, attitude=attitude_sigma, gyro_bias=gyro_bias_sigma)
