"""What a filter needs on a recorded log: noise across holes, and no false heading at rest.

At rest a turn about the vertical changes no reading of a MEMS IMU. A plain EKF loses that symmetry
in two places, and its heading sigma then shrinks on noise alone. Both are mended here.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gekf_jax.filtering.errors import Error, ErrorDefinition, Reset
from gekf_jax.filtering.linearize import Jacobians, autodiff
from gekf_jax.filtering.models import Dynamics
from gekf_jax.filtering.state import State
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.vectors import Vector, dot
from gekf_jax.ins.dynamics import EcefDynamics, ImuSample, NedDynamics, StrapdownDynamics
from gekf_jax.ins.presets import InertialFilter
from gekf_jax.ins.state import EcefState

# The reset keeps the vertical below about this speed (m/s), and is the filter's own above it.
_SLOW = 0.5


class LoggedSample(ImuSample):
    """An IMU sample, and what is known of its circumstances.

    Attributes:
        gyro_doubt: the noise density to add where the sample is interpolated, rad/s/√Hz.
        accel_doubt: the same in m/s²/√Hz.
        still: 1 at rest, else 0.
    """

    gyro_doubt: Vector
    accel_doubt: Vector
    still: Float[Array, ""]


class _Doubting(StrapdownDynamics):
    def input_noise(self, inputs: LoggedSample) -> dict[str, ArrayLike]:  # type: ignore[override]
        noise = super().input_noise(inputs)
        return {
            "gyro": noise["gyro"] + inputs.gyro_doubt,
            "accel": noise["accel"] + inputs.accel_doubt,
        }


class _Ecef(_Doubting, EcefDynamics):
    pass


class _Ned(_Doubting, NedDynamics):
    pass


class _KeepVertical(ErrorDefinition):
    """`inner`, with a reset that leaves a heading error a pure heading error while slow."""

    inner: ErrorDefinition

    def retract(self, estimate: State, error: Error) -> State:
        return self.inner.retract(estimate, error)

    def local(self, estimate: State, truth: State) -> Error:
        return self.inner.local(estimate, truth)

    def correct(self, estimate: State, correction: Error) -> tuple[State, Reset]:
        corrected, reset = self.inner.correct(estimate, correction)
        reset = jnp.eye(3) if reset is None else reset
        is_ecef = isinstance(estimate, EcefState)
        vertical = earth.vertical(estimate.position)[0] if is_ecef else np.array([0.0, 0.0, 1.0])
        before, after = (
            jnp.pad(quaternion.to_body(state.attitude, vertical), (0, len(reset) - 3))
            for state in (estimate, corrected)
        )
        slow = jnp.exp(-dot(estimate.velocity, estimate.velocity) / _SLOW**2)
        return corrected, reset + slow * jnp.outer(after - reset @ before, before)


def _linearize(dynamics: Dynamics, state: State, inputs: LoggedSample) -> Jacobians:
    """At rest the true specific force is known, so the Jacobians need not carry its noise."""
    spurious = quaternion.to_body(state.attitude, dynamics.rates(state, inputs)["velocity"])
    accel = inputs.accel - inputs.still * spurious
    return autodiff(dynamics, state, dataclasses.replace(inputs, accel=accel))


def for_logs(filter: InertialFilter) -> InertialFilter:
    """A filter from `ins_filter`, made to take a `LoggedSample` as its input."""
    plain = filter.dynamics
    assert isinstance(plain, StrapdownDynamics)
    dynamics = {"ecef": _Ecef, "ned": _Ned}[filter.frame](plain.imu, plain.gravity)
    error = _KeepVertical(filter.error)
    return InertialFilter(dynamics, error, filter.frame, linearization=_linearize)
