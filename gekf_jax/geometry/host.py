"""Geometry in NumPy, for code on the host. JAX would compile anew for each length of log."""

import numpy as np

from gekf_jax.geometry.earth import ECCENTRICITY_SQUARED, SEMI_MAJOR_AXIS


def to_ecef(geodetic: np.ndarray) -> np.ndarray:
    """ECEF positions (m) of latitudes, longitudes (rad) and heights (m), shape (..., 3)."""
    latitude, longitude, height = np.moveaxis(geodetic, -1, 0)
    _, transverse = _radii(latitude)
    level = (transverse + height) * np.cos(latitude)
    polar = (transverse * (1 - ECCENTRICITY_SQUARED) + height) * np.sin(latitude)
    return np.stack([level * np.cos(longitude), level * np.sin(longitude), polar], axis=-1)


def to_geodetic(position: np.ndarray) -> np.ndarray:
    """The reverse. Each round gains more than two digits."""
    x, y, z = np.moveaxis(position, -1, 0)
    level = np.hypot(x, y)
    latitude = np.arctan2(z, level * (1 - ECCENTRICITY_SQUARED))
    for _ in range(6):
        _, transverse = _radii(latitude)
        latitude = np.arctan2(z + ECCENTRICITY_SQUARED * transverse * np.sin(latitude), level)
    surface = SEMI_MAJOR_AXIS**2 / _radii(latitude)[1]
    height = level * np.cos(latitude) + z * np.sin(latitude) - surface
    return np.stack([latitude, np.arctan2(y, x), height], axis=-1)


def offsets(geodetic: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Metres north, east and down to nearby positions. A missing height spoils only the last."""
    axes = level_axes(origin)
    moved = level_axes(geodetic)[..., 2, :] - axes[..., 2, :]
    level = -_radii_at(origin) * np.einsum("...ij,...j->...i", axes[..., :2, :], moved)
    return np.concatenate([level, origin[..., 2:] - geodetic[..., 2:]], axis=-1)


def moved_level(origin: np.ndarray, north_east: np.ndarray) -> np.ndarray:
    """The latitude and longitude some metres north and east of one position. Undoes `offsets`."""
    down = np.append(-north_east / _radii_at(origin), 1.0) @ level_axes(origin)
    latitude = np.arctan2(-down[2], np.hypot(down[0], down[1]))
    longitude = np.arctan2(-down[1], -down[0])
    return np.array([latitude, longitude])


def level_track(geodetic: np.ndarray) -> np.ndarray:
    """Metres travelled from the first of (n, 2 or 3) finite positions, as north + 1j * east."""
    latitude = geodetic[:, 0]
    longitude = np.unwrap(geodetic[:, 1])
    meridian, transverse = _radii(latitude[1:])
    north = np.diff(latitude) * meridian
    east = np.diff(longitude) * transverse * np.cos(latitude[1:])
    return np.append(0, np.cumsum(north + 1j * east))


def euler_angles(attitude: np.ndarray) -> np.ndarray:
    """`geometry.to_euler` in NumPy, which compiles nothing. NaN stays NaN."""
    x, y, z, w = np.moveaxis(np.asarray(attitude), -1, 0)
    half_sum = np.arctan2(z + x, w - y)
    half_difference = np.arctan2(z - x, w + y)
    pitch = 2 * np.arctan2(np.hypot(w + y, z - x), np.hypot(w - y, z + x)) - np.pi / 2
    roll = wrapped(half_sum - half_difference)
    yaw = wrapped(half_sum + half_difference)
    return np.stack([roll, pitch, yaw], axis=-1)


def wrapped(angle: np.ndarray) -> np.ndarray:
    """The same angle within ±π."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def _radii(latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ellipsoid's meridian and transverse radii of curvature (m)."""
    shrink = 1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    transverse = SEMI_MAJOR_AXIS / np.sqrt(shrink)
    return transverse * (1 - ECCENTRICITY_SQUARED) / shrink, transverse


def _radii_at(geodetic: np.ndarray) -> np.ndarray:
    """Both radii at a position's height, or at none if it is missing: shape (..., 2)."""
    return np.stack(_radii(geodetic[..., 0]), axis=-1) + np.nan_to_num(geodetic[..., 2:])


def level_axes(geodetic: np.ndarray) -> np.ndarray:
    """North, east and down as rows, in ECEF axes. Differences of down are sound at a pole."""
    sin_lat, sin_lon = np.moveaxis(np.sin(geodetic[..., :2]), -1, 0)
    cos_lat, cos_lon = np.moveaxis(np.cos(geodetic[..., :2]), -1, 0)
    axes = [
        [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
        [-sin_lon, cos_lon, 0 * cos_lon],
        [-cos_lat * cos_lon, -cos_lat * sin_lon, -sin_lat],
    ]
    return np.moveaxis(np.array(axes), (0, 1), (-2, -1))
