"""Values that no sensor gives. The readers and both navigators drop the same ones."""

import math
from typing import Any

import numpy as np

# Physical limits, in rad/s and m/s².
MOST_RATE = 500.0
MOST_FORCE = 5000.0
# A track that comes this near to 0°, 0° may truly pass through it, rad.
_NEAR_ORIGIN = np.radians(1.0)


def is_beyond_any_imu(gyro: np.ndarray, accel: np.ndarray) -> np.ndarray:
    """For each row."""
    return (np.abs(gyro) > MOST_RATE).any(axis=-1) | (np.abs(accel) > MOST_FORCE).any(axis=-1)


def is_impossible_sample(channels: list[float]) -> bool:
    """The same for one row. Plain Python is several times faster than NumPy for that."""
    sizes = list(map(abs, channels))
    return max(sizes[:3]) > MOST_RATE or max(sizes[3:]) > MOST_FORCE


def is_off_the_earth(latitude: Any, longitude: Any) -> Any:
    """For numbers or arrays, in rad."""
    return (abs(latitude) > math.pi / 2 + 1e-11) | (abs(longitude) > math.tau)


def is_zeros(latitude: Any, longitude: Any) -> Any:
    """Whether each is at 0°, 0°, which receivers write while they have no fix."""
    return (latitude == 0) & (longitude == 0)


def is_near_origin(track: np.ndarray) -> bool:
    """Whether a fix at 0°, 0° is believable among these others, shape (n, 2 or 3)."""
    return bool(np.median(np.abs(track[:, :2]).sum(axis=1)) <= _NEAR_ORIGIN)
