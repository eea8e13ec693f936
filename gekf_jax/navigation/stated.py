"""What the settings say of the start."""

from typing import NamedTuple

import numpy as np

from gekf_jax.navigator.settings import Settings


class StatedStart(NamedTuple):
    """At the first IMU sample; None for what is not stated.

    Attributes:
        geodetic: latitude, longitude (rad) and ellipsoidal height (m).
        velocity: north, east and down, m/s.
    """

    geodetic: np.ndarray | None = None
    velocity: np.ndarray | None = None


def stated_start(settings: Settings, has_fixes: bool) -> StatedStart:
    """A vehicle that is at rest, and that nothing else places, is at the site's origin."""
    start = settings.start
    site = settings.site
    if site.latitude is None:
        return StatedStart(velocity=start.velocity)
    position = start.position
    if position is None and start.at_rest is not None and not has_fixes:
        position = np.zeros(3)
    geodetic = None if position is None else site.to_geodetic(position)
    velocity = start.velocity
    if velocity is not None:
        velocity = site._to_ned_axes(first_guess(settings)) @ velocity
    return StatedStart(geodetic, velocity)


def first_guess(settings: Settings) -> np.ndarray:
    """The geodetic place, in a stated site, at which a search for the vehicle begins."""
    position = settings.start.position
    return settings.site.to_geodetic(np.zeros(3) if position is None else position)
