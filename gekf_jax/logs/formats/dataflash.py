"""ArduPilot's DataFlash logs, binary or text, and their CSV exports. Times count from boot."""

import collections
import re
from pathlib import Path
from types import ModuleType

import numpy as np

from gekf_jax.logs.formats.messages import (
    Choices,
    Fields,
    Message,
    Streams,
    decoding,
    library,
    onboard_estimate,
    vector,
)
from gekf_jax.logs.rows import GPS_EPOCH, MAX_BYTES, WEEK, Rows
from gekf_jax.logs.tabular.columns import ACCEL, ATTITUDE, GYRO, MAGNETIC
from gekf_jax.logs.text import read_bytes, to_utf8

# A log opens with the message that describes the messages that describe the others.
MAGIC = re.compile(rb"\xa3\x95\x80\x80YFMT\0|^\W{0,3}FMT, ?128, ?89, ?FMT")
_KIND = "an ArduPilot log"
_SYNC = b"\xa3\x95"
_FMT = 0x80
_FMT_LENGTH = 89
_STAMP = "TimeUS|TimeMS"
# In the old layout, a GPS message's TimeMS is the time of the week, and T is the time from boot.
_TIME = {"TimeUS": "time us", "T": "time ms", "TimeMS": "time ms", "I": "instance"}
_PLACE = {"Lat": "lat deg", "Lng": "lon deg"}
_WANTED = re.compile(r"(IMU|GPS|GPA|MAG)\d?|BARO|BAR\d|ATT|POS")
# What the autopilot takes for a current u-blox receiver, where no parameter gives the delay (s).
_USUAL_DELAY = 0.12
# An ellipsoidal height that is not known is logged as the least integer, far below this (m).
_NO_HEIGHT = -1e6

Parameters = dict[str, float]


def _fixes(rows: Rows) -> None:
    columns = rows.columns
    columns["fix_quality"] = 1.0 * (columns.pop("fix_type") >= 3)
    if "week" in columns:
        week = columns.pop("week")
        columns["date"] = np.where(week > 0, GPS_EPOCH + WEEK * week, np.nan)
    # A receiver that gives no vertical velocity leaves it at zero.
    if "vel_d" in columns and not np.nan_to_num(columns["vel_d"]).any():
        del columns["vel_d"]
    rows.height_doubt = "ArduPilot logs"
    rows.never_given = ("vel_d",)


def _healthy(rows: Rows) -> None:
    if "health" in rows.columns:
        rows.select(rows.columns.pop("health") != 0)


_IMU = Message(
    "imu",
    (_STAMP, "GyrX", "AccX"),
    {field: role for field, role in _TIME.items() if field != "T"}  # there, T is a temperature
    | vector("Gyr{}", "XYZ", GYRO, "rad/s")
    | vector("Acc{}", "XYZ", ACCEL, "m/s^2"),
)
_GPS = Message(
    "gnss",
    (_STAMP, "Status", "Lng", "GCrs"),
    _TIME
    | _PLACE
    | {"Alt": "height m", "Spd": "ground_speed m/s", "GCrs": "course deg", "VZ": "vel_d m/s"}
    | {"Status": "fix_type", "GWk": "week", "Week": "week", "Yaw": "heading deg"},
    _fixes,
)
_MAG = Message(
    "magnetometer",
    (_STAMP, "MagX", "OfsX"),
    _TIME | vector("Mag{}", "XYZ", MAGNETIC, "mgauss") | {"Health": "health"},
    _healthy,
)
_BARO = Message(
    "barometer",
    (_STAMP, "Alt", "Press"),
    _TIME | {"Alt": "height m", "Health": "health", "H": "health"},
    _healthy,
)
_GPA = Message(
    "accuracy",
    (),
    _TIME
    | {"HAcc": "sigma_horizontal m", "VAcc": "sigma_vertical m", "SAcc": "sigma_speed m/s"}
    | {"YAcc": "sigma_heading deg", "Und": "undulation m", "AEl": "ellipsoidal m"},
)
_ATT = Message("attitude", (), _TIME | vector("{}", ("Roll", "Pitch", "Yaw"), ATTITUDE, "deg"))
_POS = Message("position", (), _TIME | _PLACE | {"Alt": "height m"})
MESSAGES = (_IMU, _GPS, _MAG, _BARO)


def read_dataflash(path: Path, choices: Choices) -> Streams:
    reader = library("pymavlink.DFReader", path, _KIND)
    data = read_bytes(path, MAX_BYTES)
    log = Streams(path, _KIND, choices)
    with decoding(path, "DataFlash log"):
        is_binary = _SYNC in data[:4096]
        tables, parameters, whole = _decode(data, reader) if is_binary else _decode_text(data)
        if not whole:
            log.warn("the log is cut short or damaged. Its whole messages were read.")
        sensors = _by_instance(tables)
        imu = 0
        for message, stem in zip(MESSAGES, ("IMU", "GPS", "MAG", "BAR"), strict=True):
            names = [n for n, f in sensors.items() if n[:3] == stem and message.describes(list(f))]
            names.sort(key=lambda name: re.sub(r"\D", "", name))
            fixed = (n for n in names if stem == "GPS" and (sensors[n]["Status"] >= 3).any())
            name = log.choose(message.stream, names, next(fixed, None))
            if stem == "IMU":
                imu = _instance(name or "")
            if stem == "GPS":
                _add_receivers(log, sensors, names, name, parameters, imu)
            elif name:
                log.add(message, name, sensors[name])
        if {"Roll", "Pitch", "Yaw"} <= tables.get("ATT", {}).keys():
            position = _POS.rows("POS", tables["POS"]) if "POS" in tables else None
            attitude = _ATT.rows(f"{path} (ATT)", tables["ATT"])
            log.rows["onboard"] = onboard_estimate(attitude, position)
    return log


def _instance(name: str) -> int:
    """Counted from 0: GPS[1] in the new layout is GPS2 in the old."""
    number = re.sub(r"\D", "", name)
    if not number:
        return 0
    return int(number) if "[" in name else int(number) - 1


def _add_receivers(
    log: Streams,
    sensors: dict[str, Fields],
    names: list[str],
    chosen: str | None,
    parameters: Parameters,
    imu: int,
) -> None:
    """The `chosen` one's fixes, and the heading of whichever has one, which is often the other."""

    def rows_of(name: str) -> Rows:
        rows = _GPS.rows(f"{log.path} ({name})", sensors[name])
        accuracy = sensors.get(f"GPA{name[3:]}")
        if accuracy:
            _add_accuracy(rows, _GPA.rows(name, accuracy))
        rows.columns["time"] -= _logged_delay(parameters, _instance(name)) or _USUAL_DELAY
        return rows

    if chosen:
        fixes = rows_of(chosen)
        log.rows["gnss"] = fixes
        number = _instance(chosen) + 1
        antenna = _place(parameters, f"GPS{number}_POS", f"GPS_POS{number}")
        fixes.lever_arm = antenna - _place(parameters, f"INS_POS{imu + 1}", f"INS{imu + 1}_POS")
        if not _logged_delay(parameters, _instance(chosen)):
            fixes.warn(
                f"the log states no delay for the fixes, so they are taken to be {_USUAL_DELAY} s "
                "late, as a u-blox receiver's are. The delays in [gnss] add to that."
            )
    # A yaw of zero means none: north is logged as 360°.
    with_yaw = [name for name in names if np.nan_to_num(sensors[name].get("Yaw", 0)).any()]
    name = log.choose("heading", with_yaw)
    if name:
        rows = rows_of(name)
        rows = rows.part([role for role in ("heading", "sigma_heading") if role in rows.columns])
        rows.select(np.nan_to_num(rows.columns["heading"]) != 0)
        log.rows["heading"] = rows


def _logged_delay(parameters: Parameters, instance: int) -> float:
    """In seconds. Zero leaves it to the driver, whose choice is not logged."""
    older = "GPS_DELAY_MS2" if instance else "GPS_DELAY_MS"
    for name in (f"GPS{instance + 1}_DELAY_MS", older, "EK3_GPS_DELAY", "EK2_GPS_DELAY"):
        if name in parameters:
            return max(parameters[name], 0.0) / 1e3
    return 0.0


def _place(parameters: Parameters, *stems: str) -> np.ndarray:
    """Forward, right and down from the centre of gravity (m), by the first name that is there."""
    for stem in stems:
        if f"{stem}_X" in parameters:
            return np.array([parameters.get(f"{stem}_{axis}", 0.0) for axis in "XYZ"])
    return np.zeros(3)


def _by_instance(tables: dict[str, Fields]) -> dict[str, Fields]:
    """The old layout has IMU and IMU2, where the new one has a column I."""
    sensors = {}
    for name, fields in tables.items():
        if "I" not in fields:
            sensors[name] = fields
            continue
        numbers, counts = np.unique(fields["I"], return_counts=True)
        for number in numbers[counts > counts.max() / 100]:  # the others are damage
            rows = fields["I"] == number
            sensors[f"{name}[{number:.0f}]"] = {k: v[rows] for k, v in fields.items() if k != "I"}
    return sensors


def _add_accuracy(fixes: Rows, accuracy: Rows) -> None:
    """Each GPA message has the stamp of its GPS message."""
    stamps = accuracy.columns.pop("time")
    time = fixes.columns["time"]
    row = np.minimum(np.searchsorted(stamps, time - 0.01), len(stamps) - 1)
    beside = np.abs(stamps[row] - time) < 0.02
    found = {role: np.where(beside, own[row], np.nan) for role, own in accuracy.columns.items()}
    # The undulation is the height above sea level minus the ellipsoidal one, and zero if unknown.
    height = fixes.columns["height"]
    ellipsoidal = found.pop("ellipsoidal", height - found.pop("undulation", np.nan))
    known = (ellipsoidal > _NO_HEIGHT) & (ellipsoidal != height) & (ellipsoidal != 0)
    if known.any():
        separation = np.interp(time, time[known], (ellipsoidal - height)[known])
        fixes.columns["height"] = height + separation
        fixes.height_doubt = ""
    for role, values in found.items():
        fixes.columns[role] = np.where(values > 0, values, np.nan)


def _decode(data: bytes, reader: ModuleType) -> tuple[dict[str, Fields], Parameters, bool]:
    """The wanted messages as columns, the parameters, and whether every byte belonged to a message.

    pymavlink's own index ends at the first damage, so only its formats are used.
    """
    formats = {}
    lengths = {_FMT: _FMT_LENGTH}
    places = collections.defaultdict(list)
    place = 0
    whole = True
    size = len(data.rstrip(b"\xff"))  # erased flash
    while 0 <= place < size:
        length = lengths.get(data[place + 2], 0) if place + 2 < size else 0
        end = place + length
        followed = data.startswith(_SYNC, end) or size - 2 < end <= len(data)
        if not (length and followed and data.startswith(_SYNC, place)):
            place = data.find(_SYNC, place + 1)
            whole = False
            continue
        if data[place + 2] == _FMT and data[place + 3] not in lengths and data[place + 4] >= 3:
            texts = (data[place + a : place + b] for a, b in ((5, 9), (9, 25), (25, 89)))
            formats[data[place + 3]] = [text.split(b"\0")[0].decode("latin-1") for text in texts]
            lengths[data[place + 3]] = data[place + 4]
        places[data[place + 2]].append(place + 3)
        place = end
    tables: dict[str, Fields] = {}
    parameters: Parameters = {}
    for kind, (name, codes, columns) in formats.items():
        if not ((name == "PARM" or _WANTED.fullmatch(name)) and places[kind]):
            continue
        format = reader.DFFormat(kind, name, lengths[kind], codes, columns)
        types = [reader.FORMAT_TO_STRUCT[code][0] for code in codes]
        layout = np.dtype([("", f"S{t[:-1]}" if t[-1] == "s" else f"<{t}") for t in types])
        packed = b"".join(data[start : start + layout.itemsize] for start in places[kind])
        records = np.frombuffer(packed, layout)
        if name == "PARM":
            fields = dict(zip(format.columns, layout.names or (), strict=False))
            for key, value in records[[fields["Name"], fields["Value"]]].tolist():
                parameters[key.split(b"\0")[0].decode("latin-1")] = value
            continue
        parts = zip(format.columns, layout.names or (), format.msg_mults, strict=False)
        with np.errstate(invalid="ignore"):
            tables[name] = {
                column: records[field].astype(float) * (factor or 1)
                for column, field, factor in parts
                if layout[field].kind != "S"
            }
    return tables, parameters, whole


def _decode_text(data: bytes) -> tuple[dict[str, Fields], Parameters, bool]:
    """Mission Planner's .log, whose values are already scaled."""
    columns: dict[str, list[str]] = {}
    rows = collections.defaultdict(list)
    parameters: Parameters = {}
    whole = True
    for line in to_utf8(data).decode().split("\n"):
        name, *cells = line.replace(" ", "").split(",")
        if name == "FMT" and len(cells) > 4 and _WANTED.fullmatch(cells[2]):
            columns.setdefault(cells[2], cells[4:])
        elif name == "PARM":
            found = re.search(r"([A-Z]\w+),(-?\d+\.?\d*(?:[eE][-+]?\d+)?)", ",".join(cells))
            if found:
                parameters[found[1]] = float(found[2])
        elif name in columns:
            try:
                rows[name].append([float(c) for c, _ in zip(cells, columns[name], strict=True)])
            except ValueError:
                whole = False
    tables = {name: zip(columns[name], np.array(r).T, strict=True) for name, r in rows.items() if r}
    return {name: dict(table) for name, table in tables.items()}, parameters, whole
