"""Logs as people have them, read into records: SI, forward-right-down, sorted by time.

Each reader returns its record and a list of warnings, and raises `InputError` where it would have
to guess.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import jax
import numpy as np

from gekf_jax.checks import InputError, require_float64
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.logs.cleaning import inertial
from gekf_jax.logs.cleaning.stamps import clean_stamps, usual_step
from gekf_jax.logs.formats import nmea, rtklib, table
from gekf_jax.logs.rows import MAX_BYTES, Rows
from gekf_jax.logs.settings.reading import (
    GnssFormat,
    ImuFormat,
    ScalarFormat,
    SensorFormat,
    TableFormat,
    TrajectoryFormat,
    axes_matrix,
)
from gekf_jax.logs.tabular.columns import (
    ACCEL,
    ATTITUDE,
    GYRO,
    POSITION,
    SIGMA,
    TIME,
    VELOCITY,
    VELOCITY_SIGMA,
)
from gekf_jax.logs.text import read_bytes, to_utf8
from gekf_jax.records import GnssLog, ImuLog, Readings, ScalarLog, Trajectory

_FIX = ("time_s", "lat_deg", "lon_deg", "height_m")
_KF_GINS_COLUMNS = {
    ImuFormat: ("time_s", *(f"{g}_rad" for g in GYRO), *(f"{a}_m_s" for a in ACCEL)),
    GnssFormat: (*_FIX, *(f"{sigma}_m" for sigma in SIGMA)),
    TrajectoryFormat: (
        "week",
        *_FIX,
        *(f"{velocity}_m_s" for velocity in VELOCITY),
        *(f"{angle}_deg" for angle in ATTITUDE),
    ),
}
_PACKED = {
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
}
_TABLE_KEYS = ("columns", "decimal", "time_unit", "lat_lon_unit", "length_unit", "velocity_unit")
_SLOWEST_IMU, _FASTEST_IMU = 1.5, 2e-5  # seconds between samples


def read_imu(path: str | Path, format: ImuFormat | None = None) -> tuple[ImuLog, list[str]]:
    """Read rates or increments, from delimited text or Parquet, as rates at their time stamps."""
    format = format or ImuFormat()
    rows = _read(Path(path), format, format.roles_read, ("time", *GYRO, *ACCEL))
    rows.drop(np.isnan(rows.stack((*GYRO, *ACCEL))).any(axis=1), "with a missing value")
    inertial.drop_impossible(rows)
    clean_stamps(rows, format)
    time = rows.columns["time"]
    if len(time) < 2:
        raise InputError(f"{path}: only one usable sample. Check the file and its time column.")
    if not _FASTEST_IMU < (step := usual_step(time)) < _SLOWEST_IMU:
        raise InputError(
            f"{path}: samples are {step:.4g} s apart, which no IMU's are. "
            'Set time_unit to the stamps\' true unit: "s", "ms", "us" or "ns".'
        )
    if step > 0.5:
        rows.warn(f'samples are {step:.3g} s apart. If the stamps are ms, set time_unit = "ms".')
    if rows.increments:
        spans = inertial.increment_spans(time, rows.stack(ACCEL))
        roles = sorted(rows.increments)
        rates = inertial.increments_to_rates(time, spans, rows.stack(roles))
        rows.columns |= zip(roles, rates.T, strict=True)
    gyro, accel = rows.stack(GYRO), rows.stack(ACCEL)
    if format.axes is not None:
        to_body = axes_matrix(format.axes).T
        gyro, accel = gyro @ to_body, accel @ to_body
    inertial.check_accelerometer(rows, accel)
    inertial.check_gyro(rows, gyro, accel, unit_given=format.gyro_unit is not None)
    return ImuLog(time, gyro, accel), rows.warnings


def read_gnss(path: str | Path, format: GnssFormat | None = None) -> tuple[GnssLog, list[str]]:
    """Read fixes from delimited text, Parquet, an RTKLIB solution or NMEA.

    Every fix has a latitude and a longitude, and the file must have heights. Any other value that
    a fix lacks is NaN.
    """
    rows = _read_positions(Path(path), format or GnssFormat(), ("lat", "lon"))
    for roles in (SIGMA, VELOCITY_SIGMA):
        unstated = np.fmin.reduce(rows.stack(roles), axis=1) <= 0
        rows.warn_rows(unstated, "took a sigma of zero or less as not stated, in {}.")
        for role in rows.columns.keys() & roles:
            rows.columns[role] = np.where(rows.columns[role] > 0, rows.columns[role], np.nan)
    rows.warn_rows(np.isnan(rows.columns["height"]), "no height in {}.")
    gnss = GnssLog(
        rows.columns["time"],
        rows.stack(POSITION),
        position_sigma=_optional(rows, SIGMA),
        velocity=_optional(rows, VELOCITY),
        velocity_sigma=_optional(rows, VELOCITY_SIGMA),
    )
    return gnss, rows.warnings


def read_trajectory(
    path: str | Path, format: TrajectoryFormat | None = None
) -> tuple[Trajectory, list[str]]:
    """Read a reference, a truth or a solution, in any format that `read_gnss` takes."""
    rows = _read_positions(Path(path), format or TrajectoryFormat(), POSITION)
    angles, attitude = _optional(rows, ATTITUDE), None
    if angles is not None and np.isfinite(angles).all(axis=1).any():
        if (largest := np.nanmax(np.abs(angles[:, :2]))) > 2.01 * np.pi:
            raise InputError(
                f"{path}: roll or pitch reaches {largest:.4g} rad. "
                'The angles look like degrees: set attitude_unit = "deg".'
            )
        require_float64()
        attitude = jax.jit(from_euler)(angles)
    elif angles is not None:
        rows.warn("the attitude is left out, as no row has all of roll, pitch and yaw.")
    time, velocity = rows.columns["time"], _optional(rows, VELOCITY)
    return Trajectory(time, rows.stack(POSITION), velocity, attitude), rows.warnings


def read_scalar(
    path: str | Path,
    quantity: Literal["speed", "height", "heading"],
    format: ScalarFormat | None = None,
) -> tuple[ScalarLog, list[str]]:
    """Read an odometer's speeds (m/s), a barometer's heights (m) or headings (rad)."""
    if quantity not in ("speed", "height", "heading"):
        raise InputError(f"Unknown quantity {quantity!r}: choose from speed, height, heading.")
    readings, warnings = read_sensor(path, format or ScalarFormat(), (quantity,))
    return ScalarLog(readings.time, readings.value[:, 0]), warnings


def read_sensor(
    path: str | Path, format: SensorFormat, columns: Sequence[str]
) -> tuple[Readings, list[str]]:
    """Read the named columns of any sensor's log."""
    if not columns:
        raise InputError(f"{path}: give its sensor `columns`, the name of each value in a row.")
    rows = _read(Path(path), format, (*TIME, *columns), ("time", *columns))
    rows.drop(np.isnan(rows.stack(columns)).all(axis=1), "with a missing value")
    clean_stamps(rows, format)
    values = rows.stack(columns)
    if "heading" in columns and np.median(np.abs(rows.columns["heading"])) > 4 * np.pi:
        rows.warn('the headings are many turns large. If they are degrees, set unit = "deg".')
    return Readings(rows.columns["time"], values), rows.warnings


def _read(path: Path, format: TableFormat, roles: Sequence[str], required: Sequence[str]) -> Rows:
    rows = _parse(path, format, roles, required)
    if empty := [role for role in required if np.isnan(rows.columns[role]).all()]:
        raise InputError(f"{path}: no row has a value for {', '.join(empty)}. Export it again.")
    return rows


def _parse(path: Path, format: TableFormat, roles: Sequence[str], required: Sequence[str]) -> Rows:
    data = read_bytes(path, MAX_BYTES)
    for mark, advice in _PACKED.items():
        if data.startswith(mark):
            raise InputError(f"{path}: the file is {advice}.")
    if format.format == "kf-gins" and format.columns is None:
        columns = next(c for kind, c in _KF_GINS_COLUMNS.items() if isinstance(format, kind))
        format = format.model_copy(update={"columns": columns})
    if data.startswith(b"PAR1"):
        return table.read_parquet(path, data, format, roles, required)
    data = to_utf8(data)
    if not data or data.isspace():
        raise InputError(f"{path}: the file is empty. Export or copy it again.")
    kind = format.format
    if kind is None and format.columns is None:
        is_rtklib, is_nmea = rtklib.looks_like_rtklib(data), nmea.looks_like_nmea(data)
        kind = "rtklib" if is_rtklib else "nmea" if is_nmea else "table"
    if kind not in ("rtklib", "nmea"):
        return table.read_text_table(path, data, format, roles, required)
    if "lat" not in roles:
        raise InputError(
            f"{path}: this is a file of GNSS fixes ({kind}), with no {required[1]}. "
            "Check the order of the files."
        )
    rows = rtklib.read_rtklib(path, data) if kind == "rtklib" else nmea.read_nmea(path, data)
    if ignored := [key for key in _TABLE_KEYS if getattr(format, key) is not None]:
        rows.warn(f"ignored {', '.join(ignored)}: {kind} files fix their own columns and units.")
    return rows


def _read_positions(
    path: Path, format: GnssFormat | TrajectoryFormat, essential: Sequence[str]
) -> Rows:
    rows = _read(path, format, format.roles_read, ("time", *POSITION))
    rows.drop(np.isnan(rows.stack(essential)).any(axis=1), "with no position")
    _check_positions(rows, unit_given=format.lat_lon_unit is not None)
    clean_stamps(rows, format)
    columns = rows.columns
    if format.height_offset is not None:
        columns["height"] = columns["height"] + format.height_offset
    elif rows.height_doubt:
        rows.warn(
            f"{rows.height_doubt} heights above sea level, which are taken as ellipsoidal. "
            "Set height_offset to the geoid separation, or to 0 if they are ellipsoidal."
        )
    if "vel_u" in columns:
        columns.setdefault("vel_d", -columns.pop("vel_u"))
    return rows


def _check_positions(rows: Rows, *, unit_given: bool) -> None:
    degrees = np.degrees(rows.stack(("lat", "lon")))
    latitude, longitude = np.abs(degrees).T
    impossible = (latitude > 90 + 1e-9) | (longitude > 360)
    if impossible.mean() > 0.5:
        row = int(impossible.argmax())
        raise InputError(
            f"{rows.place(row)}: latitude {degrees[row, 0]:.8g}°, longitude {degrees[row, 1]:.8g}° "
            'is not on Earth. Check the columns, and lat_lon_unit ("deg", "rad" or "1e-7 deg").'
        )
    # Receivers write zeros while they have no fix. A track that passes near 0°, 0° keeps its own.
    zeros = (latitude == 0) & (longitude == 0)
    if not zeros.all() and np.median((latitude + longitude)[~zeros]) > 1:
        impossible |= zeros
    rows.drop(impossible, "with a position of 0°, 0° or off the Earth")
    if not unit_given and 0.1 < np.median(latitude) < np.pi / 2 and np.median(longitude) < np.pi:
        rows.warn('the positions are at sea near 0°, 0°. For radians, set lat_lon_unit = "rad".')


def _optional(rows: Rows, roles: Sequence[str]) -> np.ndarray | None:
    values = rows.stack(roles)
    if np.isnan(values).all():
        return None
    empty = [role for role, column in zip(roles, values.T, strict=True) if np.isnan(column).all()]
    if absent := [role for role in empty if role not in rows.never_given]:
        rows.warn(f"no values for {', '.join(absent)}, which count as missing.")
    return values
