"""Vibration in a fit. Only a log in which it changes can tell it from the IMU's own noise."""

from collections.abc import Sequence

import numpy as np

from gekf_jax.navigation import Settings
from gekf_jax.navigation.prepared import PreparedLog

_SENSORS = ("gyro", "accel")
# Samples vibrate if their noise is this many times as large in some spans of this length (s).
_CHANGE = 2.0
_SPAN = 5


def with_vibration(
    settings: Settings, names: Sequence[str], logs: Sequence[PreparedLog]
) -> tuple[Settings, list[str]]:
    """The settings to search from, and the vibration factors that are worth fitting.

    Steady noise in the samples would stand in for any `imu` noise below it, and so hide that from
    the fit. Where `names` hold such a noise, the search therefore leaves the vibration out.
    """
    spans = np.vstack([_spans(log) for log in logs])
    quiet, loud = np.quantile(spans, [0.05, 0.95], axis=0)
    factors = []
    for sensor, vibrates in zip(_SENSORS, loud > _CHANGE * quiet, strict=True):
        key = f"{sensor}_factor"
        noise = f"imu.{sensor}_noise"
        if vibrates:
            if getattr(settings.vibration, key):
                factors.append(f"vibration.{key}")
        elif {noise, f"{noise}.each"} & {*names} and f"vibration.{key}" not in names:
            settings = settings.replace(vibration={key: 0.0})
    return settings, factors


def _spans(log: PreparedLog) -> np.ndarray:
    """The gyro's and the accelerometer's noise density in each of a log's spans."""
    seconds = np.arange(1.0, 1 + _SPAN * max(log.imu.time[-1] // _SPAN, 1))
    parts = np.split(seconds, range(60, len(seconds), 60))  # each holds little in memory
    power = np.vstack([log.imu.vibration(part) for part in parts]) ** 2
    return np.sqrt(power.reshape(-1, _SPAN, 2, 3).mean(axis=(1, 3)))
