"""What the formats' own sources say of stamps, heights, flags and units."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyubx2 import GET, UBXMessage

import gekf_jax as gekf
from gekf_jax.logs import Config, load_config, read_gnss, read_imu, read_log, read_scalar
from gekf_jax.logs.formats.messages import pressure_height
from gekf_jax.logs.outputs.exchange import write_gpx
from gekf_jax.logs.recording import load
from gekf_jax.logs.rows import Rows
from gekf_jax.navigation.inputs import with_logged_settings

RENAMED = {"latitude_deg": "latitude", "longitude_deg": "longitude", "vel_n_m_s": "vel_north"}
RENAMED |= {"altitude_msl_m": "altitude_msl", "altitude_ellipsoid_m": "altitude_ellipsoid"}
RENAMED |= {"vel_e_m_s": "vel_east", "vel_d_m_s": "vel_down", "s_variance_m_s": "speed_accuracy"}


@pytest.mark.parametrize(
    ("parameters", "sampled"),
    [
        ({"EKF2_GPS_DELAY": 110}, False),
        ({"SENS_GPS0_DELAY": 110, "SENS_GPS1_DELAY": 50}, False),
        ({"SENS_GNSS0_DELAY": 110}, False),
        ({"SENS_GPS0_DELAY": 200}, True),
    ],
)
def test_px4_fixes_are_stamped_when_they_were_true(files, trip, tmp_path, parameters, sampled):
    topics = files.px4(trip)
    fixes = topics.pop("vehicle_gps_position")
    true = fixes["timestamp"]
    fixes |= {"timestamp": true + 110_000, "timestamp_sample": true if sampled else 0 * true}
    topics["sensor_gnss"] = {RENAMED.get(key, key): value for key, value in fixes.items()}
    logs = read_log(files.ulog(tmp_path / "a.ulg", topics, **parameters))
    assert_allclose(logs.gnss.time - 30, trip.gnss.time, atol=1e-6)
    assert_allclose(logs.gnss.velocity, trip.gnss.velocity)
    assert_allclose(logs.gnss.geodetic, trip.gnss.geodetic)


def test_px4s_selected_receiver_is_nested(files, trip, tmp_path):
    fixes = files.px4(trip)["vehicle_gps_position"]
    columns = {"timestamp": fixes["timestamp"] + 90_000, "timestamp_sample": fixes["timestamp"]}
    columns |= {f"receiver.{RENAMED.get(key, key)}": value for key, value in fixes.items()}
    found, _ = read_gnss(files.csv(tmp_path / "vehicle_gnss_0.csv", columns))
    assert_allclose(found.time - 30, trip.gnss.time, atol=1e-6)
    assert_allclose(found.geodetic, trip.gnss.geodetic)


def test_px4_states_its_antennas(files, trip, tmp_path):
    topics = files.px4(trip)
    fixes = topics["vehicle_gps_position"]
    fixes |= {"heading": np.where(trip.gnss.time < 5, np.nan, 1.0), "heading_offset": np.nan}
    fixes |= {"heading_accuracy": 0.01, "altitude_msl_m": fixes["altitude_ellipsoid_m"]}
    parameters = {"EKF2_GPS_POS_X": 0.5, "EKF2_IMU_POS_X": 0.125, "EKF2_GPS_YAW_OFF": 30}
    path = files.ulog(tmp_path / "a.ulg", topics, **parameters)
    logs = read_log(path)
    assert "only heights above sea level" in logs.warnings[0]
    assert logs.heading.time[0] == pytest.approx(35)
    assert_allclose(logs.heading.value, 1 - np.pi / 6)
    settings = with_logged_settings(gekf.Settings(), logs)
    assert settings.gnss.lever_arm.tolist() == [0.375, 0, 0]
    assert 0.01 < settings.heading.sigma < np.radians(2)
    measured = gekf.Settings().replace(gnss={"lever_arm": [1, 2, 3]})
    assert with_logged_settings(measured, logs).gnss.lever_arm.tolist() == [1, 2, 3]
    assert "gnss" not in read_log(path, Config(gnss={"lever_arm": [0, 0, 0]})).logged_settings


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize(("code", "field"), [("f", "Und"), ("e", "AEl")])
def test_ardupilots_delay_heights_and_antennas(files, trip, tmp_path, code, field, text):
    imu, _, gps, gpa, _, baro, _ = files.ardupilot(trip, late=0.2)
    height = trip.gnss.geodetic[:, 2]
    gps = ("GPS", gps[1] + "f", gps[2] | {"Alt": height - 47, "Yaw": 90.0 * (trip.gnss.time > 4)})
    gpa = ("GPA", gpa[1] + code, gpa[2] | {field: -47.0 if field == "Und" else height})
    baro = ("BARO", baro[1] + "B", baro[2] | {"H": 1 * (trip.gnss.time < 15)})
    parameters = {"GPS1_DELAY_MS": 200, "GPS1_POS_X": 0.5, "INS_POS1_X": 0.25, "INS_POS1_Z": 0.5}
    path = files.dataflash(tmp_path / "a.bin", [imu, gps, gpa, baro], text, **parameters)
    logs = read_log(path)
    assert not logs.warnings
    assert_allclose(logs.gnss.time - 30, trip.gnss.time, atol=1e-6)
    assert_allclose(logs.gnss.geodetic[:, 2], height, atol=0.011)
    assert logs.logged_settings["gnss"]["lever_arm"].tolist() == [0.25, 0, -0.5]
    assert_allclose(logs.heading.value, np.full(16, np.pi / 2))
    assert len(logs.barometer.time) == 15


@pytest.mark.parametrize("flagged_by", ["NAV-SOL", "NAV-STATUS", "invalidLlh", "gnssFixOk"])
def test_any_ubx_message_rules_a_fix_out(tmp_path, flagged_by):
    data = b""
    for second in range(10):
        is_ok = second != 4
        sound = {"NAV-SOL": 1, "NAV-STATUS": 1, "invalidLlh": 1, "gnssFixOk": 1, flagged_by: is_ok}
        tow = 1000 * second
        solution = struct.pack("<I6xBB40x", tow, 3, sound["NAV-SOL"])
        status = struct.pack("<IBB10x", tow, 3, sound["NAV-STATUS"])
        data += UBXMessage("NAV", "NAV-SOL", GET, payload=solution).serialize()
        flags = {"gnssFixOk": int(sound["gnssFixOk"]), "invalidLlh": int(not sound["invalidLlh"])}
        fix = UBXMessage("NAV", "NAV-PVT", GET, iTOW=tow, fixType=3, lat=47.0, lon=8.0, **flags)
        data += fix.serialize() + UBXMessage("NAV", "NAV-STATUS", GET, payload=status).serialize()
    (tmp_path / "a.ubx").write_bytes(data)
    assert read_gnss(tmp_path / "a.ubx")[0].time.tolist() == [0, 1, 2, 3, 5, 6, 7, 8, 9]


def test_a_speed_that_a_host_sent_is_put_on_the_receivers_clock(tmp_path):
    data = b""
    for tag in range(50_000, 51_000, 100):
        payload = struct.pack("<IHHII", tag - 20_000, 1 << 11 | 8, 0, 11 << 24 | 4500, tag)
        data += UBXMessage("ESF", "ESF-MEAS", GET, payload=payload).serialize()
    (tmp_path / "a.ubx").write_bytes(data)
    speeds, _ = read_scalar(tmp_path / "a.ubx", "speed")
    assert speeds.time[0] == 50 and speeds.value[0] == 4.5


def test_ros_headers_that_were_never_set(files, trip, tmp_path):
    path = files.bag(tmp_path / "bag", trip, "sqlite", fix_clock=None)
    for fixes in (read_gnss(path)[0], read_log(path).gnss):
        assert_allclose(fixes.time - files.epoch, trip.gnss.time, atol=0.01)
        assert_allclose(fixes.velocity, trip.gnss.velocity)


def test_a_ros_driver_with_its_own_unit_and_no_status(files, trip, tmp_path):
    path = files.bag(tmp_path / "bag", trip, "sqlite", status=-2)
    logs = read_log(path, Config(imu={"gyro_unit": "2 rad/s"}))
    assert_allclose(logs.imu.gyro, 2 * trip.imu.gyro)
    assert len(logs.gnss.time) == len(trip.gnss.time)
    assert [warning for warning in logs.warnings if "never sets" not in warning] == []


@pytest.mark.parametrize(("pressure", "height"), [(89_874.6, 1000), (898.746, 1000), (3e5, np.nan)])
def test_the_unit_of_a_pressure_follows_from_its_size(pressure, height):
    rows = Rows("air", np.arange(2), {"pressure": np.full(2, pressure)})
    pressure_height(rows)
    assert_allclose(rows.columns["height"], height, atol=0.1)
    assert len(rows.warnings) == (pressure != 89_874.6)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (f"{'3.04':>9}{'OBSERVATION DATA':>27}{'M':>5}{'':19}RINEX VERSION / TYPE\n", "RINEX"),
        ("# Version: v3\n# Raw,utcTimeMillis,TimeNanos\nRaw,1,2\n", "GnssLogger"),
        ('[{"sensor":"Gyroscope","time":"1"}]', "Sensor Logger's JSON"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    (tmp_path / "log").write_text(content)
    with pytest.raises(gekf.InputError, match=f"{name}.*not read"):
        read_gnss(tmp_path / "log")


def test_a_phone_that_has_no_speed_is_not_at_rest(files, tmp_path):
    columns = {"time": 10**18 + 10**9 * np.arange(3), "seconds_elapsed": np.arange(3)}
    columns |= {"latitude": 47.0, "longitude": 8.0, "altitude": 400.0, "horizontalAccuracy": 4.0}
    columns |= {"speed": [9, 0, 0], "speedAccuracy": [0.3, 0, 0.3], "bearing": 0.0}
    fixes, _ = read_gnss(files.csv(tmp_path / "Location.csv", columns))
    assert_allclose(fixes.velocity[:, 0], [9, np.nan, 0])


@pytest.mark.parametrize(("base", "zero"), [("gps-1980", 0), ("gps-1970", 315_964_800)])
def test_a_track_is_dated_in_utc(files, trip, tmp_path, base, zero):
    samples = {"time_s": zero + 2371 * 604_800 + 300_000 + trip.imu.time}
    samples |= files.parts("gyro_{}_rad_s", trip.imu.gyro)
    samples |= files.parts("accel_{}_m_s2", trip.imu.accel)
    fixes = {"gps_week": 2371, "tow_s": 300_000 + trip.gnss.time, "height_m": 300.0}
    fixes |= {"lat_deg": trip.degrees[:, 0], "lon_deg": trip.degrees[:, 1]}
    paths = files.csv(tmp_path / "imu.csv", samples), files.csv(tmp_path / "gnss.csv", fixes)
    loaded = load(*paths, Config(gnss={"time_base": base}))
    gnss = loaded.recording.gnss
    write_gpx(tmp_path / "a.gpx", gekf.Trajectory(gnss.time, gnss.geodetic), to_utc=loaded.to_utc)
    assert "<time>2025-06-18T11:19:42.000Z</time>" in (tmp_path / "a.gpx").read_text()


def test_a_multirotor_that_weaves_is_not_taken_for_degrees(files, tmp_path):
    stamps = np.arange(3000) / 50
    gyro = np.outer(1.2 * np.sin(2 * stamps), [1, 0, 0])
    accel = np.random.default_rng(0).normal([0, 0, -10.5], 0.1, gyro.shape)
    columns = {"time_s": stamps} | files.parts("gyro_{}_rad_s", gyro)
    path = files.csv(tmp_path / "imu.csv", columns | files.parts("accel_{}_m_s2", accel))
    assert read_imu(path)[1] == []


def test_a_bad_first_stamp_names_its_own_line(tmp_path):
    (tmp_path / "a.csv").write_text("time_s,speed_m_s,other_m\nnoon,1,2\nlater,1,2\n")
    with pytest.raises(gekf.InputError, match="line 2: cannot read 'noon'"):
        read_scalar(tmp_path / "a.csv", "speed")


def test_huge_toml_is_refused_by_its_line_or_its_depth(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text("[ranges]\nanchors = [\n" + "[1, 2, 3],\n" * 9000 + "]\nsigna = 1\n")
    with pytest.raises(gekf.InputError, match=r"line 9004.*Did you mean 'sigma'"):
        load_config(path)
    path.write_text(".".join(["a"] * 20_000) + " = 1\n")
    with pytest.raises(gekf.InputError, match="nested"):
        load_config(path)
