import pytest

from gekf_jax.checks import InputError
from gekf_jax.logs import read_gnss, read_recording, read_scalar


def written(folder, header, rows):
    path = folder / "log.csv"
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


@pytest.mark.parametrize(
    "heights",
    [
        "height_m,baro_height_m",
        "gps_height_m,baro_altitude_m",
        "ellipsoidal_height_m,baro_alt_m,gnss_altitude_m",
    ],
)
def test_each_reader_takes_its_own_height_from_a_file_with_both(tmp_path, heights):
    rows = [(time, 48, 11, 550, 3, 500)[: 4 + heights.count(",")] for time in range(5)]
    path = written(tmp_path, f"time_s,lat_deg,lon_deg,{heights}", rows)
    assert read_gnss(path)[0].geodetic[0, 2] == 550
    assert read_scalar(path, "height")[0].value[0] == 3


def test_neither_takes_the_others_height_unasked(tmp_path):
    with pytest.raises(InputError, match="no column for height"):
        read_gnss(written(tmp_path, "time_s,lat_deg,lon_deg,baro_height_m", [(0, 48, 11, 3)]))
    with pytest.raises(InputError, match="no column for height"):
        read_scalar(written(tmp_path, "time_s,gps_altitude_m", [(0, 550)]), "height")


@pytest.mark.parametrize(("after", "kept"), [(1, 100), (2, 102), (5, 105)])
def test_fixes_after_a_last_tunnel_are_kept_but_one_alone_is_a_stray(tmp_path, after, kept):
    rows = [(time, 48, 11, 550) for time in (*range(100), *range(160, 160 + after))]
    fixes, _ = read_gnss(written(tmp_path, "time_s,lat_deg,lon_deg,height_m", rows))
    assert len(fixes.time) == kept


@pytest.mark.parametrize(("outage", "told"), [((10, 13), 1), ((10, 20), 2), ((20, 23), 2)])
def test_a_gap_that_the_sensors_share_is_told_once(tmp_path, outage, told):
    header = "time_s,gyro_x_rad_s,gyro_y_rad_s,gyro_z_rad_s,accel_x_m_s2,accel_y_m_s2,accel_z_m_s2"
    samples = [(n / 50, 0, 0, 0, 0, 0, -9.8) for n in range(1500) if not 505 < n < 645]
    imu = written(tmp_path, header, samples).rename(tmp_path / "imu.csv")
    fixes = [(n / 5, 48, 11, n / 1e3) for n in range(150) if not outage[0] < n / 5 < outage[1]]
    logs = read_recording(imu, written(tmp_path, "time_s,lat_deg,lon_deg,height_m", fixes))
    assert sum("a gap of" in warning for warning in logs.warnings) == told
