"""A trip on level ground with a known truth, made in NumPy, and the files that hold it."""

import dataclasses
import struct

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d

from gekf_jax.records import GnssLog, ImuLog

EPOCH = 1_750_000_000


@dataclasses.dataclass(frozen=True)
class Trip:
    """50 Hz samples and 1 Hz fixes. The Earth's rotation is far below this gyro's bias."""

    imu: ImuLog
    gnss: GnssLog

    def stamped(self, time):
        return dataclasses.replace(self.imu, time=time)

    @property
    def degrees(self):
        return np.degrees(self.gnss.geodetic[:, :2])

    @property
    def speed(self):
        return np.hypot(*self.gnss.velocity[:, :2].T)

    @property
    def course(self):
        north, east, _ = self.gnss.velocity.T
        return np.degrees(np.arctan2(east, north)) % 360


def _make_trip(seed=0, seconds=160, pace=10.0, sigma=1.0, sideways=False):
    """`sideways` flies the same track with a heading that has nothing to do with it."""
    draw, time = np.random.default_rng(seed), np.arange(seconds * 50 + 1) / 50

    def wander(seconds):
        smooth = gaussian_filter1d(draw.normal(size=len(time)), 50 * seconds)
        return smooth / smooth.std()

    course = cumulative_trapezoid(0.2 * wander(2), time, initial=0) + draw.uniform(0, 6)
    velocity = pace * (1 + 0.3 * np.tanh(wander(3))) * np.exp(1j * course)
    yaw = wander(6) if sideways else course
    force = np.gradient(velocity, time) * np.exp(-1j * yaw)
    gyro = np.outer(np.gradient(yaw, time), [0, 0, 1]) + draw.normal(0, 0.004, 3)
    accel = np.column_stack([force.real, force.imag, 0 * time - 9.81]) + draw.normal(0, 0.08, 3)
    noise = draw.normal(size=(2, len(time), 3))
    imu = ImuLog(time, gyro + 0.002 * noise[0], accel + 0.03 * noise[1])
    track, velocity = cumulative_trapezoid(velocity, time, initial=0)[::50], velocity[::50]
    noise = draw.normal(size=(2, len(track), 3))
    metres = np.column_stack([track.real, track.imag, 0 * track.real]) + sigma * noise[0]
    geodetic = [0.8, 0.2, 300] + metres / [6.368e6, 6.389e6 * np.cos(0.8), 1]
    ned = np.column_stack([velocity.real, velocity.imag, 0 * track.real]) + 0.08 * noise[1]
    return Trip(imu, GnssLog(time[::50], geodetic, np.tile([1.0, 1, 2], (len(ned), 1)), ned))


@pytest.fixture(scope="session")
def make_trip():
    return _make_trip


@pytest.fixture(scope="session")
def trip():
    return _make_trip(seconds=20)


def _csv(path, columns, above="", delimiter=","):
    cells = np.broadcast_arrays(*map(np.asarray, columns.values()))
    rows = (
        delimiter.join("" if c != c else str(c) for c in row) for row in zip(*cells, strict=True)
    )
    path.parent.mkdir(exist_ok=True)
    path.write_text(above + "\n".join([delimiter.join(columns), *rows]) + "\n")
    return path


def _parts(pattern, values, axes="xyz"):
    return dict(zip(map(pattern.format, axes), np.transpose(values), strict=True))


def _micro(time):
    return np.round(1e6 * (time + 30)).astype(np.uint64)


def _px4(trip, old=False):
    fix = {"latitude_deg": trip.degrees[:, 0], "longitude_deg": trip.degrees[:, 1]}
    fix |= {"altitude_msl_m": 250.0, "altitude_ellipsoid_m": trip.gnss.geodetic[:, 2]}
    if old:
        whole = np.round(np.array(list(fix.values())[:2]) * 1e7).astype(np.int32)
        height = np.round(1e3 * trip.gnss.geodetic[:, 2]).astype(np.int32)
        fix = {"lat": whole[0], "lon": whole[1], "alt": height - 50_000, "alt_ellipsoid": height}
    seldom = {"timestamp": _micro(trip.gnss.time)}
    return {
        "sensor_combined": {"timestamp": _micro(trip.imu.time)}
        | _parts("gyro_rad[{}]", trip.imu.gyro, "012")
        | _parts("accelerometer_m_s2[{}]", trip.imu.accel, "012")
        | {"accelerometer_clipping": np.uint8(4) * (np.arange(len(trip.imu.time)) == 77)},
        "vehicle_gps_position": seldom
        | fix
        | _parts("vel_{}_m_s", trip.gnss.velocity, "ned")
        | {"eph": 1.0, "epv": 2.0, "s_variance_m_s": 0.25, "fix_type": np.uint8(3)}
        | {"time_utc_usec": np.uint64(1_450_000_000 * 10**6)},
        "vehicle_magnetometer": seldom | _parts("magnetometer_ga[{}]", [0.2, 0.1, 0.4], "012"),
        "vehicle_air_data": seldom | {"baro_alt_meter": 12.0},
        "vehicle_attitude": seldom | _parts("q[{}]", [0.8, 0.0, 0.0, 0.6], "0123"),
    }


def _records(columns):
    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return np.rec.fromarrays(arrays, names=[f"f{place}" for place in range(len(arrays))])


def _ulog(path, topics, delay_ms=0.0, **parameters):
    types = {"f8": "double", "u8": "uint64_t", "u1": "uint8_t", "i4": "int32_t"}

    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    head, added, data = [b"ULog\x01\x12\x35\x01" + bytes(8)], [], []
    for number, (name, columns) in enumerate(topics.items()):
        records, fields = _records(columns), {}
        for place, field in enumerate(columns):
            fields.setdefault(field.partition("[")[0], []).append(records.dtype[place].str[1:])
        spec = "".join(
            f"{types[t[0]]}{f'[{len(t)}]' * (len(t) > 1)} {f};" for f, t in fields.items()
        )
        head.append(message(b"F", f"{name}:{spec}".encode()))
        added.append(message(b"A", struct.pack("<BH", 0, number) + name.encode()))
        data += [(r[0], message(b"D", struct.pack("<H", number) + r.tobytes())) for r in records]
    for name, value in (parameters or {"EKF2_GPS_DELAY": delay_ms}).items():
        key = f"float {name}".encode()
        head.append(message(b"P", bytes([len(key)]) + key + struct.pack("<f", value)))
    path.write_bytes(b"".join(head + added + [body for _, body in sorted(data)]))
    return path


def _ardupilot(trip, old=False, late=0.12):
    """Messages as (name, format characters, columns). All but the IMU's are `late` (s)."""
    often, seldom = _micro(trip.imu.time), _micro(trip.gnss.time + late)
    imu = _parts("Gyr{}", trip.imu.gyro, "XYZ") | _parts("Acc{}", trip.imu.accel, "XYZ")
    other = {name: column + 0.01 for name, column in imu.items()}
    fix = {"Lat": trip.degrees[:, 0], "Lng": trip.degrees[:, 1], "Alt": trip.gnss.geodetic[:, 2]}
    fix |= {"Spd": trip.speed, "GCrs": trip.course, "VZ": trip.gnss.velocity[:, 2]}
    mag = {"MagX": 200, "MagY": 100, "MagZ": 400, "OfsX": 9}
    if old:
        often, seldom = {"TimeMS": often // 1000}, {"TimeMS": seldom // 1000}
        week = {"Status": 3, "TimeMS": seldom["TimeMS"] + 400_000_000, "Week": 1871}
        return [
            ("IMU", "Iffffff", often | imu),
            ("IMU2", "Iffffff", often | other),
            ("GPS", "BIHLLeEefI", week | fix | {"T": seldom["TimeMS"]}),
            ("MAG", "Ihhhh", seldom | mag),
            ("BARO", "Iff", seldom | {"Alt": 12.0, "Press": 1e5}),
            ("ATT", "IccC", seldom | {"Roll": 0, "Pitch": 0, "Yaw": 73.74}),
        ]
    often, seldom = {"TimeUS": often, "I": 0}, {"TimeUS": seldom, "I": 0}
    return [
        ("IMU", "QBfffffff", often | imu | {"T": 45.0}),
        ("IMU", "QBfffffff", often | {"I": 1} | other | {"T": 45.0}),
        ("GPS", "QBBHLLefff", seldom | {"Status": 3, "GWk": 1871} | fix),
        ("GPA", "QBCCC", seldom | {"HAcc": 1.0, "VAcc": 2.0, "SAcc": 0.25}),
        ("MAG", "QBhhhhB", seldom | mag | {"Health": 1}),
        ("BARO", "QBff", seldom | {"Alt": 12.0, "Press": 1e5}),
        ("ATT", "QccC", {"TimeUS": seldom["TimeUS"], "Roll": 0, "Pitch": 0, "Yaw": 73.74}),
    ]


def _dataflash(path, messages, text=False, **parameters):
    scaled = {"c": ("h", 100), "C": ("H", 100), "e": ("i", 100), "E": ("I", 100), "L": ("i", 1e7)}
    definitions = {"FMT": (128, 89, "BBnNZ", "Type,Length,Name,Format,Columns")}
    definitions["PARM"] = (127, 31, "QNf", "TimeUS,Name,Value")
    rows = []
    for name, value in parameters.items():
        packed = b"\xa3\x95\x7f" + struct.pack("<Q16sf", 0, name.encode(), value)
        rows.append((0, f"PARM, 0, {name}, {value}\r\n".encode() if text else packed))
    for name, codes, columns in messages:
        layout = "<" + "".join(scaled.get(code, code)[0] for code in codes)
        new = (len(definitions), 3 + struct.calcsize(layout), codes, ",".join(columns))
        kind = definitions.setdefault(name, new)[0]
        records = _records(columns).tolist()
        for place, row in enumerate(records):
            raw = [
                v if c == "f" else round(v * scaled.get(c, (0, 1))[1])
                for c, v in zip(codes, row, strict=True)
            ]
            line = ", ".join(map(str, (name, *row))).encode() + b"\r\n"
            packed = bytes([0xA3, 0x95, kind]) + struct.pack(layout, *raw)
            rows.append((place / (len(records) - 1), line if text else packed))
    head = [
        f"FMT, {kind}, {size}, {name}, {codes}, {names}\r\n".encode()
        if text
        else b"\xa3\x95\x80"
        + struct.pack("BB4s16s64s", kind, size, *(part.encode() for part in (name, codes, names)))
        for name, (kind, size, codes, names) in definitions.items()
    ]
    path.write_bytes(b"".join(head + [body for _, body in sorted(rows, key=lambda row: row[0])]))
    return path


def _bag(path, trip, kind, fix_clock=0.0, compressed=False, velocity=True, extras=False, status=0):
    """With a `fix_clock` of None, the receiver's headers have no stamp."""
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)

    def new(name, *values):
        return store.types[name.replace("/", "/msg/")](*values)

    def vector(frd):
        return new("geometry_msgs/Vector3", frd[0], -frd[1], -frd[2])

    def header(seconds):
        stamp = new("builtin_interfaces/Time", *divmod(EPOCH * 10**9 + round(1e9 * seconds), 10**9))
        return new("std_msgs/Header", *[0] * (kind == "ros1"), stamp, "frame")

    nine, level, found = np.zeros(9), new("geometry_msgs/Quaternion", 0, 0, 0, 1), []
    for time, gyro, accel in zip(trip.imu.time, trip.imu.gyro, trip.imu.accel, strict=True):
        imu = new(
            "sensor_msgs/Imu", header(time), level, nine, vector(gyro), nine, vector(accel), nine
        )
        found += [(time, "/imu/data", imu)] + [(time, "/spare/imu", imu)] * (
            extras and int(time < 5)
        )
    for row, time in enumerate(trip.gnss.time):
        place, head = (
            (*trip.degrees[row], trip.gnss.geodetic[row, 2]),
            header(-EPOCH if fix_clock is None else time + fix_clock),
        )
        state, covariance = new("sensor_msgs/NavSatStatus", status, 1), np.diag([1.0, 1, 4]).ravel()
        found.append(
            (time, "/gps/fix", new("sensor_msgs/NavSatFix", head, state, *place, covariance, 2))
        )
        north, east, down = trip.gnss.velocity[row]
        twist = new("geometry_msgs/Twist", vector([east, -north, down]), vector([0, 0, 0]))
        found += [(time, "/gps/vel", new("geometry_msgs/TwistStamped", head, twist))] * velocity
        if extras:
            field = new("sensor_msgs/MagneticField", header(time), vector([2e-5, 1e-5, 4e-5]), nine)
            air = new("sensor_msgs/FluidPressure", header(time), 89_874.6, 0)
            pose = new("geometry_msgs/Pose", new("geometry_msgs/Point", 0, 0, 0), level)
            twist = new("geometry_msgs/Twist", vector([trip.speed[row], 0, 0]), vector([0, 0, 0]))
            motion = (
                new("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
                new("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
            )
            odometry = new("nav_msgs/Odometry", header(time), "base_link", *motion)
            found += [(time, "/imu/mag", field), (time, "/air", air), (time, "/odom", odometry)]
            found += [(time, "/odometry/filtered", odometry), (time, "/cmd_vel", found[-4][2])]
    if kind == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
        writer.chunk_threshold = 20_000
        if compressed:
            writer.set_compression(writer.CompressionFormat.LZ4)
    else:
        plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer, serialize = (
            rosbag2.Writer(path, version=8, storage_plugin=plugin),
            store.serialize_cdr,
        )
        if compressed:
            writer.set_compression(rosbag2.CompressionMode.FILE, rosbag2.CompressionFormat.ZSTD)
    with writer:
        topics = {topic: item.__msgtype__ for _, topic, item in found}
        links = {t: writer.add_connection(t, name, typestore=store) for t, name in topics.items()}
        for time, topic, item in sorted(found, key=lambda entry: entry[0]):
            arrival = EPOCH * 10**9 + round(1e9 * (time + 0.003))
            writer.write(links[topic], arrival, serialize(item, item.__msgtype__))
    return path


def _ubx(path, trip):
    """The receiver's own clock is 5,000 s behind the time of the week."""
    from pyubx2 import GET, UBXMessage

    found = []
    for row, time in enumerate(trip.gnss.time):
        fields = {"year": 2025, "month": 7, "day": 8, "hour": 12, "validDate": 1, "fixType": 3}
        fields |= {"gnssFixOk": 1, "lat": trip.degrees[row, 0], "lon": trip.degrees[row, 1]}
        fields |= {"height": round(1e3 * trip.gnss.geodetic[row, 2]), "hAcc": 1000, "vAcc": 2000}
        fields |= {
            f"vel{a}": round(1e3 * v) for a, v in zip("NED", trip.gnss.velocity[row], strict=True)
        }
        fix = UBXMessage("NAV", "NAV-PVT", GET, iTOW=round(1e3 * (216_000 + time)), **fields)
        found.append((time + 0.001, fix.serialize() + b"$GNTXT,01,01,02,hello*00\r\n"))
    counts = np.hstack([np.degrees(trip.imu.gyro) * 4096, trip.imu.accel * 1024]) * [
        1,
        -1,
        -1,
        1,
        -1,
        -1,
    ]
    for time, row in zip(trip.imu.time, np.round(counts).astype(int), strict=True):
        words = [
            code << 24 | c & 0xFFFFFF for code, c in zip((14, 13, 5, 16, 17, 18), row, strict=True)
        ]
        payload = struct.pack(
            "<IHH7I", round(1e3 * (211_000 + time)), 7 << 11, 0, *words, 11 << 24 | 4500
        )
        found.append((time, UBXMessage("ESF", "ESF-MEAS", GET, payload=payload).serialize()))
    path.write_bytes(b"".join(body for _, body in sorted(found)))
    return path


def _phone(folder, trip, platform):
    def save(name, time, columns):
        stamps = EPOCH * 10**9 + np.round(1e9 * time).astype(np.int64)
        _csv(folder / f"{name}.csv", {"time": stamps, "seconds_elapsed": time} | columns)

    def on_phone(frd):
        return {"z": -frd[:, 2], "y": frd[:, 0], "x": frd[:, 1]}

    time, gravity = trip.imu.time, np.tile([0, 0, -9.8], (len(trip.imu.time), 1))
    sign = -1 if platform.startswith("ios") and "standard" not in platform else 1
    save("Gyroscope", time, on_phone(trip.imu.gyro))
    save("Accelerometer", time, on_phone(sign * (trip.imu.accel - gravity)))
    save("Gravity", time, on_phone(sign * gravity))
    if platform == "android":
        save("TotalAcceleration", time, on_phone(trip.imu.accel))
    if platform == "ios raw":
        save("AccelerometerUncalibrated", time, on_phone(-trip.imu.accel / 9.80665))
    save("Magnetometer", time, on_phone(np.tile([20.0, 10, 40], (len(time), 1))))
    (folder / "Annotation.csv").write_text("")
    fixes = {"latitude": trip.degrees[:, 0], "longitude": trip.degrees[:, 1], "speed": trip.speed}
    fixes |= {"altitude": trip.gnss.geodetic[:, 2], "bearing": trip.course}
    fixes = {name: np.append(column[-1], column) for name, column in fixes.items()}
    fixes |= {"horizontalAccuracy": 1, "verticalAccuracy": 2, "speedAccuracy": 0.25}
    save("Location", np.append(-100, trip.gnss.time), fixes | {"bearingAccuracy": 1})
    about = {
        "platform": [platform.split()[0]],
        "standardisation": str("standard" in platform).lower(),
    }
    _csv(folder / "Metadata.csv", about)
    return folder


@pytest.fixture(scope="session")
def files():
    """Writers of each format, from its specification and not from our readers."""

    class Files:
        epoch = EPOCH
        csv, parts, px4, ulog, ardupilot = map(
            staticmethod, (_csv, _parts, _px4, _ulog, _ardupilot)
        )
        dataflash, bag, ubx, phone = map(staticmethod, (_dataflash, _bag, _ubx, _phone))

    return Files
