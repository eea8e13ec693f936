"""Smooth paths in ECEF, whose rates are closed forms. They hold at the poles too."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from gekf_jax.simulation.splines import quadrature

_FORWARD = np.array([1.0, 0.0, 0.0])


class Movement(NamedTuple):
    """The body's motion relative to the Earth, with vectors in ECEF axes."""

    position: NDArray
    velocity: NDArray
    acceleration: NDArray
    attitude: Rotation
    angular_rate: NDArray


class FreePath:
    """A position from an `origin`, and beside it a quaternion that need not be of unit length."""

    def __init__(self, origin: NDArray, position: BSpline, attitude: BSpline) -> None:
        self._origin = origin
        self._position = position
        self._attitude = attitude

    def at(self, time: NDArray) -> Movement:
        position, velocity, acceleration = (self._position(time, order) for order in range(3))
        turning = _turning(self._attitude, time)
        return Movement(self._origin + position, velocity, acceleration, *turning)


class RollingPath:
    """A vehicle that goes where it points, at a `speed` that is negative in reverse."""

    def __init__(self, origin: NDArray, speed: BSpline, attitude: BSpline) -> None:
        self._speed = speed
        self._attitude = attitude
        self._knots = np.unique(speed.t)
        legs = self._travel(self._knots[:-1], self._knots[1:])
        self._at_knots = origin + np.vstack([np.zeros(3), np.cumsum(legs, axis=0)])

    def at(self, time: NDArray) -> Movement:
        last = np.searchsorted(self._knots[1:], time, side="right")
        position = self._at_knots[last] + self._travel(self._knots[last], time)
        attitude, angular_rate = _turning(self._attitude, time)
        forward = attitude.apply(_FORWARD)
        velocity = self._speed(time) * forward
        acceleration = self._speed(time, 1) * forward + np.cross(angular_rate, velocity)
        return Movement(position, velocity, acceleration, attitude, angular_rate)

    def _travel(self, start: NDArray, end: NDArray) -> NDArray:
        """Between two knots the velocity is smooth, and six points integrate it to rounding."""
        time, weight = quadrature(start, end, 6)
        forward = Rotation.from_quat(self._attitude(time.ravel())).apply(_FORWARD)
        velocity = self._speed(time) * forward.reshape(*time.shape, 3)
        return np.einsum("ij,ijk->ik", weight, velocity)


Path = FreePath | RollingPath


def _turning(attitude: BSpline, time: NDArray) -> tuple[Rotation, NDArray]:
    """The rotation from the body to ECEF, and its rate in ECEF axes: 2 q̇ q* / |q|²."""
    q = attitude(time)
    slope = attitude(time, 1)
    product = q[:, 3:] * slope[:, :3] - slope[:, 3:] * q[:, :3] + np.cross(q[:, :3], slope[:, :3])
    return Rotation.from_quat(q), 2 * product / np.sum(q**2, axis=1, keepdims=True)
