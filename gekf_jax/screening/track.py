"""Positions as a path on a level plane."""

import numpy as np

from gekf_jax.geometry.earth import ECCENTRICITY_SQUARED, SEMI_MAJOR_AXIS


def level_track(geodetic: np.ndarray) -> np.ndarray:
    """Metres travelled from the first of (n, 2 or 3) finite positions, as north + 1j * east."""
    latitude, longitude = geodetic[:, 0], np.unwrap(geodetic[:, 1])
    shrink = 1 - ECCENTRICITY_SQUARED * np.sin(latitude[1:]) ** 2
    north = np.diff(latitude) * (1 - ECCENTRICITY_SQUARED) / shrink
    east = np.diff(longitude) * np.cos(latitude[1:])
    return np.append(0, np.cumsum(SEMI_MAJOR_AXIS / np.sqrt(shrink) * (north + 1j * east)))
