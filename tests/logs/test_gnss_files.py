"""RTKLIB solutions and NMEA sentences."""

import datetime
import functools
import operator

import numpy as np
import pymap3d
import pytest
from numpy.testing import assert_allclose
from pynmeagps import NMEAReader

from gekf_jax.checks import InputError
from gekf_jax.logs.readers import read_gnss, read_imu, read_trajectory
from gekf_jax.logs.settings.reading import GnssFormat

# Less than a degree south, where d-m-s has nothing but "-0" to carry the sign.
PLACE, BASE = (-0.5125, -78.25, 2800.0), (-0.51, -78.26, 2750.0)
GPS_TIME = datetime.datetime(2025, 7, 8, 19, 34, 18, tzinfo=datetime.UTC).timestamp()
WEEK, SECOND_OF_WEEK = 2374, 2 * 86400 + 19 * 3600 + 34 * 60 + 18
TIMES = {
    "GPST": ("GPST", "2025/07/08 19:34:18.{}00"),
    "UTC": ("UTC", "2025/07/08 19:34:00.{}00"),
    "JST": ("JST", "2025/07/09 04:34:00.{}00"),
    "week": ("GPST", f"{WEEK} {SECOND_OF_WEEK}.{{}}00"),
    "UTC week": ("UTC", f"{WEEK} {SECOND_OF_WEEK - 18}.{{}}00"),
}
TAIL = "Q ns sdn(m) sde(m) sdu(m) sdne(m) sdeu(m) sdun(m) age(s) ratio"
VELOCITY_TAIL = "vn(m/s) ve(m/s) vu(m/s) sdvn sdve sdvu sdvne sdveu sdvun"
QUALITY = (1, 20, 0.1, 0.2, 0.3, 0, 0, 0, 0.0, 9.9)
MOTION = (1, 2, -3, 0.1, 0.2, 0.3, 0, 0, 0)


def ecef_row():
    turn = np.array([pymap3d.enu2uvw(*axis, *PLACE[:2]) for axis in np.eye(3)]).T
    covariance = turn @ np.diag([0.2, 0.1, 0.3]) ** 2 @ turn.T
    roots = (np.sign(covariance) * np.sqrt(abs(covariance)))[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]
    return (*pymap3d.geodetic2ecef(*PLACE), 1, 20, *roots, 0, 9.9, *turn @ [2, 1, -3], *roots)


POSITIONS = {
    "degrees": (
        f"latitude(deg) longitude(deg) height(m) {TAIL} {VELOCITY_TAIL}",
        (*PLACE, *QUALITY, *MOTION),
    ),
    "dms": (
        f"latitude(d'\") longitude(d'\") height(m) {TAIL}",
        ("-0", 30, "45.00000", -78, 15, "00.00000", 2800, *QUALITY),
    ),
    "ecef": (
        "x-ecef(m) y-ecef(m) z-ecef(m) Q ns sdx(m) sdy(m) sdz(m) sdxy(m) sdyz(m) sdzx(m) age(s) "
        "ratio vx(m/s) vy(m/s) vz(m/s) sdvx sdvy sdvz sdvxy sdvyz sdvzx",
        ecef_row(),
    ),
    "baseline": (
        "e-baseline(m) n-baseline(m) u-baseline(m) Q ns sde(m) sdn(m) sdu(m) sden(m) sdnu(m) "
        "sdue(m) age(s) ratio",
        (*pymap3d.geodetic2enu(*PLACE, *BASE), 1, 20, 0.2, 0.1, 0.3, 0, 0, 0, 0, 9.9),
    ),
}
PREAMBLE = "% program   : RTKLIB ver.2.4.3\n% ref pos   : {} {} {}\n%\n".format(*BASE)


def solution(time="GPST", position="degrees", separator="  ", preamble=PREAMBLE):
    (system, stamp), (headings, row) = TIMES[time], POSITIONS[position]
    stamp = stamp if "/" in stamp else stamp.replace(" ", separator)
    lines = [separator.join([stamp.format(tenth), *map(str, row)]) for tenth in range(3)]
    return "\n".join([f"{preamble}%  {separator.join([system, *headings.split()])}", *lines, ""])


@pytest.fixture
def read(tmp_path):
    def read(text, reader=read_gnss, **keys):
        path = tmp_path / "fixes.txt"
        path.write_bytes(text.encode("latin-1"))
        record, warnings = reader(path, GnssFormat(**keys) if keys else None)
        return record, "\n".join(warnings)

    return read


@pytest.mark.parametrize("separator", ["  ", ",", "\t"])
@pytest.mark.parametrize("position", POSITIONS)
@pytest.mark.parametrize("time", TIMES)
def test_every_rtklib_layout_gives_the_same_fixes(read, time, position, separator):
    gnss, warnings = read(solution(time, position, separator), time_base="gps-1970")
    assert_allclose(gnss.time - GPS_TIME, [0, 0.1, 0.2], atol=1e-6)
    assert_allclose(np.degrees(gnss.geodetic[0, :2]), PLACE[:2], atol=1e-10, rtol=0)
    assert_allclose(gnss.geodetic[0, 2], PLACE[2], atol=1e-5, rtol=0)
    assert_allclose(gnss.position_sigma[0], [0.1, 0.2, 0.3])
    if position in ("degrees", "ecef"):
        assert_allclose(gnss.velocity[0], [1, 2, 3])
        assert_allclose(gnss.velocity_sigma[0], [0.1, 0.2, 0.3])
    assert not warnings


@pytest.mark.parametrize(
    ("time", "base", "expected"),
    [
        ("GPST", None, GPS_TIME),
        ("UTC", None, GPS_TIME - 18),
        ("week", None, SECOND_OF_WEEK),
        ("UTC", "gps-week", SECOND_OF_WEEK),
        ("GPST", "gps-1980", WEEK * 604800 + SECOND_OF_WEEK),
        ("week", "utc-1970", GPS_TIME - 18),
        ("GPST", "utc-day", 19 * 3600 + 34 * 60),
    ],
)
def test_time_bases(read, time, base, expected):
    assert read(solution(time), time_base=base)[0].time[0] == expected


def test_what_an_rtklib_header_says_is_heeded(read):
    assert "sea level" in read(solution(preamble="% (lat/lon/height=WGS84/geodetic,Q=1)\n"))[1]
    with pytest.raises(InputError, match="Tokyo"):
        read(solution(preamble="% (lat/lon/height=Tokyo/ellipsoidal,Q=1)\n"))
    with pytest.raises(InputError, match="ref pos"):
        read(solution(position="baseline", preamble=""))


def test_a_headerless_solution_says_what_is_assumed(read):
    gnss, warnings = read(solution(preamble="").partition("\n")[2])
    assert_allclose(gnss.velocity[0], [1, 2, 3])
    assert "defaults are assumed" in warnings


def test_a_cut_solution_serves_as_a_reference_but_not_as_an_imu(read):
    reference, warnings = read(solution()[:-30], read_trajectory)
    assert len(reference.time) == 2
    assert "line 7: skipped 1 row cut short" in warnings
    with pytest.raises(InputError, match="order of the files"):
        read(solution(), read_imu)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def gga(time, quality=1, separation="47.0"):
    return sentence(
        f"GNGGA,{time},4807.038,S,01131.500,W,{quality},08,0.9,545.4,M,{separation},M,,"
    )


def rmc(time, date="080725", motion="10.0,30.0"):
    return sentence(f"GPRMC,{time},A,4807.038,S,01131.500,W,{motion},{date},,,A")


EPOCH = gga("193400.00") + rmc("193400.00") + sentence("GNGST,193400.00,1.8,3,2,10,1.7,1.3,2.2")


@pytest.mark.parametrize(
    "text",
    [
        EPOCH,
        "".join(f"12:00:01 \xb5b\x01\x07{line}\n" for line in EPOCH.split()[::-1]),
        "".join(line[:-3] + "\n" for line in EPOCH.split()),
        sentence("GPGSV,1,1,00") + sentence("PGRMC,A,218.8,100") + EPOCH.replace(",", ";"),
    ],
    ids=["plain", "prefixed and reordered", "no checksums", "through a spreadsheet"],
)
def test_an_nmea_epoch(read, text):
    gnss, warnings = read(text, time_base="gps-1970")
    parsed = NMEAReader.parse(gga("193400.00"))
    assert_allclose(np.degrees(gnss.geodetic[0, :2]), [parsed.lat, parsed.lon], rtol=1e-10)
    assert gnss.geodetic[0, 2] == pytest.approx(545.4 + 47)
    assert_allclose(gnss.velocity, [[5.144444 * 0.75**0.5, 5.144444 / 2, np.nan]], rtol=1e-6)
    assert_allclose(gnss.position_sigma, [[1.7, 1.3, 2.2]])
    assert gnss.time[0] == GPS_TIME
    assert not warnings


@pytest.mark.parametrize("date", ["", rmc("235959"), rmc("000001", "090725")])
def test_nmea_through_midnight(read, date):
    text = gga("235958") + gga("235959") + date + gga("000000") + gga("000001")
    assert_allclose(read(text, time_base="utc-day")[0].time, 86398 + np.arange(4), rtol=0)


def test_damaged_sentences_and_epochs_without_a_fix_are_counted(read):
    text = gga("000001") + gga("000002").replace("4807", "4907") + gga("000003", quality=0)
    gnss, warnings = read(text + gga("000004", quality=6) + gga("000005") + gga("000006")[:50])
    assert list(gnss.time) == [1, 5]
    assert "line 2 and later: skipped 2 sentences" in warnings
    assert "skipped 2 rows without a satellite fix" in warnings


def test_what_nmea_leaves_out_is_said(read):
    assert "no geoid separation" in read(gga("000001", separation=""))[1]
    with pytest.raises(InputError, match="Only GGA gives the height"):
        read(rmc("000001"))
    with pytest.raises(InputError, match="no date"):
        read(gga("000001"), time_base="gps-week")
