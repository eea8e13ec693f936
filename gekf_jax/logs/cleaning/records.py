"""The stage that every format passes through: from rows in SI to clean records."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from gekf_jax.checks import InputError, require_float64
from gekf_jax.geometry.axes import axes_matrix
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.logs.cleaning import fixes, inertial, poses
from gekf_jax.logs.cleaning.stamps import clean_stamps, usual_step
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.settings.reading import (
    GnssFormat,
    ImuFormat,
    TableFormat,
    TrajectoryFormat,
)
from gekf_jax.logs.tabular.columns import (
    ACCEL,
    ATTITUDE,
    GYRO,
    MAGNETIC,
    POSITION,
    SIGMA,
    VELOCITY,
    VELOCITY_SIGMA,
)
from gekf_jax.records import GnssLog, ImuLog, Readings, Trajectory
from gekf_jax.screening.polling import mend_polling

_SLOWEST_IMU = 1.5  # seconds between samples
_FASTEST_IMU = 2e-5  # seconds between samples
_CLIPPING = ("gyro_clipping", "accel_clipping")
_ROLES = {"imu": (*GYRO, *ACCEL), "gyro": GYRO, "accel": ACCEL}


def imu_from(parts: Mapping[str, Rows], format: ImuFormat) -> tuple[ImuLog, list[str]]:
    """From the rows of "imu", or from those of "gyro" and of "accel"."""
    if "imu" in parts:
        rows = parts["imu"]
        lacks = [np.isnan(rows.stack(roles)).any(axis=1) for roles in (GYRO, ACCEL)]
        if np.mean(lacks[0] != lacks[1]) > 0.3:  # each sensor has rows of its own
            parts = {"gyro": rows.part(GYRO), "accel": rows.part(ACCEL)}
            parts["gyro"].warnings = rows.warnings
    for name, rows in parts.items():
        _to_rates(rows, format, _ROLES[name])
    rows = parts["imu"] if "imu" in parts else inertial.join(parts["gyro"], parts["accel"])
    to_body = axes_matrix(format.axes or rows.axes or "FRD").T
    gyro = rows.stack(GYRO)
    accel = rows.stack(ACCEL)
    if format.axes or rows.axes:
        gyro = gyro @ to_body
        accel = accel @ to_body
    inertial.check_accelerometer(rows, accel)
    inertial.check_gyro(rows, gyro, accel, unit_given=format.gyro_unit is not None)
    excess = None
    if "imu" in parts and rows.increments:  # sensors with clocks of their own are interpolated
        excess = np.nan_to_num(rows.stack([f"{role} excess" for role in _ROLES["imu"]]))
        excess = (excess.reshape(-1, 3) @ to_body).reshape(-1, 6)
    elif format.even_stamps is not False:
        excess, repeats, losses = mend_polling(gyro, accel)
        if repeats:
            rows.warn(
                f"{repeats:,} samples repeat the one before, and about {losses:,} seem lost, as "
                "when a logger polls the IMU on a clock of its own. Their vibration is corrected "
                "for; imu.even_stamps = false turns this off."
            )
    log = ImuLog(rows.columns["time"], gyro, accel, clipped=_flags(rows, to_body), excess=excess)
    return log, rows.warnings


def _flags(rows: Rows, to_body: np.ndarray) -> np.ndarray | None:
    """From columns with a bit for each of x, y and z that clipped."""
    if not rows.columns.keys() & set(_CLIPPING):
        return None
    masks = np.clip(np.nan_to_num(rows.stack(_CLIPPING)), 0, 255).astype(np.uint8)
    flags = (masks[..., None] >> np.arange(3) & 1) @ np.abs(to_body)
    return flags.reshape(-1, 6) if flags.any() else None


def _to_rates(rows: Rows, format: ImuFormat, roles: Sequence[str]) -> None:
    _drop_missing(rows, roles, "with a missing value")
    inertial.drop_impossible(rows)
    clean_stamps(rows, format)
    time = rows.columns["time"]
    if len(time) < 2:
        raise InputError(
            f"{rows.path}: only one usable sample. Check the file and its time column."
        )
    step = usual_step(time)
    if not _FASTEST_IMU < step < _SLOWEST_IMU:
        raise InputError(
            f"{rows.path}: samples are {step:.4g} s apart, which no IMU's are. "
            'Set time_unit to the stamps\' true unit: "s", "ms", "us" or "ns".'
        )
    if step > 0.5:
        rows.warn(f'samples are {step:.3g} s apart. If the stamps are ms, set time_unit = "ms".')
    changes = sorted(rows.increments & {*roles})
    if changes:
        gravity = rows.stack(ACCEL) if "accel_x" in roles else np.ones((len(time), 1))
        spans = inertial.increment_spans(time, gravity)
        rates, excess = inertial.increments_to_rates(time, spans, rows.stack(changes))
        rows.columns |= zip(changes, rates.T, strict=True)
        rows.columns |= zip((f"{role} excess" for role in changes), excess.T, strict=True)


def _drop_missing(rows: Rows, roles: Sequence[str], reason: str) -> None:
    missing = np.isnan(rows.stack(roles))
    if rows.shared and not missing.all():  # the other sensors' rows are no fault
        rows.select(~missing.all(axis=1))
        missing = np.isnan(rows.stack(roles))
    rows.drop(missing.any(axis=1), reason)


def gnss_from(rows: Rows, format: GnssFormat) -> GnssLog:
    _clean_positions(rows, format, ("lat", "lon"))
    for roles in (SIGMA, VELOCITY_SIGMA):
        unstated = np.fmin.reduce(rows.stack(roles), axis=1) <= 0
        rows.warn_rows(unstated, "took a sigma of zero or less as not stated, in {}.")
        for role in rows.columns.keys() & roles:
            rows.columns[role] = np.where(rows.columns[role] > 0, rows.columns[role], np.nan)
    rows.warn_rows(np.isnan(rows.columns["height"]), "no height in {}.")
    if "vel_d" in rows.never_given:
        rows.never_given += ("sigma_vel_d",)
    return GnssLog(
        rows.columns["time"],
        rows.stack(POSITION),
        position_sigma=_optional(rows, SIGMA),
        velocity=_optional(rows, VELOCITY),
        velocity_sigma=_optional(rows, VELOCITY_SIGMA),
    )


def trajectory_from(rows: Rows, format: TrajectoryFormat) -> Trajectory:
    _clean_positions(rows, format, POSITION)
    attitude: Any = attitude_of(rows)
    if attitude is None:
        rotations = poses.rotations_of(rows, format)
        attitude = None if rotations is None else poses.as_attitude(rotations)
    return Trajectory(
        rows.columns["time"], rows.stack(POSITION), _optional(rows, VELOCITY), attitude
    )


def attitude_of(rows: Rows) -> jax.Array | None:
    """Quaternions from NED to the body, if any row has roll, pitch and yaw."""
    angles = _optional(rows, ATTITUDE)
    if angles is None:
        return None
    if not np.isfinite(angles).all(axis=1).any():
        rows.warn("the attitude is left out, as no row has all of roll, pitch and yaw.")
        return None
    largest = np.nanmax(np.abs(angles[:, :2]))
    if largest > 2.01 * np.pi:
        raise InputError(
            f"{rows.path}: roll or pitch reaches {largest:.4g} rad. "
            'The angles look like degrees: set attitude_unit = "deg".'
        )
    require_float64()
    return jax.jit(from_euler)(angles)


def readings_from(
    rows: Rows, format: TableFormat, columns: Sequence[str], axes: str | None = None
) -> Readings:
    """`axes` replaces the format's own for a magnetometer that shares the IMU's."""
    rows.drop(np.isnan(rows.stack(columns)).all(axis=1), "with a missing value")
    clean_stamps(rows, format)
    values = rows.stack(columns)
    axes = axes or rows.axes
    if tuple(columns) == MAGNETIC and axes:
        order = axes_matrix(axes)
        values = values[:, np.abs(order).argmax(axis=1)] * order.sum(axis=1)
    if "heading" in columns and np.median(np.abs(rows.columns["heading"])) > 4 * np.pi:
        rows.warn('the headings are many turns large. If they are degrees, set unit = "deg".')
    return Readings(rows.columns["time"], values)


def clean_ranges(rows: Rows, columns: Sequence[str]) -> None:
    """Loggers write zero or -1 for an anchor that did not answer."""
    unlisted = sorted(
        role for role in rows.columns if role.startswith("range_") and role not in columns
    )
    if unlisted:
        raise InputError(
            f"{rows.path}: it has {unlisted[0]}, but only {len(columns)} anchors are listed. List "
            "one for each column, in their order."
        )
    for role in columns:
        rows.columns[role] = np.where(rows.columns[role] > 0, rows.columns[role], np.nan)


def _clean_positions(
    rows: Rows, format: GnssFormat | TrajectoryFormat, essential: Sequence[str]
) -> None:
    if rows.shared:
        _drop_missing(rows, essential, "with no position")
    fixes.drop_without_fix(rows)
    _drop_missing(rows, essential, "with no position")
    fixes.check_positions(rows, unit_given=format.lat_lon_unit is not None)
    clean_stamps(rows, format)
    fixes.check_heights(rows)
    columns = rows.columns
    if format.height_offset is not None:
        columns["height"] = columns["height"] + format.height_offset
    elif rows.height_doubt:
        rows.warn(
            f"{rows.height_doubt} heights above sea level, which are taken as ellipsoidal. "
            "In the configuration's [gnss] or [reference], set height_offset to the geoid "
            "separation, or to 0 if they are ellipsoidal."
        )
    if "vel_u" in columns:
        columns.setdefault("vel_d", -columns.pop("vel_u"))
    fixes.use_hints(rows)


def _optional(rows: Rows, roles: Sequence[str]) -> np.ndarray | None:
    values = rows.stack(roles)
    if np.isnan(values).all():
        return None
    empty = [role for role, column in zip(roles, values.T, strict=True) if np.isnan(column).all()]
    absent = [role for role in empty if role not in rows.never_given]
    if absent:
        rows.warn(f"no values for {', '.join(absent)}, which count as missing.")
    return values
