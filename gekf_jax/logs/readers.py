"""Logs as people have them, read into records: SI, forward-right-down, sorted by time.

Each reader returns its record and a list of warnings, and raises `InputError` where it would have
to guess. The rows of every format become records through the same functions.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.logs import sources
from gekf_jax.logs.cleaning import poses, records
from gekf_jax.logs.cleaning.stamps import SHORTEST_ROLLOVER
from gekf_jax.logs.formats import robotics
from gekf_jax.logs.formats.messages import Streams
from gekf_jax.logs.formats.ros import settle_stamps
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.settings.reading import (
    GnssFormat,
    ImuFormat,
    LocalFormat,
    ScalarFormat,
    SensorFormat,
    TableFormat,
    TrajectoryFormat,
)
from gekf_jax.logs.tabular.columns import ACCEL, GYRO, LOCAL, POSITION, MissingColumns, recognise
from gekf_jax.records import GnssLog, ImuLog, Readings, ScalarLog, Trajectory
from gekf_jax.sensors import Ranges, Site


def read_imu(path: str | Path, format: ImuFormat | None = None) -> tuple[ImuLog, list[str]]:
    """Read rates or increments from a table, a native log or a folder.

    Args:
        path: the file or folder. Its format is recognised from the contents.
        format: what the file does not say itself.

    Returns:
        Rates (rad/s, m/s²) at increasing stamps, in forward-right-down axes; and warnings.

    Raises:
        InputError: naming the line and the setting, where the file is unreadable or ambiguous.
    """
    path = robotics.imu_file(Path(path)) or Path(path)
    format = format or ImuFormat()
    log = sources.open_log(path, {"imu": format})
    parts = imu_rows(path, format, log)
    settle_stamps(parts)
    imu, warnings = records.imu_from(parts, format)
    return imu, (log.warnings if log else []) + warnings


def read_gnss(path: str | Path, format: GnssFormat | None = None) -> tuple[GnssLog, list[str]]:
    """Read fixes from a table, an RTKLIB solution, NMEA, a native log or a folder.

    Args:
        path: the file or folder.
        format: its columns, units and time base, where the file does not state them.

    Returns:
        The fixes, and warnings. Every fix has a latitude and a longitude, and the file must have
        heights. Any other value that a fix lacks is NaN.

    Raises:
        InputError: naming the line and the cure, if the file cannot be read without guessing.
    """
    format = format or GnssFormat()
    rows = stream_rows(Path(path), "gnss", format, POSITION)
    settle_stamps({"gnss": rows})
    return records.gnss_from(rows, format), rows.warnings


def read_trajectory(
    path: str | Path, format: TrajectoryFormat | None = None, *, site: Site | None = None
) -> tuple[Trajectory, list[str]]:
    """Read a reference, a truth or a solution.

    Args:
        path: a file in any format that `read_gnss` takes, or of local poses, as EuRoC and TUM have.
        format: its columns, units and time base, where the file does not state them.
        site: that of local coordinates, such as `settings.site`.

    Returns:
        The trajectory, with velocity and attitude if the file has them, and warnings.

    Raises:
        InputError: naming the line and the cure, if the file cannot be read without guessing.
    """
    format = format or TrajectoryFormat()
    rows = _trajectory_rows(Path(path), format)
    return _trajectory_from(rows, format, site), rows.warnings


def _trajectory_rows(path: Path, format: TrajectoryFormat) -> Rows:
    try:
        return stream_rows(path, "gnss", format, POSITION)
    except MissingColumns as not_geodetic:
        local = LocalFormat.model_construct(
            **{k: getattr(format, k) for k in LocalFormat.model_fields}
        )
        try:
            return stream_rows(path, "gnss", local, LOCAL)
        except MissingColumns:
            raise not_geodetic from None


def _trajectory_from(rows: Rows, format: TrajectoryFormat, site: Site | None) -> Trajectory:
    if "lat" in rows.columns:
        return records.trajectory_from(rows, format)
    return poses.local_trajectory(rows, format, site)


def read_route(
    path: Path, format: TrajectoryFormat, site: Site | None = None
) -> tuple[Trajectory, list[str]]:
    """A trajectory to follow. Sorting its rows would make another route, so that is refused."""
    rows = _trajectory_rows(path, format)
    steps = np.diff(rows.columns["time"])
    backwards = np.flatnonzero((steps < 0) & (steps > -SHORTEST_ROLLOVER))
    if len(backwards):
        raise InputError(
            f"{rows.place(int(backwards[0]) + 1)}: the trajectory's time runs backwards, by "
            f"{-steps[backwards[0]]:g} s. Put the rows in the order of their times."
        )
    return _trajectory_from(rows, format, site), rows.warnings


def read_scalar(
    path: str | Path,
    quantity: Literal["speed", "height", "heading"],
    format: ScalarFormat | None = None,
) -> tuple[ScalarLog, list[str]]:
    """Read one value at each time, from an odometer, a barometer or a heading sensor.

    Args:
        path: the file or folder.
        quantity: "speed" (m/s), "height" (m) or "heading" (rad).
        format: its columns, units and time base, where the file does not state them.

    Returns:
        The readings in SI, and warnings.

    Raises:
        InputError: naming the line and the cure, if the file cannot be read without guessing.
    """
    names = {"speed": "odometer", "height": "barometer", "heading": "heading"}
    if quantity not in names:
        raise InputError(f"Unknown quantity {quantity!r}: choose from speed, height, heading.")
    format = format or ScalarFormat()
    rows = stream_rows(Path(path), names[quantity], format, (quantity,))
    settle_stamps({quantity: rows})
    readings = records.readings_from(rows, format, (quantity,))
    return ScalarLog(readings.time, readings.value[:, 0]), rows.warnings


def read_sensor(
    path: str | Path, format: SensorFormat, columns: Sequence[str], name: str = "sensor"
) -> tuple[Readings, list[str]]:
    """Read the named columns of any sensor's log."""
    if not columns:
        raise InputError(f"{path}: give its sensor `columns`, the name of each value in a row.")
    rows = stream_rows(Path(path), name, format, columns)
    if format.sensor_type is not None and issubclass(format.sensor_type, Ranges):
        records.clean_ranges(rows, columns)
    return records.readings_from(rows, format, columns), rows.warnings


def stream_rows(path: Path, stream: str, format: TableFormat, roles: Sequence[str]) -> Rows:
    """The rows of a table, or of one stream of a log that has several."""
    log = sources.open_log(path, {stream: format})
    if log is None:
        return sources.read_table(path, format, roles)
    rows = sources.require_stream(log, stream, roles)
    rows.warnings = log.warnings + rows.warnings
    return rows


def imu_rows(path: Path, format: ImuFormat, log: Streams | None) -> dict[str, Rows]:
    """The rows of "imu", or those of "gyro" and of "accel"."""
    if log is not None:
        names = ("gyro", "accel") if {"gyro", "accel"} <= log.rows.keys() else ("imu",)
        return {name: sources.require_stream(log, name, sources.NEEDED[name]) for name in names}
    if format.accel_file is None:
        return {"imu": sources.read_table(path, format, (*GYRO, *ACCEL))}
    return {
        name: sources.read_table(file, _without(format, others), roles)
        for name, file, roles, others in (
            ("gyro", path, GYRO, ACCEL),
            ("accel", format.accel_file, ACCEL, GYRO),
        )
    }


def _without(format: ImuFormat, others: Sequence[str]) -> ImuFormat:
    """For a file that lacks those roles."""
    if isinstance(format.columns, tuple):
        kept = (name for name in format.columns if not recognise(name, others))
        return format.model_copy(update={"columns": tuple(kept)})
    named = {role: place for role, place in (format.columns or {}).items() if role not in others}
    return format.model_copy(update={"columns": named or None})
