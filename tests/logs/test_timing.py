"""Two logs against each other, and the real recordings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

from gekf_jax.checks import InputError
from gekf_jax.logs.cleaning.timing import check_motion, check_overlap
from gekf_jax.logs.readers import read_gnss, read_imu, read_trajectory
from gekf_jax.logs.settings.reading import ImuFormat
from gekf_jax.logs.settings.toml_file import parse_toml
from gekf_jax.records import GnssLog, ImuLog

SPAN = np.arange(300.0)
DATED, OF_WEEK = 1752003258 + SPAN, 243258 + SPAN


@pytest.mark.parametrize(
    ("imu", "gnss", "cause"),
    [
        (SPAN[:10] + 18, SPAN[:10], "GPS time and the other in UTC"),
        (OF_WEEK, DATED, 'time_base = "gps-week"'),
        (DATED, OF_WEEK, "add 1751760000"),
        (DATED - 315964800, DATED, 'time_base = "gps-1980"'),
        (DATED % 86400, DATED, 'time_base = "utc-day"'),
        (OF_WEEK, OF_WEEK * 1000, "factor of 1000"),
        (DATED + 7200, DATED, "time zone: add 7200"),
        (SPAN + 604790, SPAN + 5, None),
        (SPAN, DATED, "different recordings"),
    ],
)
def test_logs_that_do_not_overlap_are_refused_with_the_likely_cause(imu, gnss, cause):
    with pytest.raises(InputError, match=cause or "rollover.*add 604800"):
        check_overlap(imu, gnss)


def test_overlapping_logs():
    assert check_overlap(DATED, DATED[18:]) == []
    assert "add 18 to the time_offset of b" in check_overlap(DATED, DATED - 18, "a", "b")[0]
    assert "share only 19.0 s" in check_overlap(SPAN, SPAN + 280)[0]


def turn_rate(seed):
    return 2 * gaussian_filter1d(np.random.default_rng(seed).normal(size=4000), 30)


def drive(rate, gyro, shift=0.0):
    time = np.arange(4000) / 10
    track = np.cumsum(np.exp(1j * np.cumsum(rate) / 10)) / 6.37e6
    geodetic = np.column_stack([0.8 + track.real, track.imag / np.cos(0.8), 0 * time])
    imu = ImuLog(time + shift, np.outer(gyro, [0, 0, 1]), np.tile([0, 0, -9.8], (4000, 1)))
    return imu, GnssLog(time[::10], geodetic[::10])


def test_turns_reveal_clocks_units_and_signs():
    rate = turn_rate(0)
    assert check_motion(*drive(rate, rate)) == []
    assert "add 18 to" in check_motion(*drive(rate, rate, 18))[0]
    assert "add -18 to" in check_motion(*drive(rate, rate, -18))[0]
    assert "7 s later" in check_motion(*drive(rate, rate, 7))[0]
    assert "signs" in check_motion(*drive(rate, -rate))[0]
    with pytest.raises(InputError, match='gyro_unit = "deg/s"'):
        check_motion(*drive(rate, np.degrees(rate)))


def test_motion_that_cannot_tell_raises_no_alarm():
    weave = 0.2 * np.sin(2 * np.pi * np.arange(4000) / 180)
    assert check_motion(*drive(weave, weave)) == []
    assert check_motion(*drive(0 * weave, 0 * weave)) == []
    assert not any(check_motion(*drive(turn_rate(k), turn_rate(k + 50))) for k in range(20))


DRIVE = """
columns = ["accel_x", "accel_y", "accel_z", "gyro_x", "gyro_y", "gyro_z", "time"]
accel_unit = "g"
gyro_unit = "deg/s"
time_unit = "ms"
time_offset = 1752002999.813
axes = "back-right-up"
"""


def test_the_drive_reads_from_its_unchanged_files(recordings):
    imu, imu_warnings = read_imu(recordings / "drive/imu_1934.csv", parse_toml(DRIVE, ImuFormat))
    gnss, gnss_warnings = read_gnss(recordings / "drive/gnss_1934_sf.pos")
    raw = np.loadtxt(recordings / "drive/imu_1934.csv", delimiter=",")
    assert_allclose(imu.accel, raw[:, :3] * [-1, 1, -1] * 9.80665)
    assert_allclose(imu.gyro, np.radians(raw[:, 3:6]) * [-1, 1, -1])
    assert len(gnss.time) == 2197
    (warning,) = imu_warnings + gnss_warnings + check_overlap(imu.time, gnss.time)
    assert "samples repeat the one before" in warning
    assert check_motion(imu, gnss) == []
    assert "UTC" in check_motion(imu, GnssLog(gnss.time - 18, gnss.geodetic))[0]


@pytest.mark.parametrize(
    ("name", "reader"), [("imu", read_imu), ("gnss", read_gnss), ("onboard", read_trajectory)]
)
def test_the_flight_reads_with_no_settings(recordings, name, reader):
    path = recordings / f"flight/{name}.csv"
    record, warnings = reader(path)
    assert np.array_equal(record.time, np.loadtxt(path, delimiter=",", skiprows=1)[:, 0])
    assert not warnings
