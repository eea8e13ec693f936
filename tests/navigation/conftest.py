"""Simulated logs. The errors are added in NumPy, so no length of log costs a compilation."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gekf_jax.navigation import Settings, compare, navigate
from gekf_jax.records import GnssLog, ImuLog, Recording, ScalarLog, Trajectory
from gekf_jax.simulation import GnssSpec, Scenario, Start, true_motion
from gekf_jax.specs import ImuSpec


@dataclasses.dataclass(frozen=True)
class Logs:
    imu: ImuLog
    gnss: GnssLog
    truth: Trajectory
    settings: Settings

    def recording(self, **aids):
        return Recording(self.imu, self.gnss, **aids)

    def run(self, **options):
        """The solution and its errors. Options that are dicts change the settings' tables."""
        tables = {key: options.pop(key) for key in list(options) if isinstance(options[key], dict)}
        if "faults" in options:
            tables["faults"] = options.pop("faults")
        aids = {
            key: options.pop(key) for key in list(options) if isinstance(options[key], ScalarLog)
        }
        solution = navigate(self.recording(**aids), self.settings.replace(**tables), **options)
        return solution, compare(solution, self.truth)

    def changed(self, log, **columns):
        return dataclasses.replace(
            self, **{log: dataclasses.replace(getattr(self, log), **columns)}
        )

    def keeping(self, log, rows):
        columns = vars(getattr(self, log)).items()
        return self.changed(log, **{name: v[rows] for name, v in columns if v is not None})

    def moved(self, rows, north):
        """With some fixes too far north (m)."""
        geodetic = self.gnss.geodetic.copy()
        geodetic[rows, 0] += north / 6.36e6
        return self.changed("gnss", geodetic=geodetic)


@functools.cache
def _truth(segments, start, gnss, rate):
    imu = ImuSpec.preset("consumer")
    return true_motion(Scenario(start, segments, imu, rate, gnss, level_axes="wander"))


def _make_logs(segments, *, seed=0, imu="industrial", rate=50, mounting=None, gnss=None, **start):
    """`mounting` is the IMU's roll, pitch and yaw against the vehicle, in degrees."""
    spec = ImuSpec.preset(imu) if isinstance(imu, str) else imu
    receiver = GnssSpec(**{"rate": 5, "position_sigma": 1, "velocity_sigma": 0.1} | (gnss or {}))
    place = {"latitude": math.radians(48), "longitude": math.radians(11), "height": 500}
    truth = _truth(tuple(segments), Start(**place | start), receiver, rate)
    turn = Rotation.from_euler("xyz", mounting or (0, 0, 0), degrees=True)
    draw, count = np.random.default_rng(seed).normal, len(truth.imu.time)

    def measured(name):
        noise, walk, bias, scale = (
            getattr(spec, f"{name}_{key}")
            for key in ("noise", "bias_walk", "bias_sigma", "scale_sigma")
        )
        exact = turn.inv().apply(np.array(getattr(truth.imu, name)))
        drift = np.cumsum(walk / math.sqrt(rate) * draw(size=(count, 3)), axis=0)
        white = noise * math.sqrt(rate) * draw(size=(count, 3))
        return exact * (1 + scale * draw(size=3)) + bias * draw(size=3) + drift + white

    fixes = truth.gnss
    radius = 6.37e6 * np.column_stack([np.ones(len(fixes.time)), np.cos(fixes.geodetic[:, 0])])
    error = fixes.position_sigma * draw(size=fixes.geodetic.shape)
    fixes = dataclasses.replace(
        fixes, geodetic=fixes.geodetic + np.column_stack([error[:, :2] / radius, error[:, 2]])
    )
    if fixes.velocity_sigma is not None:
        error = fixes.velocity_sigma * draw(size=fixes.velocity.shape)
        fixes = dataclasses.replace(fixes, velocity=fixes.velocity + error)
    attitude = (Rotation.from_quat(np.array(truth.trajectory.attitude)) * turn).as_quat()
    return Logs(
        ImuLog(truth.imu.time, measured("gyro"), measured("accel")),
        fixes,
        dataclasses.replace(truth.trajectory, attitude=attitude),
        Settings(imu=spec),
    )


@pytest.fixture(scope="session")
def make_logs():
    return _make_logs


@pytest.fixture(scope="session")
def inside():
    """The fraction of errors within 3σ. One run's errors are too correlated to reach 99.7%."""

    def fraction(errors):
        return np.mean([np.abs(errors.error[k]) <= 3 * errors.sigma[k] for k in errors.error])

    return fraction
