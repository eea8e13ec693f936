"""From a path to rows. The format is recognised from the contents."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.logs.formats import (
    bags,
    dataflash,
    folder,
    kf_gins,
    nmea,
    ros,
    rtklib,
    sensor_logger,
    table,
    ubx,
    ulog,
)
from gekf_jax.logs.formats.messages import Streams, choose
from gekf_jax.logs.rows import MAX_BYTES, Rows
from gekf_jax.logs.settings.reading import ImuFormat, TableFormat
from gekf_jax.logs.tabular.columns import ACCEL, GYRO, MAGNETIC, POSITION, TIME, MissingColumns
from gekf_jax.logs.text import read_bytes, to_utf8

# The roles without which a stream is none.
NEEDED = {
    "imu": (*GYRO, *ACCEL),
    "gyro": GYRO,
    "accel": ACCEL,
    "gnss": POSITION,
    "magnetometer": MAGNETIC,
    "barometer": ("height",),
    "odometer": ("speed",),
    "heading": ("heading",),
}
_PACKED = {
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    folder.ZIP: "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
}
_TO_FIXES = "Compute fixes from it, as with RTKLIB, and give those"
_UNREAD = {
    re.compile(rb"\A.{55,65}(RINEX VERSION / TYPE|CRINEX VERS)"): ("a RINEX file", _TO_FIXES),
    re.compile(rb"(?m)^# ?(Raw,(utcTimeMillis|ElapsedRealtimeMillis)|Fix,Provider),"): (
        "a log of Android's GnssLogger",
        "Save its Fix, UncalAccel and UncalGyro rows as three tables in one folder",
    ),
    re.compile(rb'\A\s*\[\s*\{[^}]*"(sensor|seconds_elapsed)"\s*:'): (
        "Sensor Logger's JSON export",
        "Export the recording as zipped CSV",
    ),
}
_TABLE_KEYS = ("columns", "decimal", "time_unit", "lat_lon_unit", "length_unit", "velocity_unit")
_NATIVE = (".bin", ".BIN", ".ulg", ".bag", ".mcap", ".db3", ".ubx", ".zip")
_HEAD_BYTES = 65_536
_MOST_INSTANCES = 8


def open_log(path: Path, formats: Mapping[str, TableFormat]) -> Streams | None:
    """The streams named in `formats` that a native log or a folder holds; None for a table."""
    choices = {name: format.source for name, format in formats.items()}
    head = b""
    if path.is_file():  # a pipe cannot be looked at twice
        with contextlib.suppress(OSError), path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    _refuse_unread(path, head)
    # One of Sensor Logger's inertial files means nothing without those beside it.
    unnamed = "imu" in formats and formats["imu"].columns is None
    if unnamed and sensor_logger.is_inertial(path.stem, head):
        path = path.parent
    if head.startswith(ulog.MAGIC):
        log = ulog.read_ulog(path, choices)
    elif dataflash.MAGIC.search(head[:4096]):
        log = dataflash.read_dataflash(path, choices)
    elif bags.is_bag(path, head):
        log = ros.read_bag(path, choices)
    elif path.is_dir() or head.startswith(folder.ZIP):

        def parse(stream: str, source: str, data: bytes) -> Rows:
            name = "imu" if stream in ("gyro", "accel") else stream
            return _parse(source, data, formats[name], NEEDED[stream])

        log = Streams(path, "a folder of tables", choices)
        folder.read_folder(log, parse)
        return log
    elif not head.startswith(b"PAR1") and ubx.looks_like_ubx(head):
        log = ubx.read_ubx(path, choices)
    else:
        return None
    for name, format in formats.items():
        keys = (*_TABLE_KEYS, "gyro_unit", "accel_unit")
        ignored = [key for key in keys if getattr(format, key, None) is not None]
        # Drivers do not all keep to the units that ROS prescribes.
        if log.kind == ros.KIND and isinstance(format, ImuFormat):
            ros.take_units(log, format.gyro_unit, format.accel_unit)
            ignored = [key for key in ignored if key not in ("gyro_unit", "accel_unit")]
        ignored = [f"{name}.{key}" for key in ignored]
        if ignored:
            log.warn(f"ignored {', '.join(ignored)}: {log.kind} has its own columns and units.")
    return log


def _refuse_unread(path: Path, head: bytes) -> None:
    for mark, (kind, cure) in _UNREAD.items():
        if mark.search(head[:4096]):
            raise InputError(f"{path}: this is {kind}, which is not read. {cure}.")


def require_stream(log: Streams, name: str, roles: Sequence[str]) -> Rows:
    """The rows of one stream, or an error that says what the log has instead."""
    rows = log.rows.get(name)
    if rows is None or not len(rows.lines) or not rows.columns.keys() >= {*roles}:
        what = {"imu": "IMU samples", "gnss": "GNSS fixes"}.get(name, f"readings of a {name}")
        cure = "Give them as a second file" if name == "gnss" else "Check what was recorded"
        if log.path.is_dir():
            native = [file for file in log.path.iterdir() if file.suffix in _NATIVE]
            if native:
                cure = f"To read a log in it, give that file: {min(native)}"
        damage = ""
        if any("damaged" in warning for warning in log.warnings):
            damage = " It is cut short or damaged."
        raise MissingColumns(f"{log.path}: this is {log.kind} with no {what}.{damage} {cure}.")
    return _filled(rows, roles)


def read_table(path: Path, format: TableFormat, needed: Sequence[str]) -> Rows:
    """The rows of delimited text, Parquet, an RTKLIB solution or NMEA."""
    return _parse(path, read_bytes(path, MAX_BYTES), format, needed)


def _filled(rows: Rows, roles: Sequence[str]) -> Rows:
    empty = [role for role in ("time", *roles) if np.isnan(rows.columns[role]).all()]
    if empty:
        raise InputError(
            f"{rows.path}: no row has a value for {', '.join(empty)}. Export it again."
        )
    return rows


def _parse(path: Path | str, data: bytes, format: TableFormat, needed: Sequence[str]) -> Rows:
    for mark, advice in _PACKED.items():
        if data.startswith(mark):
            raise InputError(f"{path}: the file is {advice}.")
    is_sensor = "time" not in format.roles_read or hasattr(format, "unit")
    is_sensor &= not getattr(getattr(format, "sensor_type", None), "file_columns", None)
    roles = (*TIME, *needed) if is_sensor else format.roles_read
    if is_sensor and tuple(needed) == ("height",):
        roles = (*roles, "depth")
    elif is_sensor and getattr(format, "sensor_type", None):
        roles = format.roles_read  # which shows a column of an anchor that is not listed
    required = ("time", *needed)
    if data.startswith(b"PAR1"):
        if format.format == "kf-gins" and format.columns is None:
            format = format.model_copy(update={"columns": kf_gins.columns(b"", format)})
        rows = table.read_parquet(path, data, format, roles, required)
    else:
        rows = _parse_text(path, to_utf8(data), format, roles, required)
    _choose_instance(rows, format, next((s for s, r in NEEDED.items() if r == needed), "imu"))
    return _filled(rows, needed)


def _parse_text(
    path: Path | str,
    text: bytes,
    format: TableFormat,
    roles: Sequence[str],
    required: Sequence[str],
) -> Rows:
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Export or copy it again.")
    kind = format.format
    if kind == "kf-gins" and format.columns is None:
        format = format.model_copy(update={"columns": kf_gins.columns(text, format)})
        roles = (*roles, "speed") if "gyro_x" in roles else roles
    if kind is None and format.columns is None:
        is_rtklib = rtklib.looks_like_rtklib(text)
        is_nmea = nmea.looks_like_nmea(text)
        kind = "rtklib" if is_rtklib else "nmea" if is_nmea else "table"
    if kind not in ("rtklib", "nmea"):
        return table.read_text_table(path, text, format, roles, required)
    if "lat" not in roles:
        raise InputError(
            f"{path}: this is a file of GNSS fixes ({kind}), with no {required[1]}. "
            "Check the order of the files."
        )
    rows = rtklib.read_rtklib(path, text) if kind == "rtklib" else nmea.read_nmea(path, text)
    ignored = [key for key in _TABLE_KEYS if getattr(format, key) is not None]
    if ignored:
        rows.warn(f"ignored {', '.join(ignored)}: {kind} files fix their own columns and units.")
    return rows


def _choose_instance(rows: Rows, format: TableFormat, stream: str) -> None:
    """Keep one sensor's rows, where a column tells several apart."""
    instance = rows.columns.pop("instance", np.zeros(0))
    numbers = np.unique(instance[np.isfinite(instance)])
    # A column that counts the rows, or the parts of the log, is something else.
    if 1 < len(numbers) <= _MOST_INSTANCES and np.sum(np.diff(instance) < 0) > 2:
        names = [f"{number:g}" for number in numbers]
        # A name is a folder's choice of file.
        wanted = str(format.source) if isinstance(format.source, int) else None
        name = choose(stream, names, wanted, None, rows.path, rows.warnings)
        rows.select(instance == numbers[names.index(name or names[0])])
