"""The barometer, odometer, magnetometer and estimate that come in a log unasked."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.geometry.axes import axes_matrix
from gekf_jax.logs.cleaning import records
from gekf_jax.logs.cleaning.stamps import usual_step
from gekf_jax.logs.rows import DAY, Rows
from gekf_jax.logs.settings.config import Config
from gekf_jax.logs.settings.reading import ImuFormat, SensorFormat
from gekf_jax.logs.tabular.columns import POSITION
from gekf_jax.records import GnssLog, Readings, Trajectory
from gekf_jax.sensors.magnetometer import FIRST_YEAR, LAST_YEAR, Magnetometer
from gekf_jax.units import column_unit

# Faster readings (Hz) share their errors, which the filter would take for independent.
_FASTEST = {"barometer": 2.0, "magnetometer": 2.0, "odometer": 10.0, "heading": 2.0}
# The Earth's field is 22 to 67 µT, and hard iron adds to it.
_WEAKEST = 10e-6
_STRONGEST = 200e-6
# A pair of antennas lies along the IMU's axes to about this (rad), which its accuracy leaves out.
_ANTENNAS_ASKEW = np.radians(1.0)


def own_readings(name: str, rows: Rows, format: SensorFormat, imu: ImuFormat) -> Readings | None:
    """On the IMU's clock and in its axes. Readings that are unfit are left out, with a warning."""
    columns = format.sensor_type.columns
    if not len(rows.lines) or not rows.columns.keys() >= {*columns}:
        return None
    if not np.nan_to_num(rows.stack(columns)).any():
        return None  # a sensor that is not fitted
    if name == "magnetometer" and format.unit is not None:  # drivers do not all keep to tesla
        factor = column_unit(format.unit, "T").factor
        rows.columns |= {role: factor * rows.columns[role] for role in columns}
    timing = format.model_copy(
        update={
            "time_base": format.time_base or imu.time_base,
            "time_offset": (imu.time_offset or 0.0) + (format.time_offset or 0.0),
        }
    )
    try:
        readings = records.readings_from(rows, timing, columns, imu.axes)
    except InputError as error:
        rows.warnings.append(f"{error} The {name} is left out.")
        return None
    size = np.median(np.linalg.norm(np.nan_to_num(readings.value), axis=1))
    if name == "magnetometer" and not _WEAKEST < size < _STRONGEST:
        rows.warn(
            f"the magnetometer is left out, as it reads {1e6 * size:.3g} µT where the Earth gives "
            "22 to 67. If a driver gives another unit than tesla, set magnetometer.unit to it."
        )
        return None
    stride = max(1, int(np.nan_to_num(1.05 / (_FASTEST[name] * usual_step(readings.time)))))
    return Readings(readings.time[::stride], readings.value[::stride])


def logged_settings(streams: Mapping[str, Rows], config: Config) -> dict[str, dict[str, Any]]:
    """What a native log states of its receiver, and the configuration does not."""
    logged: dict[str, dict[str, Any]] = {}
    arm = streams["gnss"].lever_arm if "gnss" in streams else None
    if arm is not None and np.isfinite(arm).all() and arm.any() and config.gnss.lever_arm is None:
        logged["gnss"] = {"lever_arm": axes_matrix(config.imu.axes or "FRD") @ arm}
    if "heading" in streams and config.heading.sigma is None:
        stated = streams["heading"].stack(["sigma_heading"])
        if (stated > 0).any():
            logged["heading"] = {"sigma": np.hypot(np.median(stated[stated > 0]), _ANTENNAS_ASKEW)}
    return logged


def with_field(readings: Readings, sensor: Magnetometer, gnss: GnssLog, fixes: Rows) -> Readings:
    """With the Earth's field on the receiver's date, which stamps from boot do not tell."""
    dates = fixes.stack(["date"])[:, 0]
    if fixes.to_utc is not None:
        dates = fixes.columns["time"] + fixes.to_utc
    if sensor.year is not None or sensor.field is not None or not (dates > 0).any():
        return readings
    year = np.clip(1970 + np.median(dates[dates > 0]) / (365.2425 * DAY), FIRST_YEAR, LAST_YEAR)
    nearest = np.minimum(np.searchsorted(gnss.time, readings.time), len(gnss.time) - 1)
    dated = dataclasses.replace(sensor, year=float(year))
    field = dated.context(readings.time, np.nan_to_num(gnss.geodetic[nearest]))
    return Readings(readings.time, readings.value, context=field)


def onboard_trajectory(
    rows: Rows, imu: ImuFormat, height_offset: float | None
) -> Trajectory | None:
    """The vehicle's own estimate, which is only a comparison and so raises no warning."""
    angles = np.abs(rows.stack(("roll", "pitch", "yaw"))).max(axis=1, initial=0.0)
    rows.select(np.flatnonzero(angles <= 2 * np.pi))
    rows.select(np.unique(rows.columns["time"], return_index=True)[1])
    if len(rows.lines) < 2:
        return None
    geodetic = rows.stack(POSITION) + np.array([0, 0, height_offset or 0.0])
    time = rows.columns["time"] + (imu.time_offset or 0.0)
    return Trajectory(time, geodetic, attitude=records.attitude_of(rows))
