"""PX4's ULog, and the CSV files of `ulog2csv`. Axes are forward-right-down, times from boot."""

import contextlib
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.logs.formats.messages import (
    Choices,
    Message,
    Streams,
    decoding,
    library,
    onboard_estimate,
    vector,
)
from gekf_jax.logs.rows import MAX_BYTES, Rows
from gekf_jax.logs.tabular.columns import ACCEL, ATTITUDE, GYRO, MAGNETIC, VELOCITY
from gekf_jax.logs.text import read_bytes

MAGIC = b"ULog\x01\x12\x35"
_KIND = "a PX4 ULog"
_TYPES = b"BFIMPQARDLCSO"
# Where to go on after damage: a short message of one of those types.
_HEADER = re.compile(rb"(?s).[\0-\3][%s]" % _TYPES)
_TIME = {"timestamp": "time us"}
_ANTENNA_FIELDS = (
    [f"antenna_offset_{axis}" for axis in "xyz"],
    [f"antenna_offset[{index}]" for index in range(3)],
)
_SLOWEST_IMU = 25.0  # Hz; by default vehicle_imu is logged only as a sample


def _from_increments(rows: Rows) -> None:
    for roles, span in ((GYRO, "gyro_span"), (ACCEL, "accel_span")):
        seconds = np.where(rows.columns[span] > 0, rows.columns[span], np.nan)
        rows.columns |= {role: rows.columns[role] / seconds for role in roles}


def _take_sample_time(rows: Rows) -> None:
    """A message is stamped as it arrives. `is_late` marks those with no time of sampling."""
    columns = rows.columns
    sample = columns.pop("sample", columns["time"])
    is_known = (sample > 0) & (sample < columns["time"])
    columns["time"] = np.where(is_known, sample, columns["time"])
    columns["is_late"] = 1.0 * ~is_known


def _headings(rows: Rows) -> None:
    """A receiver with one antenna gives NaN, or with some drivers zero."""
    _take_sample_time(rows)
    rows.select(np.nan_to_num(rows.columns["heading"]) != 0)


def _fixes(rows: Rows) -> None:
    columns = rows.columns
    if "sea_level" in columns:
        height = np.nan_to_num(columns.get("height", 0))
        # Some DroneCAN receivers put the height above sea level in both fields.
        if not height.any() or (height == np.nan_to_num(columns["sea_level"])).all():
            columns["height"] = columns["sea_level"]
            rows.height_doubt = "the receiver gives only"
    _take_sample_time(rows)
    for role in columns.keys() & VELOCITY if "velocity_valid" in columns else ():
        columns[role] = np.where(columns["velocity_valid"] == 0, np.nan, columns[role])
    # 2 is a fix with no height, and 8 is extrapolated.
    columns["fix_quality"] = 1.0 * np.isin(columns.pop("fix_type"), (3, 4, 5, 6))


def _euler(rows: Rows) -> None:
    quaternions = np.nan_to_num(rows.stack(("qx", "qy", "qz", "qw")))
    known = np.abs(np.abs(quaternions).sum(axis=1) - 1.5) < 0.6
    rows.select(known)
    angles = Rotation.from_quat(quaternions[known]).as_euler("xyz", suppress_warnings=True)
    rows.columns |= zip(ATTITUDE, angles.T, strict=True)


_COMBINED = Message(
    "imu",
    ("gyro_rad[0]", "accelerometer_m_s2[0]"),
    _TIME
    | vector("gyro_rad[{}]", "012", GYRO, "rad/s")
    | vector("accelerometer_m_s2[{}]", "012", ACCEL, "m/s^2")
    | {"accelerometer_clipping": "accel_clipping", "gyro_clipping": "gyro_clipping"},
)
_INTEGRATED = Message(
    "imu",
    ("delta_angle[0]", "delta_velocity_dt", "delta_angle_dt"),
    _TIME
    | vector("delta_angle[{}]", "012", GYRO, "rad/s")
    | vector("delta_velocity[{}]", "012", ACCEL, "m/s^2")
    | {"delta_angle_dt": "gyro_span us", "delta_velocity_dt": "accel_span us"}
    | {"delta_velocity_clipping": "accel_clipping", "delta_angle_clipping": "gyro_clipping"},
    _from_increments,
)
_SAMPLED = _TIME | {"timestamp_sample": "sample us"}
# Its fields were renamed in version 1.15, and again with the topic sensor_gnss.
_RECEIVER = (
    {"latitude_deg": "lat deg", "longitude_deg": "lon deg", "altitude_ellipsoid_m": "height m"}
    | {"lat": "lat 1e-7 deg", "lon": "lon 1e-7 deg", "alt_ellipsoid": "height mm"}
    | {"latitude": "lat deg", "longitude": "lon deg", "altitude_ellipsoid": "height m"}
    | {"altitude_msl_m": "sea_level m", "alt": "sea_level mm", "altitude_msl": "sea_level m"}
    | vector("vel_{}_m_s", "ned", VELOCITY, "m/s")
    | vector("vel_{}", ("north", "east", "down"), VELOCITY, "m/s")
    | {"eph": "sigma_horizontal m", "epv": "sigma_vertical m"}
    # The first is an accuracy too, whatever its name says.
    | dict.fromkeys(("s_variance_m_s", "speed_accuracy"), "sigma_speed m/s")
    | {"fix_type": "fix_type", "vel_ned_valid": "velocity_valid", "time_utc_usec": "date us"}
)
_GPS = Message(
    "gnss",
    ("timestamp", "fix_type", "eph", "latitude_deg|alt_ellipsoid|s_variance_m_s|altitude_msl"),
    _SAMPLED | _RECEIVER,
    _fixes,
)
_SELECTED = Message(
    "gnss",
    ("timestamp", "receiver.fix_type", "receiver.latitude"),
    _SAMPLED | {f"receiver.{field}": role for field, role in _RECEIVER.items()},
    _fixes,
)
_HEADING = Message(
    "heading",
    ("timestamp", "heading"),
    _SAMPLED
    | {"heading": "heading rad", "heading_offset": "offset rad"}
    | {"heading_accuracy": "sigma_heading rad"},
    _headings,
)
_MAGNETOMETER = Message(
    "magnetometer",
    ("magnetometer_ga[0]",),
    _TIME | vector("magnetometer_ga[{}]", "012", MAGNETIC, "gauss"),
)
_BAROMETER = Message("barometer", ("baro_alt_meter",), _TIME | {"baro_alt_meter": "height m"})
_ATTITUDE = Message(
    "attitude", ("q[0]",), _TIME | vector("q[{}]", "0123", ("qw", "qx", "qy", "qz"), "1"), _euler
)
_POSITION = Message(
    "position", ("lat",), _TIME | {"lat": "lat deg", "lon": "lon deg", "alt_ellipsoid": "height m"}
)
MESSAGES = (_COMBINED, _INTEGRATED, _GPS, _SELECTED, _MAGNETOMETER, _BAROMETER)
# These have an instance for each receiver. With one receiver, they hold the same data again.
_EACH_RECEIVER = ("sensor_gps", "sensor_gnss")
# Older firmware has the magnetometer and the barometer in sensor_combined.
_TOPICS = (
    (_COMBINED, ("sensor_combined",)),
    (_INTEGRATED, ("vehicle_imu",)),
    (_SELECTED, ("vehicle_gnss",)),
    (_GPS, ("vehicle_gps_position", *_EACH_RECEIVER)),
    (_HEADING, ("vehicle_gnss_heading", "vehicle_gps_position", "sensor_gps")),
    (_MAGNETOMETER, ("vehicle_magnetometer", "sensor_combined")),
    (_BAROMETER, ("vehicle_air_data", "sensor_combined")),
    (_ATTITUDE, ("vehicle_attitude",)),
    (_POSITION, ("vehicle_global_position",)),
)


def read_ulog(path: Path, choices: Choices) -> Streams:
    pyulog = library("pyulog", path, _KIND)
    data = read_bytes(path, MAX_BYTES)
    log = Streams(path, _KIND, choices)
    with decoding(path, "ULog"), contextlib.redirect_stdout(io.StringIO()):
        topics = sorted({topic for _, names in _TOPICS for topic in names})
        data, whole = _whole_messages(data)
        ulog = pyulog.ULog(io.BytesIO(data), topics, disable_str_exceptions=True)
        if ulog.file_corruption or not whole:
            log.warn("the log is cut short or damaged. Its whole messages were read.")
        for stream, options in _offered(ulog.data_list).items():
            own = stream in ("attitude", "position")
            chosen = next(iter(options)) if own else log.choose(stream, list(options))
            if not chosen:
                continue
            message, topic = options[chosen]
            log.add(message, chosen, topic.data)
            if stream in ("gnss", "heading"):
                _apply_parameters(log.rows[stream], topic, ulog.initial_parameters)
        position = log.rows.pop("position", None)
        if "attitude" in log.rows:
            log.rows["onboard"] = onboard_estimate(log.rows.pop("attitude"), position)
    return log


def _offered(topics: list) -> dict[str, dict[str, tuple[Message, Any]]]:
    """By stream and name, each topic that could give it, the usual one first."""
    offered: dict[str, dict[str, tuple[Message, Any]]] = {}
    for message, names in _TOPICS:
        for topic in (topic for name in names for topic in topics if topic.name == name):
            twins = sum(other.name == topic.name for other in topics) > 1
            if not message.describes(list(topic.data)):
                continue
            if topic.name in _EACH_RECEIVER and not twins and message.stream in offered:
                continue
            if message is _INTEGRATED and _rate(topic.data["timestamp"]) < _SLOWEST_IMU:
                continue
            if message is _HEADING and not np.nan_to_num(topic.data["heading"]).any():
                continue
            name = f"{topic.name}[{topic.multi_id}]" if twins else topic.name
            offered.setdefault(message.stream, {})[name] = message, topic
    return offered


def _apply_parameters(rows: Rows, topic: Any, parameters: Mapping[str, float]) -> None:
    """The receiver's delay and its antennas' places, as the autopilot applies them."""
    slot = _slot(topic, parameters)

    def parameter(ending: str, older: str) -> float:
        names = f"SENS_GNSS{slot}_{ending}", f"SENS_GPS{slot}_{ending}", f"EKF2_GPS_{older}"
        return next((parameters[name] for name in names if name in parameters), 0.0)

    columns = rows.columns
    columns["time"] -= columns.pop("is_late") * parameter("DELAY", "DELAY") / 1e3
    if "heading" in columns:
        # A driver that gives no offset has not taken the antennas' angle off.
        is_raw = np.isnan(columns.pop("offset", 0.0))
        columns["heading"] -= is_raw * np.radians(parameters.get("EKF2_GPS_YAW_OFF", 0.0))
        return
    antenna = np.array([parameter(f"OFF{axis}", f"POS_{axis}") for axis in "XYZ"], float)
    for fields in _ANTENNA_FIELDS:
        if all(field in topic.data for field in fields):
            logged = np.array([np.median(topic.data[field]) for field in fields], float)
            antenna = logged if logged.any() else antenna
    # Both count from the centre of gravity.
    rows.lever_arm = antenna - [parameters.get(f"EKF2_IMU_POS_{axis}", 0.0) for axis in "XYZ"]


def _slot(topic: Any, parameters: Mapping[str, float]) -> int:
    """Which receiver's parameters hold: those with its device's id, or else of its instance."""
    devices = topic.data.get("device_id", topic.data.get("receiver.device_id"))
    for slot in range(2):
        wanted = parameters.get(f"SENS_GNSS{slot}_ID") or parameters.get(f"SENS_GPS{slot}_ID")
        if wanted and devices is not None and wanted == np.median(devices):
            return slot
    return int(np.median(topic.data.get("selected_instance", topic.multi_id)))


def _rate(microseconds: np.ndarray) -> float:
    return 1e6 * (len(microseconds) - 1) / max(float(np.ptp(microseconds)), 1.0)


def _whole_messages(data: bytes) -> tuple[bytes, bool]:
    """The log without its damaged parts, and whether it had none.

    pyulog passes over a cut without a word, and may search a damaged header for ever.
    """
    spans = []
    start = 0
    place = 16
    size = len(data)
    while place < size:
        end = place + 3 + int.from_bytes(data[place : place + 2], "little")
        kind = data[place + 2] if place + 2 < size else 0
        sound = (
            kind in _TYPES
            and place + 3 < end <= size
            and (end + 2 >= size or data[end + 2] in _TYPES)
        )
        if kind not in b"IMF":  # only these may be long
            sound &= end - place < 10_000
        elif sound and kind == ord("F"):
            sound = not re.search(rb"\[\d{5}", data[place:end])
        if not sound:
            spans.append(data[start:place])
            following = _HEADER.search(data, place + 1)
            start = end = following.start() if following else size
        place = end
    return b"".join([*spans, data[start:]]), not spans
