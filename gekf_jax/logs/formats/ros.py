"""ROS messages, in a bag or as `rostopic echo -p` prints them. Axes are forward-left-up."""

import collections
import operator
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gekf_jax.logs.formats import bags
from gekf_jax.logs.formats.messages import (
    Choices,
    Fields,
    Message,
    Streams,
    library,
    pressure_height,
    vector,
)
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.tabular.columns import ACCEL, GYRO, MAGNETIC, SIGMA, VELOCITY_SIGMA
from gekf_jax.navigation.stamped import nearest
from gekf_jax.units import column_unit

KIND = "a ROS bag"
_AXES = "forward-left-up"
_STAMP = "header.stamp|header.stamp.sec|header.stamp.secs"
_TIME = {
    "header.stamp": "time ns",
    **dict.fromkeys(("header.stamp.sec", "header.stamp.secs"), "time s"),
    **dict.fromkeys(("header.stamp.nanosec", "header.stamp.nsecs"), "fraction ns"),
    "time": "arrival",
}
# The default of a NavSatStatus, from ROS 2 Jazzy on.
_STATUS_UNKNOWN = -2
_NOT_STATIC = re.compile(r"diff|pitot|airspeed|dynamic", re.I)
# No driver takes longer than this to deliver a message (s).
_LONGEST_LATENCY = 0.5
# Odometry of any other name may be a filter's output, which has the fixes in it already.
_WHEELS = re.compile(r"wheel|encoder|controller/odom|^/?(\w+/)?odom(_raw|/unfiltered)?$", re.I)
_NOT_WHEELS = re.compile(r"mavros|lidar|lio|vio|slam|camera|zed|gps|gnss|ekf|truth|ins/", re.I)
_RECEIVER = re.compile(r"fix_vel|g(ps|nss|lobal_position).*vel|navsat.*vel|^/?vel$", re.I)


def _stamps(rows: Rows) -> None:
    columns = rows.columns
    columns["time"] = columns["time"] + columns.pop("fraction", 0.0)
    if "arrival" in columns and np.fmax.reduce(columns["arrival"]) > 1e10:
        columns["arrival"] = columns["arrival"] * 1e-9
    columns["date"] = np.where(columns["time"] > 1e9, columns["time"], np.nan)
    if np.isfinite(columns["date"]).all():
        rows.epoch = 0.0
        rows.clock = "utc"


def _sigmas(rows: Rows, roles: tuple[str, ...]) -> None:
    """From the variances east, north and up. Zeros and -1 mean that they are unknown."""
    known = rows.columns.get("covariance_type", np.ones(1)) != 0
    for role, variance in zip(roles, rows.stack(("var_n", "var_e", "var_u")).T, strict=True):
        rows.columns.setdefault(role, np.sqrt(np.where(known & (variance > 0), variance, np.nan)))


def _fixes(rows: Rows) -> None:
    _stamps(rows)
    _sigmas(rows, SIGMA)
    status = rows.columns.pop("status")
    is_unset = bool(len(status)) and (status == _STATUS_UNKNOWN).all()
    if is_unset:
        rows.warn("the driver never sets the status of its fixes, so all are taken to be sound.")
    rows.columns["fix_quality"] = 1.0 * (is_unset | (status >= 0))


def _pressure(rows: Rows) -> None:
    _stamps(rows)
    pressure_height(rows)


def _twist(stem: str) -> dict[str, str]:
    return _TIME | vector(f"{stem}.linear.{{}}", "xyz", ("vel_e", "vel_n", "vel_d"), "m/s")


_VARIANCES = ("var_e", "var_n", "var_u")
_BY_TYPE = {
    "sensor_msgs/msg/Imu": Message(
        "imu",
        (_STAMP, "angular_velocity.x", "linear_acceleration.x"),
        _TIME
        | vector("angular_velocity.{}", "xyz", GYRO, "rad/s")
        | vector("linear_acceleration.{}", "xyz", ACCEL, "m/s^2"),
        _stamps,
        _AXES,
    ),
    "sensor_msgs/msg/NavSatFix": Message(
        "gnss",
        (_STAMP, "status.status", "latitude"),
        _TIME
        | {"latitude": "lat deg", "longitude": "lon deg", "altitude": "height m"}
        | vector("position_covariance[{}]", "048", _VARIANCES, "1")
        | {"status.status": "status", "position_covariance_type": "covariance_type"},
        _fixes,
    ),
    "sensor_msgs/msg/MagneticField": Message(
        "magnetometer",
        (_STAMP, "magnetic_field.x"),
        _TIME | vector("magnetic_field.{}", "xyz", MAGNETIC, "tesla"),
        _stamps,
        _AXES,
    ),
    "sensor_msgs/msg/FluidPressure": Message(
        "barometer", (_STAMP, "fluid_pressure"), _TIME | {"fluid_pressure": "pressure"}, _pressure
    ),
    "nav_msgs/msg/Odometry": Message(
        "odometer",
        (_STAMP, "twist.twist.linear.x", "child_frame_id"),
        _TIME | {"twist.twist.linear.x": "speed m/s"},
        _stamps,
    ),
    "geometry_msgs/msg/TwistStamped": Message("velocity", (), _twist("twist"), _stamps),
    "geometry_msgs/msg/TwistWithCovarianceStamped": Message(
        "velocity",
        (),
        _twist("twist.twist") | vector("twist.covariance[{}]", ("0", "7", "14"), _VARIANCES, "1"),
        _stamps,
    ),
}
MESSAGES = tuple(message for message in _BY_TYPE.values() if message.marks)


def read_bag(path: Path, choices: Choices) -> Streams:
    types = library("rosbags.typesys", path, KIND)
    log = Streams(path, KIND, choices)
    bag = bags.read_messages(path, _BY_TYPE.keys())
    store = types.get_typestore(types.Stores.ROS1_NOETIC if bag.ros1 else types.Stores.LATEST)
    decode = store.deserialize_ros1 if bag.ros1 else store.deserialize_cdr
    topics = collections.defaultdict(dict)  # type: ignore[var-annotated]
    for (topic, kind), messages in sorted(bag.messages.items(), key=lambda i: (-len(i[1]), i[0])):
        topics[_BY_TYPE[kind].stream][topic] = kind, messages

    def fields(stream: str, topic: str, most: int | None = None) -> Fields:
        kind, messages = topics[stream][topic]
        decoded = []
        for arrival, raw in messages[:most]:
            try:
                decoded.append((arrival, decode(raw, kind)))
            except Exception:  # whatever the decoder makes of damage
                bag.whole = False
        return _columns(_BY_TYPE[kind], decoded)

    def take(stream: str, topic: str | None) -> None:
        if not topic:
            return
        columns = fields(stream, topic)
        if columns:
            log.add(_BY_TYPE[topics[stream][topic][0]], topic, columns)

    # Some drivers publish the gyro and the accelerometer apart, and some publish only attitude.
    senses = {topic: _senses(fields("imu", topic, 50)) for topic in topics["imu"]}
    whole = [topic for topic, has in senses.items() if len(has) == 2]
    halves = {has[0]: topic for topic, has in senses.items() if len(has) == 1}
    if not whole and len(halves) == 2 and "imu" in choices:
        for half, topic in halves.items():
            take("imu", topic)
            log.rows[half] = log.rows.pop("imu")
    else:
        take("imu", log.choose("imu", list(senses), next(iter(whole), None)))
    raw = (topic for topic in topics["gnss"] if not re.search("filtered|/global$|ekf", topic))
    take("gnss", log.choose("gnss", list(topics["gnss"]), next(raw, None)))
    for stream in ("magnetometer", "barometer"):
        is_named = isinstance(choices.get(stream), str)
        usable = [topic for topic in topics[stream] if is_named or not _NOT_STATIC.search(topic)]
        take(stream, log.choose(stream, usable))
    wheels = [t for t in topics["odometer"] if _WHEELS.search(t) and not _NOT_WHEELS.search(t)]
    named = isinstance(choices.get("odometer"), str)
    take("odometer", log.choose("odometer", list(topics["odometer"]) if named else wheels))
    if "gnss" in log.rows:
        fixes = str(log.rows["gnss"].path).rpartition(" (")[2].rpartition("/")[0]
        beside = (t for t in topics["velocity"] if t.startswith(fixes) and _RECEIVER.search(t))
        take("velocity", next(beside, None))
    if "velocity" in log.rows:
        _add_velocity(log.rows["gnss"], log.rows.pop("velocity"))
    if not bag.whole:
        log.warn("the bag is cut short, damaged or was not closed. Its whole messages were read.")
    return log


def take_units(log: Streams, gyro_unit: str | None, accel_unit: str | None) -> None:
    """For an IMU whose driver publishes other units than ROS prescribes, as Livox's gives g."""
    for unit, like, roles in ((gyro_unit, "rad/s", GYRO), (accel_unit, "m/s^2", ACCEL)):
        if unit is None:
            continue
        factor = column_unit(unit, like).factor
        for rows in log.rows.values():
            for role in rows.columns.keys() & roles:
                rows.columns[role] = factor * rows.columns[role]


def _columns(message: Message, decoded: list) -> Fields:
    if not decoded:
        return {}
    columns = {"time": np.array([arrival / 1e9 for arrival, _ in decoded])}
    for field in {
        "header.stamp.sec",
        "header.stamp.nanosec",
    } | message.fields.keys() - _TIME.keys():
        name, _, index = field.rstrip("]").partition("[")
        values = np.array(list(map(operator.attrgetter(name), (item for _, item in decoded))))
        columns[field] = values[:, int(index)] if index else values
    return columns


def _senses(fields: Fields) -> list[str]:
    parts = {"gyro": "angular_velocity", "accel": "linear_acceleration"}
    return [
        half
        for half, part in parts.items()
        if any(np.nan_to_num(values).any() for name, values in fields.items() if part in name)
    ]


def _add_velocity(fixes: Rows, velocity: Rows) -> None:
    """A receiver's driver publishes it beside each fix, east, north and up."""
    _sigmas(velocity, VELOCITY_SIGMA)
    # Headers that were never set cannot be matched, but the arrivals can.
    are_set = all(np.ptp(np.nan_to_num(rows.columns["time"])) for rows in (fixes, velocity))
    clock = "time" if are_set else "arrival"
    velocity.select(np.argsort(velocity.columns[clock], kind="stable"))
    stamps = velocity.columns[clock]
    time = fixes.columns[clock]
    velocity.columns["vel_d"] = -velocity.columns["vel_d"]
    if not velocity.columns["vel_d"].any():
        velocity.columns["vel_d"] += np.nan
    row = nearest(stamps, time)
    for role in ("vel_n", "vel_e", "vel_d", *VELOCITY_SIGMA):
        beside = np.abs(stamps[row] - time) <= 0.05
        fixes.columns[role] = np.where(beside, velocity.columns[role][row], np.nan)
    fixes.never_given = ("vel_d",)
    fixes.velocity_doubt = f"the twists of {velocity.path}"


def settle_stamps(streams: Mapping[str, Rows]) -> None:
    """Where the headers are not on one clock, put each topic that is off on the recorder's."""
    latency = {}
    for name, rows in streams.items():
        if "arrival" in rows.columns and len(rows.lines):
            late = np.nan_to_num(rows.columns["arrival"] - rows.columns["time"])
            stuck = len(rows.lines) > 1 and not np.ptp(np.nan_to_num(rows.columns["time"]))
            latency[name] = np.inf if stuck else float(np.median(late))
    # A bag that was played and recorded again is late as a whole, and its headers are sound.
    together = [latency[name] for name in ("imu", "gyro", "gnss") if name in latency]
    delays = together or list(latency.values()) or [0.0]
    agreed = np.isfinite(delays).all() and np.ptp(delays) < _LONGEST_LATENCY
    common = min(delays) if agreed else 0.0
    for name, seconds in latency.items():
        rows = streams[name]
        arrival = rows.columns.pop("arrival")
        if abs(seconds - common) > _LONGEST_LATENCY:
            rows.columns["time"] = arrival - common
            how = (
                f"{abs(seconds - common):.4g} s from" if np.isfinite(seconds) else "not set, unlike"
            )
            rows.warn(f"the header stamps are {how} the recorder's, so arrival times are used.")
