"""The exports of the Sensor Logger app: a CSV file for each sensor, stamped from 1970.

The phone's x axis points right, y to its top, and z out of the screen. It is taken to lie face up
with its top forward.
"""

import csv
from collections.abc import Callable, Mapping

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.logs.formats.messages import Message, Streams, vector
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.tabular.columns import ACCEL, GYRO, MAGNETIC
from gekf_jax.units import STANDARD_GRAVITY

KIND = "a Sensor Logger export"
_AXES = "right-forward-up"
_TIME = {"time": "time ns"}
_ACCURACIES = {"course": "sigma_course", "height": "sigma_vertical", "ground_speed": "sigma_speed"}


def _location(rows: Rows) -> None:
    """A negative value is not valid. Android writes zeros for what it lacks, and its accuracy."""
    columns = rows.columns
    columns["fix_quality"] = 1.0 * ~(columns["sigma_horizontal"] < 0)
    for value, sigma in _ACCURACIES.items():
        if value in columns and sigma in columns:
            lacking = (columns[sigma] < 0) | ((columns[sigma] == 0) & (columns[value] == 0))
            columns[value] = np.where(lacking, np.nan, columns[value])
    for role in columns.keys() - {"time", "elapsed", "lat", "lon", "height"}:
        columns[role] = np.where(columns[role] < 0, np.nan, columns[role])
    columns["date"] = columns["time"]
    rows.epoch = 0.0
    rows.clock = "utc"
    if "elapsed" in columns:  # the phone begins with the last fix that it remembers
        rows.drop(~(columns.pop("elapsed") > -1), "from before the recording began")


_LOCATION = Message(
    "gnss",
    ("seconds_elapsed", "horizontalAccuracy", "latitude"),
    _TIME
    | {"latitude": "lat deg", "longitude": "lon deg", "seconds_elapsed": "elapsed"}
    | {"ellipsoidalAltitude": "height m", "altitude": "height m"}
    | {"speed": "ground_speed m/s", "bearing": "course deg"}
    | {"horizontalAccuracy": "sigma_horizontal m", "verticalAccuracy": "sigma_vertical m"}
    | {"speedAccuracy": "sigma_speed m/s", "bearingAccuracy": "sigma_course deg"},
    _location,
)
_BAROMETER = Message(
    "barometer", ("seconds_elapsed", "relativeAltitude"), _TIME | {"relativeAltitude": "height m"}
)
MESSAGES = (_LOCATION, _BAROMETER)


def is_export(names: Mapping[str, object]) -> bool:
    """By the names of its files, in lower case and without ".csv"."""
    forces = {"totalacceleration", "accelerometer", "accelerometeruncalibrated"}
    return bool({"gyroscope", "gyroscopeuncalibrated"} & names.keys() and forces & names.keys())


def is_inertial(stem: str, head: bytes) -> bool:
    named = stem.lower().startswith(("gyroscope", "accelerometer", "totalacceleration"))
    return named and b"seconds_elapsed" in head[:100]


def read_export(
    log: Streams, files: Mapping[str, Callable[[], bytes]], table: Callable[[str, Message], Rows]
) -> None:
    """Fill `log`. `files` gives each file's text by name, and `table` reads one."""

    def xyz(name: str, roles: tuple[str, ...], unit: str) -> Rows:
        rows = table(name, Message("", (), _TIME | vector("{}", "xyz", roles, unit), axes=_AXES))
        rows.epoch = 0.0
        rows.clock = "utc"
        return rows

    gyros = {"calibrated": "gyroscope", "uncalibrated": "gyroscopeuncalibrated"}
    offered = [kind for kind, name in gyros.items() if name in files]
    kind = log.choose("imu", offered if log.choices.get("imu") is not None else offered[:1])
    if kind:
        log.rows["gyro"] = xyz(gyros[kind], GYRO, "rad/s")
        log.rows["accel"] = _specific_force(log, files, lambda name: xyz(name, ACCEL, "m/s^2"))
    for message, name in ((_LOCATION, "location"), (_BAROMETER, "barometer")):
        if name in files and log.choose(message.stream, [name]):
            log.rows[message.stream] = table(name, message)
    if "magnetometer" in files and log.choose("magnetometer", ["magnetometer"]):
        log.rows["magnetometer"] = xyz("magnetometer", MAGNETIC, "uT")


def _specific_force(
    log: Streams, files: Mapping[str, Callable[[], bytes]], read: Callable[[str], Rows]
) -> Rows:
    if "totalacceleration" in files:  # only Android has it
        return read("totalacceleration")
    about: dict[str, str] = {}
    if "metadata" in files:
        lines = files["metadata"]().decode().lower().split("\n")[:2]
        cells = csv.reader(
            (line[:10_000] for line in lines), delimiter=";" if ";" in lines[0] else ","
        )
        about = dict(zip(next(cells), next(cells, []), strict=False))
    negated = about.get("platform") == "ios" and about.get("standardisation") != "true"
    if "accelerometeruncalibrated" in files:
        rows = read("accelerometeruncalibrated")
        # iOS gives g, and with the opposite sign, unless the app was told to standardise.
        in_g = np.nanmedian(np.linalg.norm(rows.stack(ACCEL), axis=1)) < 3
        factor = -STANDARD_GRAVITY if in_g else 1.0
    elif "gravity" in files:
        rows = read("accelerometer")
        gravity = read("gravity")
        for role in ACCEL:
            known = np.isfinite(gravity.columns["time"] + gravity.columns[role])
            series = gravity.columns["time"][known], gravity.columns[role][known]
            rows.columns[role] = rows.columns[role] + np.interp(rows.columns["time"], *series)
        factor = -1.0 if negated else 1.0
        if "platform" not in about:
            log.warn("with no Metadata.csv, the acceleration is taken to have Android's sign.")
    else:
        raise InputError(
            f"{log.path}: Accelerometer.csv has had gravity removed. Record Gravity, Total "
            "Acceleration or the uncalibrated accelerometer as well."
        )
    rows.columns |= {role: factor * rows.columns[role] for role in ACCEL}
    return rows
