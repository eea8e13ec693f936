"""The configuration that `gekf allan` reads and writes. Only its [imu] table is interpreted."""

from collections.abc import Mapping

import pydantic
from numpy.typing import NDArray

from gekf_jax.logs import units
from gekf_jax.logs.formats import ImuFormat


class _Imu(ImuFormat):
    preset: str | None = None
    gyro_noise: units.GyroNoise | None = None
    accel_noise: units.AccelNoise | None = None
    gyro_bias_walk: units.GyroBiasWalk | None = None
    accel_bias_walk: units.AccelBiasWalk | None = None
    gyro_bias_sigma: units.GyroBiasSigma | None = None
    accel_bias_sigma: units.AccelBiasSigma | None = None
    gyro_scale_sigma: units.ScaleSigma | None = None
    accel_scale_sigma: units.ScaleSigma | None = None


class AllanConfig(pydantic.BaseModel, extra="allow", frozen=True):
    """How to read the IMU log, and the file's other tables as they are."""

    imu: _Imu = _Imu()

    def with_noise(self, densities: Mapping[str, NDArray]) -> "AllanConfig":
        """A copy with these [imu] keys replaced."""
        changes = {name: tuple(values.tolist()) for name, values in densities.items()}
        return self.model_copy(update={"imu": self.imu.model_copy(update=changes)})
