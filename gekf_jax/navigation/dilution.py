"""Room in the bounds for satellites that are few, or close together.

The filter takes the lasting errors of all ranges for one shift of the antenna, of the size that an
open sky gives. Poorer geometry magnifies that shift, and no residual shows it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from gekf_jax.geometry.host import level_axes, to_ecef
from gekf_jax.navigation.evidence.explanation import Allowance
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.sensors import Satellites

# The dilution of precision north, east and down that one constellation gives under an open sky.
_OPEN_SKY = np.array([0.9, 0.9, 2.0])
# Where it is worse than this, the IMU places the vehicle rather than the ranges.
_WORST = 10.0
# The estimate takes about this long (s) to follow the geometry.
_SETTLING = 60


def poor_geometry(log: PreparedLog) -> Iterator[Allowance]:
    """What the dilution of precision adds to the variance of the position."""
    for name, sensor in log.aids.items():
        if not isinstance(sensor, Satellites):
            continue
        rows = log.readings[name]
        is_tracked = np.isfinite(rows.value[:, : sensor.channels])
        epochs = np.flatnonzero(is_tracked.sum(axis=1) >= 4)
        epochs = epochs[np.unique(np.floor(rows.time[epochs]), return_index=True)[1]]
        if not len(epochs):
            continue
        time = rows.time[epochs]
        place = log.fixes.near(time, None)
        sight = rows.context["position"][epochs] - to_ecef(place)[:, None]
        sight = np.einsum("nij,nsj->nsi", level_axes(place), sight)
        sight /= np.linalg.norm(sight, axis=2, keepdims=True)
        design = np.dstack([sight, np.ones(sight.shape[:2])]) * is_tracked[epochs, :, None]
        covariance = np.linalg.inv(design.mT @ design + 1e-9 * np.eye(4))
        dilution = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)[:, :3])
        factor = median_filter(dilution / _OPEN_SKY, (_SETTLING, 1), mode="reflect")
        variance = np.zeros((len(time), 9))
        variance[:, :3] = sensor.common_sigma**2 * (np.clip(factor, 1.0, _WORST) ** 2 - 1)
        yield Allowance(time, variance)
