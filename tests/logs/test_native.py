"""The logs of autopilots, robots, receivers and phones."""

import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pygeomag import GeoMag

from gekf_jax.checks import InputError
from gekf_jax.logs import Config, read_gnss, read_imu, read_log, read_recording
from gekf_jax.logs.recording import load

FIELD = [2e-5, 1e-5, 4e-5]


def assert_holds(logs, trip, start, imu=1e-6):
    assert_allclose(logs.imu.time - start, trip.imu.time, atol=1e-6, rtol=0)
    assert_allclose(logs.imu.gyro, trip.imu.gyro, atol=imu)
    assert_allclose(logs.imu.accel, trip.imu.accel, atol=imu)
    assert_allclose(logs.gnss.time - start, trip.gnss.time, atol=1e-6, rtol=0)
    assert_allclose(logs.gnss.geodetic[:, :2], trip.gnss.geodetic[:, :2], atol=2e-9, rtol=0)
    assert_allclose(logs.gnss.geodetic[:, 2], trip.gnss.geodetic[:, 2], atol=0.006, rtol=0)
    assert_allclose(logs.gnss.velocity[:, :2], trip.gnss.velocity[:, :2], atol=0.006)


def told(logs):
    return "\n".join(logs.warnings)


@pytest.mark.parametrize("old", [False, True])
def test_px4(files, trip, tmp_path, old):
    loaded = load(files.ulog(tmp_path / "no suffix", files.px4(trip, old)), None)
    logs = loaded.recording
    assert_holds(logs, trip, 30)
    assert_allclose(logs.gnss.position_sigma, trip.gnss.position_sigma)
    assert_allclose(logs.gnss.velocity_sigma, 0.25)
    assert_allclose(logs.sensors["magnetometer"].value[3], FIELD)
    assert logs.barometer.value[3] == 12 and not logs.warnings
    assert np.argwhere(logs.imu.clipped).tolist() == [[77, 5]]
    assert_allclose(loaded.onboard.attitude[0], [0, 0, 0.6, 0.8], atol=1e-9)


def test_the_earths_field_is_that_of_the_receivers_date(files, trip, tmp_path):
    logs = read_log(files.ulog(tmp_path / "a.ulg", files.px4(trip)))
    then = GeoMag(base_year=2015).calculate(*trip.degrees[0], 0.3, 2015.95)
    assert_allclose(
        1e9 * logs.sensors["magnetometer"].context[0], [then.x, then.y, then.z], atol=60
    )


def test_px4s_own_delay_is_taken_off_and_an_aid_can_be_left_out(files, trip, tmp_path):
    path = files.ulog(tmp_path / "a.ulg", files.px4(trip), delay_ms=125)
    logs = read_log(path, Config(magnetometer={"source": "none"}))
    assert_allclose(logs.gnss.time, trip.gnss.time + 29.875)
    assert not logs.sensors and logs.barometer


@pytest.mark.parametrize("layout", ["new", "old", "text"])
def test_ardupilot(files, trip, tmp_path, layout):
    path = files.dataflash(
        tmp_path / "log", files.ardupilot(trip, layout == "old"), layout == "text"
    )
    loaded = load(path, None)
    logs = loaded.recording
    assert_holds(logs, trip, 30)
    assert_allclose(logs.gnss.velocity[:, 2], trip.gnss.velocity[:, 2], atol=1e-6)
    assert layout == "old" or np.allclose(logs.gnss.position_sigma, trip.gnss.position_sigma)
    assert_allclose(logs.sensors["magnetometer"].value[3], FIELD)
    assert_allclose(loaded.onboard.attitude[0], [0, 0, 0.6, 0.8], atol=1e-4)
    assert (
        len(logs.warnings) == 3
        and "0.12 s late" in told(logs)
        and "imu.source" in told(logs)
        and "sea level" in told(logs)
    )
    second = read_log(path, Config(imu={"source": 1}))
    assert_allclose(second.imu.gyro, trip.imu.gyro + 0.01, atol=1e-6)
    with pytest.raises(InputError, match='source is 2, but the log has "IMU'):
        read_log(path, Config(imu={"source": 2}))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", ["ros1", "db3", "mcap"])
def test_bags(files, trip, tmp_path, kind, compressed):
    logs = read_log(files.bag(tmp_path / "bag", trip, kind, compressed=compressed, extras=True))
    assert_holds(logs, trip, files.epoch)
    assert_allclose(logs.gnss.velocity, trip.gnss.velocity)
    assert_allclose(logs.gnss.position_sigma, trip.gnss.position_sigma)
    assert_allclose(logs.sensors["magnetometer"].value[3], FIELD)
    assert_allclose(logs.barometer.value, 1000, atol=0.1)  # in the standard atmosphere
    assert_allclose(logs.odometer.value, trip.speed)
    (warning,) = logs.warnings
    assert 'took "/imu/data" of "/imu/data", "/spare/imu". Set imu.source' in warning


def test_a_topic_can_be_chosen_and_one_file_of_a_bag_given(files, trip, tmp_path):
    (part,) = files.bag(tmp_path / "bag", trip, "mcap", extras=True).glob("*.mcap")
    logs = read_log(part.rename(tmp_path / "alone"), Config(imu={"source": "spare/imu"}))
    assert len(logs.imu.time) == 250


@pytest.mark.parametrize("seconds", [-1.7e9, 3600, -2])
def test_headers_on_different_clocks_give_way_to_arrival_times(files, trip, tmp_path, seconds):
    logs = read_log(files.bag(tmp_path / "a.bag", trip, "ros1", fix_clock=seconds))
    assert_allclose(logs.gnss.time - files.epoch, trip.gnss.time + 0.003, atol=1e-6)
    assert_allclose(logs.gnss.velocity, trip.gnss.velocity)
    assert "arrival times are used" in told(logs)


def test_ubx(files, trip, tmp_path):
    path = files.ubx(tmp_path / "log", trip)
    logs = read_log(path)
    assert_holds(logs, trip, 216_000, imu=5e-4)
    assert_allclose(logs.gnss.position_sigma, trip.gnss.position_sigma)
    assert_allclose(logs.odometer.value, 4.5)
    dated = read_gnss(path, Config(gnss={"time_base": "utc-1970"}).gnss)[0]
    assert dated.time[0] == 1751976000 - 18


@pytest.mark.parametrize("platform", ["android", "ios", "ios raw", "ios standard"])
def test_sensor_logger(files, trip, tmp_path, platform):
    folder = files.phone(tmp_path / "walk", trip, platform)
    assert_holds(
        read_recording(folder / "Gyroscope.csv", folder / "Location.csv"), trip, files.epoch
    )
    for path in (folder, shutil.make_archive(tmp_path / "walk", "zip", tmp_path, "walk")):
        logs = read_log(path)
        assert_holds(logs, trip, files.epoch)
        assert_allclose(logs.sensors["magnetometer"].value[3], FIELD)
        (warning,) = logs.warnings
        assert "1 row from before the recording began" in warning


def test_a_phones_file_with_a_damaged_header_is_named(files, trip, tmp_path):
    path = files.phone(tmp_path / "walk", trip, "android") / "Location.csv"
    path.write_text(path.read_text().replace("horizontalAccuracy", "other"))
    with pytest.raises(InputError, match=r"Location\.csv, line 1: the header lacks"):
        read_log(path.parent)


def each_format(files, trip, folder):
    yield files.ulog(folder / "a.ulg", files.px4(trip))
    yield files.dataflash(folder / "a.bin", files.ardupilot(trip))
    yield files.ubx(folder / "a.ubx", trip)
    yield files.bag(folder / "a.bag", trip, "ros1")
    for kind in ("db3", "mcap"):
        yield next(files.bag(folder / kind, trip, kind).glob(f"*.{kind}"))


def test_a_cut_log_gives_what_can_be_read(files, trip, tmp_path):
    for path in each_format(files, trip, tmp_path):
        data = path.read_bytes()
        path.write_bytes(data[: int(0.7 * len(data)) | 1])
        logs = read_log(path)
        count = len(logs.imu.time)
        assert 500 < count < 850, path
        # SQLite fills a page from its end, so a cut page loses its first messages.
        rows = np.round(50 * (logs.imu.time - logs.imu.time[0])).astype(int)
        assert rows[-1] < count + 12
        assert_allclose(logs.imu.accel, trip.imu.accel[rows], atol=5e-4)
        assert "cut short" in told(logs), path


def test_damage_in_the_middle_loses_only_its_own_messages(files, trip, tmp_path):
    for path in list(each_format(files, trip, tmp_path))[:3]:
        data = bytearray(path.read_bytes())
        data[len(data) // 2 : len(data) // 2 + 300] = b"\x55" * 250
        path.write_bytes(data)
        logs = read_log(path)
        assert 990 < len(logs.imu.time) < 1001 and "damaged" in told(logs), path


def test_a_missing_library_is_named_with_the_cure(files, trip, tmp_path, monkeypatch):
    paths = list(each_format(files, trip, tmp_path))[:4]
    for path, name in zip(
        paths, ("pyulog", "pymavlink.DFReader", "pyubx2", "rosbags.typesys"), strict=True
    ):
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(InputError, match=rf"pip install {name[:6]}.*gekf_jax\[formats\]"):
            read_log(path)


def test_an_imu_from_one_log_with_fixes_from_another(files, trip, tmp_path):
    topics = files.px4(trip)
    fixes = files.csv(tmp_path / "gps.csv", topics.pop("vehicle_gps_position"))
    path = files.ulog(tmp_path / "indoors.ulg", topics)
    assert len(read_imu(path)[0].time) == len(trip.imu.time)
    with pytest.raises(InputError, match=r"a PX4 ULog with no GNSS fixes\. Give them as a second"):
        read_log(path)
    assert_holds(read_recording(path, fixes), trip, 30)


def test_a_magnetometer_in_another_unit_is_left_out_until_that_is_given(files, trip, tmp_path):
    topics = files.px4(trip)
    topics["vehicle_magnetometer"] |= files.parts(
        "magnetometer_ga[{}]", [200.0, 100.0, 400.0], "012"
    )
    path = files.ulog(tmp_path / "a.ulg", topics)
    assert not (logs := read_log(path)).sensors and "magnetometer.unit" in told(logs)
    logs = read_log(path, Config(magnetometer={"unit": "mT"}))
    assert_allclose(logs.sensors["magnetometer"].value[0], FIELD)


@pytest.mark.parametrize(
    ("name", "samples", "aids"),
    [
        ("px4/ekf_failure.ulg", 15_843, {"barometer", "magnetometer"}),
        ("ardupilot/log171.bin", 11_916, {"barometer", "magnetometer"}),
        ("ros1/test1.bag", 11_865, {"odometer"}),
        ("iphone", 15_057, {"barometer"}),
        ("android", 9_334, {"barometer"}),
        ("phone-drive", 49_913, set()),
        ("ublox/ublox-neo-m8u.log", 290, set()),
    ],
)
def test_real_logs_read_with_no_settings(recordings, name, samples, aids):
    logs = read_log(recordings / "native" / name)
    assert len(logs.imu.time) == samples
    assert logs.readings.keys() - {"gnss_position", "gnss_velocity"} == aids
    assert 9 < np.linalg.norm(np.median(logs.imu.accel, axis=0)) < 10.5
    assert "sign" not in told(logs)


def test_a_folder_that_holds_a_native_log_is_refused_with_that_logs_name(tmp_path):
    (tmp_path / "flight.ulg").touch()
    with pytest.raises(InputError, match=r"give that file: .*flight\.ulg"):
        read_log(tmp_path)
