"""What `navigate` returns."""

import dataclasses
import math

import numpy as np

from gekf_jax.records import Trajectory


@dataclasses.dataclass(frozen=True)
class AidHistory:
    """The forward filter's view of each reading of one aid.

    Attributes:
        time: the reading's stamp, s.
        residual: the reading minus its prediction, shape (readings, m); zero where missing.
        sigma: the residual's predicted 1σ.
        nis: the normalised innovation squared.
        dof: how many components were present.
        weight: what the gate gave it: 1 in full, 0 if it was rejected.
        recovered: whether the gate timed out there, and followed the sensor again.
    """

    time: np.ndarray
    residual: np.ndarray
    sigma: np.ndarray
    nis: np.ndarray
    dof: np.ndarray
    weight: np.ndarray
    recovered: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return (self.weight > 0) & (self.dof > 0)

    @property
    def rejected(self) -> np.ndarray:
        return self.weight == 0

    @property
    def nis_per_dof(self) -> float:
        """Over the readings that were used. It is near 1 when the noise settings are right."""
        dof = self.dof[self.used].sum()
        return float(self.nis[self.used].sum() / dof) if dof else math.nan


@dataclasses.dataclass(frozen=True)
class OutageError:
    """How far the antenna's estimate was from the fixes that an outage withheld.

    Attributes:
        start: seconds from the first fix.
        seconds: its length.
        time: the stamp of the last withheld fix, s.
        horizontal: the error there, m.
        vertical: the estimate's height above that fix, m.
        horizontal_sigma: the root of the north and east variances there, m.
        largest: the largest horizontal error at any withheld fix, m.
    """

    start: float
    seconds: float
    time: float
    horizontal: float
    vertical: float
    horizontal_sigma: float
    largest: float


@dataclasses.dataclass(frozen=True)
class Solution:
    """A row for each IMU sample, in SI units and the IMU's time base. NaN where there is no fix.

    Attributes:
        trajectory: of the IMU.
        estimates: the other states by name: "gyro_bias", "accel_bias", "gyro_scale" and
            "accel_scale"; for a car "mounting" (pitch and yaw) and "axle"; with those aids,
            "odometer_scale" and "barometer_offset".
        sigma: 1σ of each of those, of "position" and "velocity" (north, east, down), and of
            "attitude" (roll, pitch, yaw).
        aids: by name, as in `Steps.readings`.
        heading_found: when the data had given the heading, s; None if they never did.
        outages: for each outage that withheld a fix.
        warnings: what the run found wrong with the data or the settings.
    """

    trajectory: Trajectory
    estimates: dict[str, np.ndarray]
    sigma: dict[str, np.ndarray]
    aids: dict[str, AidHistory]
    heading_found: float | None
    outages: tuple[OutageError, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def outage_score(self) -> float:
        """The RMS of the horizontal errors at the ends of the outages, m."""
        errors = [outage.horizontal for outage in self.outages]
        return math.sqrt(np.mean(np.square(errors))) if errors else math.nan
