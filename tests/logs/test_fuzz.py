"""Damaged files give a result or an `InputError`. GEKF_FUZZ sets how many of each kind."""

import contextlib
import os
import shutil

import numpy as np
import pytest

from gekf_jax.checks import InputError
from gekf_jax.logs import dump_scenario, load_config, load_scenario, read_gnss, read_log

COUNT = int(os.environ.get("GEKF_FUZZ", 12))
TOKENS = [
    b"",
    b"\0",
    b"\n",
    b",",
    b'"',
    b"-",
    b"nan",
    b"1e999",
    b"1e300",
    b"\xff\xff\xff\xff",
    b"9" * 30,
]
KINDS = "table nmea rtklib ulog dataflash text ubx ros1 db3 mcap phone zip config scenario"


def damaged(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 2, 5, 30])):
        # Headers decide the most, so the start of the file is hit most often.
        at, size = (
            int(len(data) * draw.random() ** draw.choice([1, 4])),
            int(draw.choice([1, 2, 4, 40])),
        )
        match draw.integers(9):
            case 0 | 1 | 2:
                data[at : at + size] = draw.bytes(size)
            case 3 | 4 | 5:
                token = TOKENS[draw.integers(len(TOKENS))]
                data[at : at + draw.choice([0, size, len(token)])] = token
            case 6:
                data[at:at] = data[at // 2 : at // 2 + 10 * size]
            case 7:
                data[at : at + size] = bytes(size)
            case _ if draw.random() < 0.3:
                del data[at:]
    return bytes(data)


def sample(kind, files, trip, folder):
    """The file to damage, and what reads it."""
    path = folder / "log"
    if kind in ("nmea", "rtklib", "config", "scenario"):
        nmea = (
            "GPGGA,1200{:02}.00,4807.038,N,01131.000,E,1,08,0.9,545.4,M,47.0,M,,",
            "GPRMC,1200{:02}.00,A,4807.038,N,01131.000,E,10.0,90.0,080725,,,A",
            "GPVTG,90.0,T,,M,1{}.0,N,18.5,K,A",
            "GPZDA,1200{:02}.00,08,07,2025,00,00",
        )
        # With no checksums, so that the damage reaches the fields.
        bodies = [body.format(second) for second in range(9) for body in nmea]
        texts = {
            "nmea": "".join(f"${b}\n" for b in bodies),
            "rtklib": "% GPST latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m)\n"
            + "".join(
                f"2025/07/08 12:00:{s:02}.0 40.1 -105.2 9.0 1 9 0.1 0.1 0.2\n" for s in range(20)
            ),
            "config": '[imu]\ngyro_noise = "0.2 deg/sqrt(h)"\naxes = "FLU"\ncolumns = {time = 2}\n'
            "source = 1\n[gnss]\nlever_arm = [0.1, 0.2, 0.3]\n",
            "scenario": dump_scenario(load_scenario("car")),
        }
        path.write_text(texts[kind])
        reader = {"config": load_config, "scenario": load_scenario}.get(kind, read_gnss)
        return path, lambda: reader(path)
    if kind == "phone":
        return files.phone(path, trip, "ios") / "Location.csv", lambda: read_log(path)
    if kind == "table":
        rows = np.arange(len(trip.imu.time)) // 50
        columns = {"time_s": trip.imu.time, "height_m": 5, "fix_type": 3, "eph": 1.5}
        columns |= files.parts("{}_deg", trip.degrees[rows], ("lat", "lon"))
        columns |= {"speed": trip.speed[rows], "course": trip.course[rows]}
        columns |= files.parts("gyro_{}_rad_s", trip.imu.gyro.round(3))
        files.csv(path, columns | files.parts("accel_{}_m_s2", trip.imu.accel.round(3)))
    elif kind == "zip":
        shutil.move(
            shutil.make_archive(path, "zip", files.phone(folder / "a", trip, "android")), path
        )
    elif kind in ("db3", "mcap"):
        next(files.bag(folder / "a", trip, kind, extras=True).glob(f"*.{kind}")).rename(path)
    else:
        {
            "ulog": lambda: files.ulog(path, files.px4(trip)),
            "dataflash": lambda: files.dataflash(path, files.ardupilot(trip)),
            "text": lambda: files.dataflash(path, files.ardupilot(trip, old=True), text=True),
            "ubx": lambda: files.ubx(path, trip),
            "ros1": lambda: files.bag(path, trip, kind, extras=True),
        }[kind]()
    return path, lambda: read_log(path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS.split())
def test_damaged_files_raise_nothing_but_input_errors(files, make_trip, tmp_path, kind):
    path, read = sample(kind, files, make_trip(seconds=3), tmp_path)
    whole, results = path.read_bytes(), [read()]
    for seed in range(COUNT):
        path.write_bytes(damaged(whole, np.random.default_rng(seed)))
        print("seed", seed)
        with contextlib.suppress(InputError):
            results.append(read())
    assert all(result is not None for result in results)
