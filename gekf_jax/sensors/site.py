"""A site: the origin and the axes of local coordinates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gekf_jax.checks import InputError, is_traced
from gekf_jax.fields import SettingsTable, optional_setting, setting, switch
from gekf_jax.geometry import earth, host
from gekf_jax.geometry.axes import compass_matrix
from gekf_jax.geometry.vectors import Vector, dot, pack, unpack
from gekf_jax.specs import Number

NEEDS_SITE = (
    'Give a [site] with at least its latitude, such as latitude = "48 deg". Gravity and the '
    "Earth's rotation depend on it."
)


class Site(SettingsTable):
    """Local coordinates. They are Cartesian, and level at their origin."""

    latitude: Number | None = optional_setting(
        "Of the origin. Without it there is no site.", unit="deg", fit="never"
    )
    longitude: Number = setting("0 deg", "Of the origin.", fit="never")
    height: Number = setting("0 m", "Of the origin, above the ellipsoid.", fit="never")
    axes: str = switch(
        "north-east-down", 'Where x, y and z point, such as `"east-north-up"` or `"east-up-south"`.'
    )
    heading: Number = setting(
        "0 deg",
        "The true bearing of the direction that `axes` calls north. `navigate` finds it if a "
        "sensor shows north.",
        fit="never",
    )

    def __check_init__(self) -> None:
        compass_matrix(self.axes)
        if self.latitude is None or is_traced(self.latitude):
            return
        if abs(self.latitude) > math.pi / 2:
            raise InputError(
                f"A site's latitude of {math.degrees(self.latitude):.4g}° is beyond the pole. Give "
                'it in radians, or with its unit, as in "48 deg".'
            )

    def to_local(self, geodetic: ArrayLike) -> np.ndarray:
        """The coordinates (m) of latitudes, longitudes (rad) and heights (m), shape (..., 3)."""
        offset = host.to_ecef(np.asarray(geodetic, float)) - host.to_ecef(self._origin)
        return offset @ self._to_ecef_axes

    def to_geodetic(self, local: ArrayLike) -> np.ndarray:
        """The latitudes, longitudes (rad) and heights (m) of coordinates (m), shape (..., 3)."""
        offset = np.asarray(local, float) @ self._to_ecef_axes.T
        return host.to_geodetic(host.to_ecef(self._origin) + offset)

    def coordinates(self, position_ecef: Array) -> Vector:
        """The coordinates (m) of an ECEF position, for a sensor's `expected`, shape (3,)."""
        origin = pack(self._stated_latitude, self.longitude, self.height)
        offset = position_ecef - earth.geodetic_to_ecef(origin)
        north, east, down = unpack(earth.to_ned_axes(origin, offset))
        cosine = jnp.cos(self.heading)
        sine = jnp.sin(self.heading)
        turned = pack(cosine * north + sine * east, cosine * east - sine * north, down)
        return dot(compass_matrix(self.axes).T, turned)

    def _to_ned_axes(self, geodetic: np.ndarray) -> np.ndarray:
        """The matrices from its axes to north, east and down at some places."""
        return host.level_axes(geodetic) @ self._to_ecef_axes

    @property
    def _stated_latitude(self) -> Any:
        if self.latitude is None:
            raise InputError(f"Local coordinates need a place on the Earth. {NEEDS_SITE}")
        return self.latitude

    @property
    def _origin(self) -> np.ndarray:
        return np.array([self._stated_latitude, self.longitude, self.height])

    @property
    def _to_ecef_axes(self) -> np.ndarray:
        cosine = math.cos(self.heading)
        sine = math.sin(self.heading)
        turn = np.array([[cosine, -sine, 0.0], [sine, cosine, 0.0], [0.0, 0.0, 1.0]])
        return host.level_axes(self._origin).T @ turn @ compass_matrix(self.axes)
