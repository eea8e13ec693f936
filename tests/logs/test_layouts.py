"""Tables as other programs lay them out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pynmeagps import calc_checksum

from gekf_jax.checks import InputError
from gekf_jax.logs import Config, GnssFormat, load_config, read_gnss, read_log, read_recording


@pytest.fixture
def place(trip):
    columns = {"time_s": trip.gnss.time, "lat_deg": trip.degrees[:, 0]}
    return columns | {"lon_deg": trip.degrees[:, 1], "height_m": trip.gnss.geodetic[:, 2]}


@pytest.fixture
def fixes(files, tmp_path):
    def read(columns, **keys):
        gnss, warnings = read_gnss(files.csv(tmp_path / "gnss.csv", columns), GnssFormat(**keys))
        return gnss, "\n".join(warnings)

    return read


def imu_columns(files, trip):
    columns = {"time_s": trip.imu.time} | files.parts("gyro_{}_rad_s", trip.imu.gyro)
    return columns | files.parts("accel_{}_m_s2", trip.imu.accel)


@pytest.mark.parametrize("held", [False, True])
def test_imu_and_fixes_in_one_table(files, trip, place, tmp_path, held):
    rows = np.arange(len(trip.imu.time))
    spread = {k: np.where(held | (rows % 50 == 0), v[rows // 50], np.nan) for k, v in place.items()}
    logs = read_log(files.csv(tmp_path / "log.csv", spread | imu_columns(files, trip)))
    assert_allclose(logs.gnss.time, trip.gnss.time)
    assert_allclose(logs.gnss.geodetic, trip.gnss.geodetic)
    assert [("Each fix is used once" in text) for text in logs.warnings] == [True] * held


def test_a_file_for_each_sensor(files, trip, place, tmp_path):
    """The accelerometer has stamps of its own, and a gap."""
    stamps = np.delete(np.arange(-0.007, 21, 0.021), np.s_[400:450])
    force = np.column_stack([np.sin(stamps), 0 * stamps, 0 * stamps - 9.8])
    gyro = {"TimestampGyro [s]": trip.imu.time} | files.parts("Gyro{} [rad/s]", trip.imu.gyro)
    accel = {"TimestampAcc [s]": stamps} | files.parts("Acc{} [g]", force / 9.80665)
    folder = tmp_path / "phone"
    files.csv(folder / "a.csv", gyro, "Sensor: a gyroscope\n", ";")
    files.csv(folder / "b.csv", accel, "Sensor: an accelerometer\n", ";")
    files.csv(folder / "c.csv", place)
    files.csv(folder / "truth.csv", place | {"height_m": 0.0})
    (folder / "config.toml").write_text('[imu]\naccel_file = "b.csv"')
    named = read_recording(folder / "a.csv", folder / "c.csv", load_config(folder / "config.toml"))
    for logs in (read_log(folder), named):
        assert_allclose(logs.imu.accel[:, 0], np.sin(logs.imu.time), atol=1e-4)
        assert_allclose(logs.imu.gyro, trip.imu.gyro[np.isin(trip.imu.time, logs.imu.time)])
        assert np.diff(logs.imu.time).max() > 1
        assert_allclose(logs.gnss.geodetic, trip.gnss.geodetic)
    with pytest.raises(InputError, match="give their folder"):
        read_recording(folder / "a.csv", folder / "c.csv")


def test_gyro_and_accelerometer_on_rows_of_their_own(files, trip, place, tmp_path):
    odd = np.arange(len(trip.imu.time)) % 2 == 1
    columns = imu_columns(files, trip)
    columns |= {
        k: np.where(odd == ("gyro" in k), v, np.nan) for k, v in columns.items() if k[0] != "t"
    }
    logs = read_recording(files.csv(tmp_path / "a", columns), files.csv(tmp_path / "b", place))
    assert_allclose(logs.imu.gyro, trip.imu.gyro[odd])
    assert_allclose(logs.imu.accel, trip.imu.accel[odd], atol=0.15)


def test_speed_and_course_give_velocity(trip, place, fixes):
    course = np.where(trip.gnss.time == 3, -1, trip.course)
    more = {"speed (km/h)": 3.6 * trip.speed, "bearing": course, "heading_deg": 7}
    gnss, warnings = fixes(place | more | {"speed_acc_m_s": 0.1, "heading_acc_deg": 3, "eph": 1.5})
    assert np.isnan(gnss.velocity[3]).all() and not warnings
    assert_allclose(gnss.velocity[4:, :2], trip.gnss.velocity[4:, :2])
    level = np.hypot(*gnss.velocity_sigma[4:, :2].T)
    assert_allclose(level, np.hypot(0.1, np.radians(3) * trip.speed[4:]))
    assert_allclose(gnss.position_sigma[0], [1.5, 1.5, 3])


@pytest.mark.parametrize(
    ("factor", "turn", "words"), [(3.6, 0, "times as fast"), (1, 15, "off the")]
)
def test_a_speed_or_course_that_the_track_denies_is_not_used(make_trip, fixes, factor, turn, words):
    trip = make_trip(seconds=80)
    columns = {"time_s": trip.gnss.time, "height_m": 5, "speed": factor * trip.speed}
    columns |= {"lat_deg": trip.degrees[:, 0], "lon_deg": trip.degrees[:, 1]}
    gnss, warnings = fixes(columns | {"heading": (trip.course + turn) % 360})
    assert gnss.velocity is None and words in warnings


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("fix_type", 3, 0),
        ("Fix Type", 6, 2),
        ("status", 0, -1),
        ("fix", 1, 0),
        ("fix_quality", 1, 0),
        ("status", "RTK", "NO_FIX"),
        ("valid", "true", "false"),
    ],
)
def test_rows_marked_as_no_fix_are_skipped(place, fixes, heading, good, bad):
    gnss, warnings = fixes(place | {heading: [good] * 5 + [bad] * 3 + [good] * 13})
    assert (
        np.array_equal(gnss.time, np.r_[:5, 8:21]) and "3 rows that the receiver marks" in warnings
    )


def test_columns_that_only_look_like_hints_do_no_harm(place, fixes):
    gnss, warnings = fixes(place | {"i": range(21), "status": 0, "track": "A1", "speed": "slow"})
    assert len(gnss.time) == 21 and gnss.velocity is None and not warnings
    gnss, warnings = fixes(place | {"hAcc": 1500})
    assert gnss.position_sigma is None and "'hAcc' is not used" in warnings


def test_millimetres_taken_for_metres_are_refused(place, fixes):
    with pytest.raises(InputError, match=r"line 2: a height of 30\d km.*length_unit"):
        fixes(place | {"height_m": 300_900})


def test_the_csv_files_of_px4(files, trip, tmp_path):
    for name, columns in files.px4(trip, old=True).items():
        files.csv(tmp_path / f"flight_{name}_0.csv", columns)
    logs = read_log(tmp_path)
    assert_allclose(logs.imu.accel, trip.imu.accel)
    assert_allclose(logs.gnss.geodetic, trip.gnss.geodetic, rtol=2e-6)
    assert_allclose(logs.gnss.position_sigma, trip.gnss.position_sigma)
    assert logs.barometer and logs.sensors["magnetometer"] and not logs.warnings


def test_ardupilots_table_of_two_imus(files, trip, tmp_path):
    first, second, gps = (columns for *_, columns in files.ardupilot(trip)[:3])
    pairs = {k: np.broadcast_arrays(first[k], second[k], trip.imu.time)[:2] for k in first}
    both = {name: np.column_stack(pair).ravel() for name, pair in pairs.items()}
    paths = files.csv(tmp_path / "IMU.csv", both), files.csv(tmp_path / "GPS.csv", gps)
    logs = read_recording(*paths)
    assert_allclose(logs.imu.gyro, trip.imu.gyro)
    assert_allclose(logs.gnss.velocity, trip.gnss.velocity)
    assert 'took "0" of "0", "1"' in logs.warnings[0]
    assert_allclose(
        read_recording(*paths, Config(imu={"source": 1})).imu.gyro, trip.imu.gyro + 0.01
    )


def test_what_rostopic_prints(files, trip, tmp_path):
    def stamps(time):
        header = files.epoch * 10**9 + np.round(1e9 * time).astype(np.int64)
        return {"%time": header + 10**7, "field.header.stamp": header, "field.header.frame_id": "a"}

    imu = stamps(trip.imu.time) | files.parts(
        "field.angular_velocity.{}", trip.imu.gyro * [1, -1, -1]
    )
    imu |= files.parts("field.linear_acceleration.{}", trip.imu.accel * [1, -1, -1])
    fix = stamps(trip.gnss.time) | {"field.status.status": [-1] + [0] * 20, "field.altitude": 9.0}
    fix |= files.parts("field.{}itude", trip.degrees, ("lat", "long"))
    fix |= files.parts("field.position_covariance{}", [4.0, 0, 0, 0, 9, 0, 0, 0, 16], range(9))
    logs = read_recording(files.csv(tmp_path / "a", imu), files.csv(tmp_path / "b", fix))
    assert_allclose(logs.imu.accel, trip.imu.accel)
    assert_allclose(logs.gnss.time - files.epoch, trip.gnss.time[1:], atol=1e-6)
    assert_allclose(logs.gnss.position_sigma[0], [3, 2, 4])


def sentences(*bodies):
    each = (body.format(f"0800{second:02}.00") for second in range(10) for body in bodies)
    return "".join(f"${body}*{calc_checksum(body)}\r\n" for body in each).encode()


GGA = "GGA,{},5130.000,N,00010.000,W,1,09,1.0,20.0,M,45.0,M,,"
VTG, ZDA = "GPVTG,180.0,T,,M,36.0,N,66.7,K,A", "GPZDA,{},06,01,2025,00,00"


@pytest.mark.parametrize(
    "bodies",
    [
        ("GP" + GGA, "GL" + GGA, "GNRMC,{},A,5130.000,N,00010.000,W,36.0,180.0,060125,,,A"),
        ("GP" + GGA, VTG, ZDA),
        (VTG, ZDA, "GP" + GGA),
    ],
)
@pytest.mark.parametrize("binary", [False, True])
def test_nmea_of_several_talkers_and_after_binary_messages(tmp_path, bodies, binary):
    from pyubx2 import GET, UBXMessage

    other = UBXMessage("MON", "MON-VER", GET, payload=b"A\0" * 200).serialize()
    (path := tmp_path / "log").write_bytes(other * binary + sentences(*bodies))
    gnss, warnings = read_gnss(path, GnssFormat(time_base="gps-week"))
    assert_allclose(gnss.time, 86_400 + 8 * 3600 + 18 + np.arange(10))  # a Monday
    assert_allclose(gnss.velocity[:, :2], np.tile([-18.52, 0], (10, 1)), atol=1e-9)
    assert not warnings


@pytest.mark.parametrize(
    ("heading", "base", "first"), [("GPST", "utc-day", -18), ("utc", "gps-week", 86_418)]
)
def test_a_heading_names_the_clock_of_its_dates(fixes, heading, base, first):
    columns = {heading: ["2025-01-06 01:00:00", "2025-01-06 01:00:01"], "lat_deg": 50, "lon_deg": 9}
    assert fixes(columns | {"height_m": 1}, time_base=base)[0].time[0] == 3600 + first


def test_only_rtklibs_own_line_says_that_heights_are_geodetic(tmp_path):
    (path := tmp_path / "a.pos").write_text(
        "% inp file : maps/geodetic/a.obs\n% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix)\n"
        "% GPST latitude(deg) longitude(deg) height(m) Q\n2348 10.0 50 9 1 1\n2348 11.0 50 9 1 1\n"
    )
    assert read_gnss(path)[1] == []


def test_kf_gins_with_velocity_and_an_odometer(trip, tmp_path):
    imu, gnss, ones = trip.imu, trip.gnss, np.ones((21, 3))
    np.savetxt(tmp_path / "a", np.c_[imu.time, imu.gyro / 50, imu.accel / 50, 0 * imu.time + 7])
    np.savetxt(
        tmp_path / "b",
        np.c_[gnss.time, trip.degrees, ones[:, 0], gnss.velocity, 2 * ones, ones / 4],
    )
    config = Config(imu={"format": "kf-gins"}, gnss={"format": "kf-gins"})
    logs = read_recording(tmp_path / "a", tmp_path / "b", config)
    assert_allclose(logs.gnss.velocity, gnss.velocity)
    assert (logs.gnss.position_sigma[0, 0], logs.gnss.velocity_sigma[0, 0]) == (2, 0.25)
    assert_allclose(logs.odometer.value, 7)


def test_a_title_of_very_many_blanks(files, place, tmp_path):
    """This took time in the square of its length, and so would not end."""
    path = files.csv(tmp_path / "a", place, "Log" + " \t" * 150_000 + "of today\n", " ")
    assert len(read_gnss(path)[0].time) == 21


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 1000 + "]" * 1000,
        "a." * 1000 + "b = 1",
        "[gate]\ntimeout = " + "9" * 400,
        "a = " + "9" * 5000,
    ],
    ids=["lists", "tables", "integer", "longer integer"],
)
def test_outlandish_toml_is_refused_in_one_line(tmp_path, text):
    (path := tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=r"^\S+a.toml: it is nested over 20 deep, or .*64 bits.*$"):
        load_config(path)
