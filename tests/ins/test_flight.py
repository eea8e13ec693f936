"""A real fixed-wing flight through the low-level API, against the aircraft's own filter."""

import jax
import numpy as np
import pytest

from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.geometry.conversions import from_euler, to_euler
from gekf_jax.geometry.vectors import wrap_angle
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
from gekf_jax.ins.presets import ins_filter
from gekf_jax.specs import ImuSpec, StartSpec


def geodetic(rows):
    return np.concatenate([np.radians(rows[..., 1:3]), rows[..., 3:4]], axis=-1)


@pytest.mark.parametrize("frame", ["ecef", "ned"])
@pytest.mark.parametrize("name", ["gekf", "mekf"])
def test_attitude_stays_near_the_onboard_filter(recordings, name, frame):
    imu, gnss, onboard = (
        np.loadtxt(recordings / "flight" / f"{file}.csv", delimiter=",", skiprows=1)
        for file in ("imu", "gnss", "onboard")
    )
    first = onboard[onboard[:, 0] >= 250][0]
    imu = imu[(imu[:, 0] >= first[0]) & (imu[:, 0] <= 571)]
    time, dt = imu[1:, 0], np.diff(imu[:, 0])
    gnss = gnss[(gnss[:, 0] > time[0]) & (gnss[:, 0] < time[-1])]
    fixes = np.full((len(time), 7), np.nan)
    fixes[np.searchsorted(time, gnss[:, 0] - 1e-6)] = gnss
    due = ~np.isnan(fixes[:, 0])
    inputs = mean_between(
        ImuSample(imu[:-1, 1:4], imu[:-1, 4:]), ImuSample(imu[1:, 1:4], imu[1:, 4:]), dt
    )
    aids = {
        "position": Aid(GnssPosition(), geodetic(fixes), [3, 3, 5], due=due),
        "velocity": Aid(GnssVelocity(), fixes[:, 4:], 0.5, due=due),
    }
    # A vibrating airframe: far noisier than the sensor's data sheet.
    spec = ImuSpec.preset("consumer", gyro_noise=1e-3, accel_noise=0.02, gyro_bias_sigma=0.02)
    filter = ins_filter(name, frame, spec)
    attitude = from_euler(np.radians(first[7:]))
    start = filter.start(geodetic(first), first[4:7], attitude, StartSpec(np.radians(3)))

    result = jax.jit(run)(filter, start, Schedule(dt, inputs, aids))

    assert result.status == 0
    window = onboard[(onboard[:, 0] >= 300) & (onboard[:, 0] <= 570)]
    ours = to_euler(result.saved["state"].attitude_ned)[np.searchsorted(time, window[:, 0] - 1e-6)]
    rms = np.degrees(np.sqrt(np.mean(wrap_angle(ours - np.radians(window[:, 7:])) ** 2, axis=0)))
    print("RMS roll, pitch, yaw (deg):", rms)
    assert (rms < [1.5, 1.5, 3.0]).all()
