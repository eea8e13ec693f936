"""What error-free sensors read along a course.

This is NumPy and SciPy: it runs once per sample, and would take longer to compile than to run.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from gekf_jax.geometry import earth
from gekf_jax.geometry.gravity import Gravity
from gekf_jax.geometry.host import to_geodetic
from gekf_jax.records import GnssLog, ImuLog, Trajectory
from gekf_jax.simulation.course import Course, transport_rate
from gekf_jax.simulation.declared import Triple
from gekf_jax.simulation.legs import kinematics

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

    from gekf_jax.simulation.paths import Path


class Truth(eqx.Module):
    """The path of the IMU, and what an error-free IMU and an error-free receiver would log.

    Attributes:
        trajectory: the IMU's position, velocity and attitude at each sample.
        imu: the exact angular rate and specific force.
        gnss: the antenna's exact position and velocity.
    """

    trajectory: Trajectory
    imu: ImuLog
    gnss: GnssLog


def observe(
    course: Course, time: NDArray, change: NDArray, gravity: Gravity, lever_arm: Triple
) -> Truth:
    """The truth at each time, with a fix at each, from the `change` that `follow` gave."""
    from scipy.spatial.transform import Rotation  # slow to import

    velocity, acceleration, attitude, angular_rate = kinematics(course.legs, time)
    place = course.origin + change
    level = Rotation.from_quat(place[:, :4])
    height = place[:, 4]
    x, y, z = level.apply([0.0, 0.0, -1.0]).T
    geodetic = np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x), height])
    wander = Rotation.from_quat((_ned_axes(geodetic).inv() * level).as_quat(canonical=True))

    spin = level.apply([0.0, 0.0, earth.ROTATION_RATE], inverse=True)
    transport = transport_rate(level.as_quat().T, height, velocity.T, course.follows_north).T
    pull = wander.apply(np.array(_gravity_in_ned(gravity, geodetic)), inverse=True)
    force = acceleration + np.cross(2 * spin + transport, velocity) - pull
    gyro = attitude.apply(angular_rate + transport + spin, inverse=True)
    imu = ImuLog(time, gyro, attitude.apply(force, inverse=True))
    path = Trajectory(time, geodetic, wander.apply(velocity), (wander * attitude).as_quat())
    if not any(lever_arm):
        return Truth(path, imu, GnssLog(time, geodetic, velocity=path.velocity))

    arm = attitude.apply(lever_arm)
    antenna = np.array(_displace(wander.apply(arm), geodetic))
    in_ecef = level.apply(velocity + np.cross(angular_rate + transport, arm))
    in_ned = _ned_axes(antenna).apply(in_ecef, inverse=True)
    return Truth(path, imu, GnssLog(time, antenna, velocity=in_ned))


def observe_path(path: "Path", time: NDArray, gravity: Gravity, lever_arm: Triple) -> Truth:
    """The same along a fitted path."""
    position, velocity, acceleration, attitude, angular_rate = path.at(time)
    geodetic = to_geodetic(position)
    level = _ned_axes(geodetic)
    spin = np.array([0.0, 0.0, earth.ROTATION_RATE])
    pull = level.apply(np.array(_gravity_in_ned(gravity, geodetic)))
    force = acceleration + np.cross(2 * spin, velocity) - pull
    gyro = attitude.apply(angular_rate + spin, inverse=True)
    imu = ImuLog(time, gyro, attitude.apply(force, inverse=True))
    local = level.apply(velocity, inverse=True)
    trajectory = Trajectory(time, geodetic, local, (level.inv() * attitude).as_quat())

    arm = attitude.apply(lever_arm)
    antenna = to_geodetic(position + arm)
    in_ned = _ned_axes(antenna).apply(velocity + np.cross(angular_rate, arm), inverse=True)
    return Truth(trajectory, imu, GnssLog(time, antenna, velocity=in_ned))


def _ned_axes(geodetic: NDArray) -> "Rotation":
    from scipy.spatial.transform import Rotation

    east = Rotation.from_rotvec(np.outer(geodetic[:, 1], [0, 0, 1]))
    return east * Rotation.from_rotvec(np.outer(geodetic[:, 0] + np.pi / 2, [0, -1, 0]))


_gravity_in_ned = jax.jit(lambda gravity, geodetic: gravity.ned(geodetic))
_displace = jax.jit(earth.ned_to_geodetic)
