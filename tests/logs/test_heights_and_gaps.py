import pytest

from gekf_jax.checks import InputError
from gekf_jax.logs import read_gnss, read_scalar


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
