"""The position along a scenario's legs, integrated by diffrax, and what perfect sensors read.

What is integrated is the height and the quaternion from ECEF to the level axes, which together fix
the position with no singularity at the poles. Nothing here is shared with the filters' equations.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.checks import require_float64
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.gravity import Gravity, gravity_model
from gekf_jax.geometry.vectors import cross, pack, unpack
from gekf_jax.records import GnssLog, ImuLog, Trajectory
from gekf_jax.simulation.legs import Leg, leg_table
from gekf_jax.simulation.scenarios import Scenario
from gekf_jax.simulation.values import choice

_LONGEST_STEP = 0.25  # s
_STEPS_PER_RADIAN = 16  # of a leg's rotation, which counts as at least two radians


class Truth(eqx.Module):
    """The path of the IMU, and what an error-free IMU and an error-free receiver would log."""

    trajectory: Trajectory
    imu: ImuLog
    gnss: GnssLog


class Progress(eqx.Module):
    """How far a course has been followed. Counting from the start keeps rounding errors small."""

    time: Float[Array, ""]
    change: Float[Array, " 5"]

    @classmethod
    def at_start(cls) -> "Progress":
        return cls(jax.device_put(np.zeros(())), jax.device_put(np.zeros(5)))


class Course(eqx.Module):
    """A scenario's motion as arrays. `origin` is the first level quaternion and height."""

    legs: Leg
    origin: Float[Array, " 5"]
    follows_north: Array
    lever_arm: Float[Array, " 3"]
    gravity: Gravity

    @classmethod
    def of(cls, scenario: Scenario, frame: str) -> "Course":
        from scipy.spatial.transform import Rotation  # slow to import

        require_float64()
        start = scenario.start
        level = Rotation.from_euler("ZY", [start.longitude, -start.latitude - np.pi / 2])
        course = cls(
            leg_table(scenario),
            np.append(level.as_quat(), start.height),
            np.array(scenario.level_axes == "ned"),
            np.array(scenario.gnss.lever_arm),
            gravity_model(scenario.gravity, choice("frame", frame, "ecef", "ned")),
        )
        return jax.device_put(course)

    def leg(self, time: Array) -> Leg:
        index = jnp.sum(self.legs.start[1:] <= time)
        return jax.tree.map(lambda column: column[index], self.legs)


@jax.jit
def follow(course: Course, progress: Progress, time: Float[Array, " n"]) -> tuple[Progress, Truth]:
    """The truth at rising times (s) that come after `progress`, with a fix at each of them."""
    import diffrax  # slow to import

    def rates(time: Any, change: Any, leg: Any) -> Array:
        level, height = _place(course, change)
        velocity = leg.velocity(time)
        turning = quaternion.derivative(level, _transport_rate(course, level, height, velocity))
        return jnp.append(turning, -velocity[2])

    # Stepped by hand: diffeqsolve's argument checks are host callbacks, which JAX cannot cache.
    term: Any = diffrax.ODETerm(rates)
    solver = diffrax.Tsit5(scan_kind="lax")

    def step(now: Progress, target: Array) -> Progress:
        leg = course.leg(now.time)
        angle = 2 + jnp.abs(leg.turn) + jnp.abs(leg.body_rotation).sum()
        longest = jnp.minimum(_LONGEST_STEP, leg.duration / (_STEPS_PER_RADIAN * angle))
        end = jnp.minimum(jnp.minimum(target, leg.end), now.time + longest)
        first_step = (jnp.array(True), now.change)
        change, *_ = solver.step(term, now.time, end, now.change, leg, first_step, False)
        return Progress(end, change)

    def reach(now: Progress, target: Array) -> tuple[Progress, Array]:
        now = jax.lax.while_loop(lambda p: p.time < target, lambda p: step(p, target), now)
        return now, now.change

    progress, changes = jax.lax.scan(reach, progress, time)
    path, readings, fixes = jax.vmap(_observe, (None, 0, 0))(course, time, changes)
    gnss = GnssLog(time, fixes[0], velocity=fixes[1])
    return progress, Truth(Trajectory(time, *path), ImuLog(time, *readings), gnss)


def _place(course: Course, change: Array) -> tuple[Array, Array]:
    place = course.origin + change
    return quaternion.normalize(place[:4]), place[4]


def _polar_axis(level: Array) -> Array:
    """The Earth's axis in the level axes: (cos φ, 0, -sin φ) when they point north."""
    x, y, z, w = unpack(level)
    return pack(2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z)


def _transport_rate(course: Course, level: Array, height: Array, velocity: Array) -> Array:
    """The angular rate of the level axes relative to the Earth, in those axes (Eq. 95)."""
    (ax, ay, az), (vx, vy, _) = unpack(_polar_axis(level)), unpack(velocity)
    e2 = earth.ECCENTRICITY_SQUARED
    shrink = 1 - e2 * az**2
    normal = earth.SEMI_MAJOR_AXIS / jnp.sqrt(shrink)
    across, along = normal + height, normal * (1 - e2) / shrink + height
    # The meridian curves more than the prime vertical, by a multiple of cos² φ.
    extra = normal * e2 / (shrink * along * across) * (ax * vx + ay * vy)
    x, y = vy / across + extra * ay, -vx / across - extra * ax
    z = az * (x * ax + y * ay) / jnp.maximum(ax**2 + ay**2, 1e-30)
    return pack(x, y, jnp.where(course.follows_north, z, 0.0))


def _observe(course: Course, time: Array, change: Array) -> tuple[tuple[Array, ...], ...]:
    """The columns of a `Trajectory`, of an `ImuLog` and of a `GnssLog` at one time."""
    leg = course.leg(time)
    (velocity, attitude), (acceleration, attitude_rate) = jax.jvp(
        lambda t: (leg.velocity(t), leg.attitude(t)), (time,), (jnp.ones_like(time),)
    )
    level, height = _place(course, change)
    x, y, z = unpack(quaternion.to_reference(level, jnp.array([0.0, 0.0, -1.0])))
    geodetic = pack(jnp.arctan2(z, jnp.hypot(x, y)), jnp.arctan2(y, x), height)
    wander = quaternion.multiply(level, quaternion.inverse(earth.ned_attitude(geodetic)))
    wander = jnp.where(wander[3] < 0, -wander, wander)

    spin = earth.ROTATION_RATE * _polar_axis(level)
    transport = _transport_rate(course, level, height, velocity)
    gravity = quaternion.to_body(wander, course.gravity.ned(geodetic))
    force = acceleration + cross(2 * spin + transport, velocity) - gravity
    relative = 2 * quaternion.multiply(attitude_rate, quaternion.inverse(attitude))[:3]
    over_earth = relative + quaternion.to_body(attitude, transport)
    gyro = over_earth + quaternion.to_body(attitude, spin)

    in_ecef = quaternion.multiply(attitude, level)
    arm = quaternion.to_reference(in_ecef, course.lever_arm)
    antenna = earth.ecef_to_geodetic(earth.geodetic_to_ecef(geodetic) + arm)
    swing = quaternion.to_reference(in_ecef, cross(over_earth, course.lever_arm))
    antenna_velocity = earth.to_ned_axes(antenna, quaternion.to_reference(level, velocity) + swing)
    return (
        (
            geodetic,
            quaternion.to_reference(wander, velocity),
            quaternion.multiply(attitude, wander),
        ),
        (gyro, quaternion.to_body(attitude, force)),
        (antenna, antenna_velocity),
    )
