"""An account of a log: its settings, and what in it is wrong."""

import dataclasses

from gekf_jax.navigation.spans import Span
from gekf_jax.navigator.settings import Settings


@dataclasses.dataclass(frozen=True)
class Account:
    """Times count from the first IMU sample.

    Attributes:
        settings: those that hold throughout.
        left_out: where each sensor is wrong.
        restarts: the times at which the state is searched for afresh, s.
        imu_factors: what the gyro's and the accelerometer's samples must be multiplied by.
    """

    settings: Settings
    left_out: tuple[Span, ...] = ()
    restarts: tuple[float, ...] = ()
    imu_factors: tuple[float, float] = (1.0, 1.0)

    def without(self, *spans: Span) -> "Account":
        return dataclasses.replace(self, left_out=self.left_out + spans)

    def changed(self, table: str, **keys: object) -> "Account":
        return dataclasses.replace(self, settings=self.settings.replace(**{table: keys}))
