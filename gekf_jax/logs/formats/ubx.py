"""u-blox UBX: fixes from NAV-PVT, and an IMU and wheel speed from ESF. Times are GPS time."""

import contextlib
import datetime
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gekf_jax.logs.formats import nmea
from gekf_jax.logs.formats.messages import Choices, Message, Streams, decoding, library, vector
from gekf_jax.logs.rows import GPS_EPOCH, MAX_BYTES, WEEK, Rows
from gekf_jax.logs.tabular.columns import ACCEL, GYRO, VELOCITY
from gekf_jax.logs.text import read_bytes

_KIND = "a u-blox log"
_SYNC = re.compile(rb"\xb5\x62")
_PVT = b"\x01\x07"
_PRECISE = b"\x01\x14"
_MEAS = b"\x10\x02"
_RAW = b"\x10\x03"
_POSITION = b"\x01\x02"
_VELOCITY = b"\x01\x12"
_STATUS = b"\x01\x03"
_SOLUTION = b"\x01\x06"
_LONGEST_PAYLOAD = 8192
# By stream: ESF's codes for its values, their roles, and the size of one count.
_SENSORS = {
    "gyro": ((14, 13, 5), GYRO, np.radians(2.0**-12)),
    "accel": ((16, 17, 18), ACCEL, 2.0**-10),
    "odometer": ((11,), ("speed",), 1e-3),
}
_FIX = Message(
    "gnss",
    (),
    {"iTOW": "time ms", "lat": "lat deg", "lon": "lon deg", "height": "height mm"}
    | {"hAcc": "sigma_horizontal mm", "vAcc": "sigma_vertical mm", "sAcc": "sigma_speed mm/s"}
    | vector("vel{}", "NED", VELOCITY, "mm/s")
    | {"usable": "fix_quality", "fixType": "mode", "date": "date", "tag": "tag ms"},
)


def frames(data: bytes) -> Iterator[tuple[bytes, int, int]]:
    """The class and id, start and end of each frame whose checksum is right."""
    match = _SYNC.search(data)
    while match:
        start = match.start()
        length = int.from_bytes(data[start + 4 : start + 6], "little")
        end = start + 8 + length
        if length <= _LONGEST_PAYLOAD and end <= len(data):
            sums = np.frombuffer(data, np.uint8, length + 4, start + 2).cumsum()
            if data[end - 2 : end] == bytes([sums[-1] % 256, sums.sum() % 256]):
                yield data[start + 2 : start + 4], start, end
                start = end - 1
        match = _SYNC.search(data, start + 1)


def looks_like_ubx(head: bytes) -> bool:
    """Two bytes of sync and two of checksum are one chance in 2³² a byte, and text has none."""
    return next(frames(head), None) is not None


def read_ubx(path: Path, choices: Choices) -> Streams:
    data = read_bytes(path, MAX_BYTES)
    log = Streams(path, _KIND, choices)
    found = list(frames(data))
    ends = [0, *(end for *_, end in found)]
    starts = [*(start for _, start, _ in found), len(data)]
    between = b"\n".join(data[end:start] for end, start in zip(ends, starts, strict=True))
    if _SYNC.search(between):
        log.warn("the log is cut short or damaged. Its whole messages were read.")
    epochs: list[dict[str, float]] = []
    words: dict[bytes, list[np.ndarray]] = {_RAW: [], _MEAS: []}
    tag = np.nan
    with decoding(path, "UBX log"):
        for kind, start, end in found:
            payload = data[start + 6 : end - 2]
            if kind in words and len(payload) >= 12:
                tag = _tag(kind, payload)
                words[kind].append(_sensor_words(kind, tag, payload))
            elif kind in (_PVT, _PRECISE, _POSITION, _VELOCITY, _STATUS, _SOLUTION) and payload:
                parsed = library("pyubx2", path, _KIND).UBXReader.parse(data[start:end])
                if not epochs or epochs[-1]["iTOW"] != parsed.iTOW:
                    epochs.append({"tag": tag})
                fields = _fix_fields(kind, parsed)
                if "usable" in fields:  # any message may rule the fix out
                    epochs[-1]["usable"] = min(fields.pop("usable"), epochs[-1].get("usable", 1))
                epochs[-1] = epochs[-1] | fields if kind == _PRECISE else fields | epochs[-1]
        epochs = [epoch for epoch in epochs if "lat" in epoch]
        if epochs:
            names = {name for epoch in epochs for name in epoch}
            columns = {name: np.array([e.get(name, np.nan) for e in epochs]) for name in names}
            log.add(_FIX, "NAV", columns)
            _date(log.rows["gnss"])
        _add_sensors(log, {kind: np.vstack(parts) for kind, parts in words.items() if parts})
    if not epochs and "gnss" in choices and nmea.looks_like_nmea(between.lstrip(b"\n")):
        log.rows["gnss"] = nmea.read_nmea(path, between)
    return log


def _tag(kind: bytes, payload: bytes) -> int:
    """On the receiver's clock (ms). A measurement that a host sent in bears the host's first."""
    is_calibrated = kind == _MEAS and payload[4] >> 3 & 1
    calibrated = struct.unpack_from("<I", payload, len(payload) - 4)[0] if is_calibrated else 0
    return calibrated or struct.unpack_from("<I", payload)[0]


def _fix_fields(kind: bytes, parsed: Any) -> dict[str, float]:
    fields = {name: getattr(parsed, name) for name in _FIX.fields if hasattr(parsed, name)}
    if kind in (_VELOCITY, _SOLUTION):  # these count in cm/s
        fields |= {
            name: 10 * fields[name] for name in fields.keys() & {"velN", "velE", "velD", "sAcc"}
        }
    if kind == _PVT:
        fields["usable"] = parsed.gnssFixOk and parsed.fixType in (3, 4)
        with contextlib.suppress(ValueError):
            day = datetime.datetime(parsed.year, parsed.month, parsed.day, tzinfo=datetime.UTC)
            fields["date"] = day.timestamp() + 3600 * parsed.hour if parsed.validDate else np.nan
    elif kind in (_STATUS, _SOLUTION):
        is_ok = parsed.payload[5 if kind == _STATUS else 11] & 1  # gpsFixOk, among the flags
        fields["usable"] = is_ok and parsed.gpsFix in (3, 4)
    if getattr(parsed, "invalidLlh", 0):
        fields["usable"] = 0
    return fields


def _date(fixes: Rows) -> None:
    fixes.clock = "gps"
    dated = np.flatnonzero(np.isfinite(fixes.stack(["date"])))
    if len(dated):
        time = np.unwrap(fixes.columns["time"], period=WEEK)
        week = round((fixes.columns["date"][dated[0]] - GPS_EPOCH - time[dated[0]]) / WEEK)
        fixes.columns["time"] = time
        fixes.epoch = GPS_EPOCH + WEEK * week
    if (fixes.columns.pop("mode", np.zeros(1)) == 4).any():
        fixes.warn("the receiver has fused its IMU into these fixes, so the bounds are too tight.")


def _sensor_words(kind: bytes, tag: int, payload: bytes) -> np.ndarray:
    """For each value: the message's tag (ms), the sensor's ticks before that, code, and count."""
    words = np.frombuffer(payload[: len(payload) // 4 * 4], "<u4").astype(np.int64)
    if kind == _RAW:
        words, ticks = words[1 : (len(words) - 1) // 2 * 2 + 1].reshape(-1, 2).T
    else:
        words = words[2 : len(words) - (words[1] >> 3 & 1)]  # a calibrated tag may come last
        ticks = np.zeros(len(words), int)
    counts = (words + 2**23) % 2**24 - 2**23
    return np.column_stack(
        [0 * words + tag, (ticks[-1:] - ticks) % 2**24, words >> 24 & 63, counts]
    )


def _add_sensors(log: Streams, words: dict[bytes, np.ndarray]) -> None:
    names = {_RAW: "ESF-RAW", _MEAS: "ESF-MEAS"}
    imus = [names[k] for k, w in words.items() if np.isin((14, 16), w[:, 2]).all() and w[-1, 0]]
    imu = log.choose("imu", imus)
    has_wheel = log.choices.get("odometer", "none") != "none"
    shift = 0.0
    if "gnss" in log.rows:
        # A fix follows its epoch by a latency that is never negative, so the least is the best.
        fixes = log.rows["gnss"].columns
        lead = (fixes["time"] - fixes.pop("tag"))[fixes.get("fix_quality", fixes["time"]) > 0]
        if (imu or has_wheel) and np.isfinite(lead).any():
            shift = float(np.nanquantile(lead, 0.9))
            what = "IMU" if imu else "wheel speed"
            log.warn(f"the {what} is put on GPS time by the order of the messages, to about 0.1 s.")
    for stream, (codes, roles, size) in _SENSORS.items():
        kind = _RAW if imu == "ESF-RAW" and stream != "odometer" else _MEAS
        if not (has_wheel if stream == "odometer" else imu):
            continue
        parts = [words[kind][words[kind][:, 2] == code] for code in codes] if kind in words else []
        if not parts or not all(map(len, parts)):
            continue
        tick = _tick(parts[0])
        times = [(part[:, 0] - tick * part[:, 1]) / 1e3 + shift for part in parts]
        columns = {
            role: size * (p[:, 3] if len(t) == len(times[0]) else np.interp(times[0], t, p[:, 3]))
            for role, t, p in zip(roles, times, parts, strict=True)
        }
        lines = np.arange(1, len(times[0]) + 1)
        source = f"{log.path} ({names[kind]} {stream})"
        rows = Rows(source, lines, {"time": times[0]} | columns, line_word="sample", clock="gps")
        rows.axes = "forward-left-up"
        rows.epoch = log.rows["gnss"].epoch if "gnss" in log.rows else None
        log.rows[stream] = rows


def _tick(words: np.ndarray) -> float:
    """The length (ms) of a tick of ESF-RAW, which differs between receivers."""
    steps = -np.diff(words[:, 1])
    tags, counts = np.unique(words[:, 0], return_counts=True)
    if not (steps > 0).any() or len(tags) < 2:
        return 0.0
    return float(np.median(np.diff(tags) / counts[1:]) / np.median(steps[steps > 0]))
