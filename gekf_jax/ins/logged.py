"""IMU samples from a log, whose noise can change from one step to the next."""

import dataclasses

from jaxtyping import Array, ArrayLike, Float

from gekf_jax.ins.dynamics import EcefDynamics, ImuSample, NedDynamics, StrapdownDynamics
from gekf_jax.ins.presets import InertialFilter


class LoggedSample(ImuSample):
    """An IMU sample, and what is known of its circumstances.

    Attributes:
        added_noise: process noise on top of the IMU's own, as across a gap: a density for each
            gyro (rad/s/√Hz) and then each accelerometer (m/s²/√Hz).
        still: 1 at rest, else 0.
    """

    added_noise: Float[Array, "6"] | None
    still: Float[Array, ""]


class _AddedNoise(StrapdownDynamics):
    def input_noise(self, inputs: LoggedSample) -> dict[str, ArrayLike]:  # type: ignore[override]
        noise, added = super().input_noise(inputs), inputs.added_noise
        assert added is not None
        return {"gyro": noise["gyro"] + added[:3], "accel": noise["accel"] + added[3:]}


class _Ecef(_AddedNoise, EcefDynamics):
    pass


class _Ned(_AddedNoise, NedDynamics):
    pass


def with_added_noise(filter: InertialFilter) -> InertialFilter:
    """A filter from `ins_filter`, made to heed a `LoggedSample`'s added noise."""
    plain = filter.dynamics
    assert isinstance(plain, StrapdownDynamics)
    dynamics = {"ecef": _Ecef, "ned": _Ned}[filter.frame](plain.imu, plain.gravity)
    return dataclasses.replace(filter, dynamics=dynamics)
