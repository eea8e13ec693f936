"""What a recording must be like to be navigated."""

from typing import Any

import numpy as np

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.filtering.models import Measurement
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.steps import AID_LABELS
from gekf_jax.records import Recording

MAX_SECONDS = 7 * 86400.0


def require_navigable(recording: Recording, settings: Settings) -> None:
    checks.require_float64()
    checks.require_type("recording", recording, Recording, "a Recording(imu, gnss)")
    checks.require_type("settings", settings, Settings, "a Settings, such as config.settings()")
    imu, gnss = recording.imu, recording.gnss
    for name, own in recording.sensors.items():
        checks.require_type(f"The sensor of {name}", own.sensor, Measurement, "a Measurement")
        if name in (*AID_LABELS, "estimate", "gnss", "imu"):
            raise InputError(f"The name {name!r} is taken: choose another for your sensor.")
    if len(imu.time) < 2 or len(gnss.time) < 1:
        raise InputError("Navigation needs at least two IMU samples and one fix.")
    logs: dict[str, Any] = {"imu": imu, "gnss": gnss, **recording.scalars, **recording.sensors}
    for name, log in logs.items():
        if not (np.isfinite(log.time).all() and (np.diff(log.time) > 0).all()):
            is_own = name in recording.sensors
            cure = "put readings of one moment in one row" if is_own else "drop repeats"
            raise InputError(f"{name}.time must be finite and increasing: sort it, and {cure}.")
    if len(bad := np.flatnonzero(~np.isfinite(imu.gyro + imu.accel).all(axis=1))):
        raise InputError(f"IMU sample {bad[0]} is not finite: drop such rows, and leave a hole.")
    if (seconds := imu.time[-1] - imu.time[0]) > MAX_SECONDS:
        raise InputError(
            f"The IMU's log spans {seconds:,.0f} s, and the most is {MAX_SECONDS:,.0f} (a week): "
            "check the unit of its time stamps, or cut it into parts."
        )
    for name in ("position_sigma", "velocity_sigma"):
        if getattr(gnss, name) is not None:
            checks.require_positive_or_missing(f"gnss.{name}", getattr(gnss, name))
