"""Delimited text and Parquet, as people save them."""

import datetime
import gzip
import re

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gekf_jax.checks import InputError
from gekf_jax.logs import rows
from gekf_jax.logs.readers import read_gnss, read_imu, read_scalar, read_trajectory
from gekf_jax.logs.settings.reading import GnssFormat, ImuFormat, ScalarFormat, TrajectoryFormat
from gekf_jax.logs.settings.toml_file import parse_toml
from gekf_jax.logs.tabular import delimited

HEADER = "time_s,gyro_x_rad_s,gyro_y_rad_s,gyro_z_rad_s,accel_x_m_s2,accel_y_m_s2,accel_z_m_s2"
NAMES = HEADER.split(",")
NOISE = np.random.default_rng(0).normal(0, 0.02, (60, 6))
VALUES = np.column_stack([100 + np.arange(60) / 100, NOISE - 9.8 * np.eye(6)[5]]).round(4)
BODY = "".join(",".join(f"{value:.4f}" for value in row) + "\n" for row in VALUES)
CLEAN = f"{HEADER}\n{BODY}"
FIX_HEADER = "time_s,lat_deg,lon_deg,height_m\n"


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def table(imu):
    return np.column_stack([imu.time, imu.gyro, imu.accel])


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("_m_s2", " (m/s²)").encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line(
        lambda line: ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(","))
    ),
    "quoted lines": each_line(lambda line: f'"{line}"'),
    "aligned with blanks": each_line(lambda line: "  " + line.replace(",", "   ")),
    "padded": CLEAN.replace(",", " , "),
    "capitals": CLEAN.upper(),
    "blank rows": CLEAN.replace("\n", "\n\n  \n") + ",,,,,,\n",
    "title": f"Log of 8 July, time in s\nrate,100\n\n{CLEAN}",
    "comments": f"# {HEADER}\n# started\n{BODY}# stopped at 100.6, 2\n",
    "trailing delimiter": each_line(lambda line: line + ","),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "a column of notes": f"note,{HEADER}\n" + each_line(lambda line: f'"a, b",{line}', BODY),
    "empty last cells left out": f"{HEADER},note\n{BODY}",
    "typographic minus": CLEAN.replace("-", "−"),
    "row of units": f"t,wx,wy,wz,ax,ay,az\n[s]{',[rad/s]' * 3}{',[m/s^2]' * 3}\n{BODY}",
    "headings in words": re.sub(r"gyro_(.)_rad_s", r"Gyroscope \1 [rad s^-1]", CLEAN),
}


@pytest.mark.parametrize("name", SAME)
def test_the_way_a_file_is_saved_changes_nothing(save, name):
    imu, warnings = read_imu(save(SAME[name]))
    assert_allclose(table(imu), VALUES, rtol=1e-15)
    assert not warnings


DAMAGED = {
    "last line cut between fields": (CLEAN[:-20], 59, "line 61: .*cut short"),
    "last line cut in its last number": (CLEAN[:-4], 59, "line 61: .*cut short"),
    "first line cut": (f"{HEADER}\n{BODY[25:]}", 0, "line 2: .*cut short"),
    "spreadsheet error": (CLEAN.replace("100.0500", "#VALUE!"), 5, "line 7: .*'#VALUE!'"),
    "missing value": (CLEAN.replace("100.0500", "n/a"), 5, "line 7: .*no time stamp"),
    "lost decimal point": (
        CLEAN.replace(f"{VALUES[5, 6]:.4f}\n100.06", "-98000\n100.06"),
        5,
        "line 7: .*beyond the range",
    ),
    "a field too many": (CLEAN.replace("100.0500", "100,0500"), 5, "line 7: .*run together"),
}


@pytest.mark.parametrize("chunk", [300, 10**6])
@pytest.mark.parametrize("name", DAMAGED)
def test_a_damaged_line_is_skipped_and_named(save, monkeypatch, name, chunk):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", chunk)
    text, lost, message = DAMAGED[name]
    imu, (warning,) = read_imu(save(text))
    assert_allclose(table(imu), np.delete(VALUES, lost, axis=0), rtol=1e-15)
    assert re.search(message, warning)


@pytest.mark.parametrize("cut", [5, 25, 48])
def test_a_capture_that_starts_mid_line(save, cut):
    imu, (warning,) = read_imu(save(BODY[cut:]), ImuFormat(columns=NAMES))
    assert_allclose(table(imu), VALUES[1:], rtol=1e-15)
    assert "line 1: skipped 1 row" in warning


def test_a_cut_line_is_not_shifted_into_columns_that_are_read(save):
    wide = each_line(lambda line: line + ",1,2,3", BODY)
    imu, (warning,) = read_imu(save(f"{HEADER},a,b,c\n{wide[9:]}"))
    assert len(imu.time) == 59
    assert "cut short" in warning


REFUSED = {
    "empty": ("\n", "is empty"),
    "header only": (HEADER, "no rows of numbers"),
    "no header": (BODY, "no header names the 7 columns.*kf-gins"),
    "no units": (f"t,gx,gy,gz,ax,ay,az\n{BODY}", "line 1: .*time_unit.*gyro_unit.*accel_unit"),
    "wrong kind of unit": (CLEAN.replace("gyro_x_rad_s", "gyro_x_m"), "wrong kind of unit"),
    "missing column": (CLEAN.replace("gyro_y", "other"), "no column for gyro_y"),
    "column twice": (each_line(lambda line: f"{line},{line}"), "could be the time column"),
    "commas for both jobs": (CLEAN.replace(".", ","), "14 fields where 7"),
    "accountants' negatives": (re.sub(r"-([\d.]+)", r"(\1)", CLEAN), r"line 2: cannot read '\("),
    "day before month": (CLEAN.replace("\n100.", "\n08/07/2025 10:00:00."), "year first"),
    "compressed": (gzip.compress(CLEAN.encode()), "gzip"),
    "binary": (np.random.default_rng(1).bytes(5000), "log.csv"),
    "broken Parquet": (b"PAR1 and no more", "damaged Parquet"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_is_explained(save, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read_imu(save(content))


def test_a_comma_that_may_group_thousands_needs_a_setting(save):
    path = save("time_s;height_m\n1;1,601\n2;1,602\n")
    with pytest.raises(InputError, match="decimals or thousands"):
        read_scalar(path, "height")
    assert_allclose(read_scalar(path, "height", ScalarFormat(decimal=","))[0].value, [1.601, 1.602])


def test_columns_by_heading_or_number_and_units_as_multiples(save):
    path = save("Clock (ms)!B!L!Z\n1000!455000000!-930000000!100\n2000!455000010!-930000000!100\n")
    format = GnssFormat(
        delimiter="!",
        columns={"time": "clock (ms)", "lat": "B", "lon": 3, "height": "Z"},
        lat_lon_unit="1e-7 deg",
        length_unit="ft",
        height_offset="-50 cm",
        time_offset=10,
    )
    gnss, warnings = read_gnss(path, format)
    assert_allclose(gnss.time, [11, 12])
    assert_allclose(gnss.geodetic[0], [np.radians(45.5), np.radians(-93), 29.98])
    assert not warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('columns = ["time", "gyrro_x"]', "Did you mean 'gyro_x'"),
        ('columns = ["time", "t"]', "named twice"),
        ("columns = {time = 0}", "counted from 1"),
        ('gyro_unit = "g"', "wrong kind"),
        ('axes = "forward-left-down"', "left-handed"),
        ('axes = "forward-back-down"', "twice"),
        ('axes = "north-east-down"', "where x, y and z point"),
    ],
)
def test_bad_format_keys_are_refused_before_any_file_is_read(text, message):
    with pytest.raises(InputError, match=f"line 1: .*{message}"):
        parse_toml(text, ImuFormat)


def test_input_past_the_size_limits_is_refused(save, monkeypatch):
    path = save(CLEAN)
    monkeypatch.setattr(rows, "MAX_ROWS", 59)
    with pytest.raises(InputError, match="60 rows are past the limit"):
        read_imu(path)
    with path.open("r+b") as file:
        file.truncate(rows.MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_imu(path)
    path.unlink()


def test_parquet_with_numbers_or_datetimes(tmp_path):
    frame, path = pl.DataFrame(VALUES, schema=NAMES, orient="row"), tmp_path / "imu [1].parquet"
    frame.write_parquet(path)
    assert_allclose(table(read_imu(path)[0]), VALUES, rtol=1e-15)
    start = datetime.datetime(2025, 7, 8, tzinfo=datetime.UTC)
    stamps = [start + datetime.timedelta(seconds=time) for time in VALUES[:, 0]]
    frame.drop("time_s").with_columns(time=pl.Series(stamps)).write_parquet(path)
    imu, _ = read_imu(path, ImuFormat(time_base="gps-1970"))
    assert_allclose(imu.time - start.timestamp(), VALUES[:, 0] + 18, atol=1e-6, rtol=0)
    frame.cast(pl.Float32).write_parquet(path)
    assert "float32" in read_imu(path)[1][0]


@pytest.mark.parametrize("stamp", ["2025-07-08 19:34:1{}.5", "2025/07/08T21:34:1{}.5+02:00"])
def test_calendar_stamps(save, stamp):
    text = "time,heading_deg\n" + "".join(f"{stamp.format(k)},{90 * k}\n" for k in range(3))
    log, _ = read_scalar(save(text), "heading")
    start = datetime.datetime(2025, 7, 8, 19, 34, 10, 500_000, tzinfo=datetime.UTC).timestamp()
    assert_allclose(log.time - start, [0, 1, 2], atol=1e-6)
    assert_allclose(log.value, [0, np.pi / 2, np.pi])


def test_a_scalar_log_takes_the_unit_of_its_quantity(save):
    path = save("0 36\n1 72\n")
    format = ScalarFormat(columns=["time_s", "speed"], unit="km/h")
    assert_allclose(read_scalar(path, "speed", format)[0].value, [10, 20])
    with pytest.raises(InputError, match="wrong kind"):
        read_scalar(path, "speed", ScalarFormat(columns=["time_s", "speed"], unit="deg"))


def test_kf_gins_fixes_and_reference(save):
    fixes = save(
        "456300.0 30.4 114.4 20.9 0.01 0.02 0.03 \n456301.0 30.4 114.4 21 0.01 0.02 0.03\n"
    )
    gnss, _ = read_gnss(fixes, GnssFormat(format="kf-gins"))
    assert_allclose(gnss.geodetic[0], [np.radians(30.4), np.radians(114.4), 20.9])
    assert_allclose(gnss.position_sigma[0], [0.01, 0.02, 0.03])
    truth = save(
        "2017 604799.5 30.4 114.4 20.9 1 2 3 0 0 90\n2018 0.5 30.4 114.4 20.9 1 2 3 0 0 0\n"
    )
    reference, _ = read_trajectory(truth, TrajectoryFormat(format="kf-gins"))
    assert_allclose(reference.time, [604799.5, 604800.5], rtol=0)
    assert_allclose(reference.velocity[0], [1, 2, 3])
    assert_allclose(reference.attitude[0], [0, 0, 0.5**0.5, 0.5**0.5], atol=1e-15)


def test_rows_without_a_fix_are_skipped(save):
    waiting = "".join(f"{time},,,\n" for time in range(400))
    gnss, warnings = read_gnss(save(f"{FIX_HEADER}{waiting}400,0,0,0\n401,45,9,5\n402,45,9,\n"))
    assert_allclose(gnss.time, [401, 402])
    assert_allclose(gnss.geodetic[:, 2], [5, np.nan])
    assert re.search("400 rows with no position.*0°, 0°.*no height", " ".join(warnings))


def test_swapped_latitude_and_longitude(save):
    with pytest.raises(InputError, match=r"line 2: latitude -105°.*not on Earth"):
        read_gnss(save(f"{FIX_HEADER}0,-105,40,1\n1,-105,40,1\n"))


def test_altitude_upward_velocity_and_zero_sigmas(save):
    path = save(
        "t_s,lat_deg,lon_deg,alt_m,vn_m_s,ve_m_s,vu_m_s,sdn_m,sde_m,sdu_m\n0,45,9,5,1,2,3,1,1,0"
    )
    gnss, warnings = read_gnss(path)
    assert_allclose(gnss.velocity, [[1, 2, -3]])
    assert_allclose(gnss.position_sigma, [[1, 1, np.nan]])
    assert re.search("sea level.*sigma of zero", " ".join(warnings))
    assert "sea level" not in " ".join(read_gnss(path, GnssFormat(height_offset=0))[1])
