"""A solution as solution.csv: the columns of a truth file, then every estimate and sigma."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from scipy.spatial.transform import Rotation

from gekf_jax.logs.output import atomic
from gekf_jax.logs.writers import Columns, axis_columns, position_columns
from gekf_jax.navigation.scoring import euler_angles
from gekf_jax.navigation.solution import Solution
from gekf_jax.records import Trajectory

_ROWS_AT_ONCE = 50_000
_ANGLES = ("roll", "pitch", "yaw")
# By state: the pattern of its columns' names, and what fills it.
_NAMES = {
    "gyro_bias": ("gyro_bias_{}_rad_s", "xyz"),
    "accel_bias": ("accel_bias_{}_m_s2", "xyz"),
    "gyro_scale": ("gyro_scale_{}", "xyz"),
    "accel_scale": ("accel_scale_{}", "xyz"),
    "mounting": ("mounting_{}_deg", _ANGLES[1:]),
    "axle": ("axle_m", [""]),
    "odometer_scale": ("odometer_scale", [""]),
    "barometer_offset": ("barometer_offset_m", [""]),
}


def write_solution(path: str | Path, solution: Solution) -> None:
    """Time and position read back exactly; the other columns have about seven digits."""
    with atomic(path) as partial, partial.open("wb") as file:
        for first in range(0, len(solution.trajectory.time), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            path_only = Trajectory(
                solution.trajectory.time[rows], solution.trajectory.geodetic[rows]
            )
            columns = position_columns(path_only)
            for part in _columns(solution, rows):
                columns |= {name: values.astype(np.float32) for name, values in part.items()}
            pl.DataFrame(columns).fill_nan(None).write_csv(file, include_header=first == 0)


def _columns(solution: Solution, rows: slice) -> Iterator[Columns]:
    path, sigma = solution.trajectory, solution.sigma
    assert path.velocity is not None and path.attitude is not None
    solved = np.isfinite(path.attitude[rows]).all(axis=1)
    angles = np.full((len(solved), 3), np.nan)
    angles[solved] = euler_angles(Rotation.from_quat(path.attitude[rows][solved]))
    yield axis_columns("vel_{}_m_s", path.velocity[rows], "ned")
    yield axis_columns("{}_deg", np.degrees(angles), _ANGLES)
    yield axis_columns("sigma_{}_m", sigma["position"][rows], "ned")
    yield axis_columns("sigma_vel_{}_m_s", sigma["velocity"][rows], "ned")
    yield axis_columns("sigma_{}_deg", np.degrees(sigma["attitude"][rows]), _ANGLES)
    for name, (pattern, axes) in _NAMES.items():
        if name in solution.estimates:
            unit = np.degrees(1.0) if pattern.endswith("_deg") else 1.0
            yield axis_columns(pattern, unit * solution.estimates[name][rows], axes)
            yield axis_columns(f"sigma_{pattern}", unit * sigma[name][rows], axes)
