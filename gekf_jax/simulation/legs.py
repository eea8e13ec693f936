"""Velocity and attitude relative to the level axes, in closed form.

Every kind of segment becomes a `Leg`, so that one compiled program plays any scenario.
"""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gekf_jax.checks import InputError
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.vectors import pack, unpack
from gekf_jax.simulation.scenarios import Scenario
from gekf_jax.simulation.segments import Drive, Segment, Steady
from gekf_jax.specs import STANDARD_GRAVITY

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

_PEAK_SLOPE = 35 / 16  # of the easing polynomial
_SLIP_LIMIT = 1e-3  # m/s
_TABLE_ROWS = 64  # tables are padded to a multiple of this, so that scenarios share one shape


class Leg(NamedTuple):
    """A segment's first state and its total changes; or a table of them, along a leading axis.

    The velocity is the sum of a part held in the level axes and a part held in the body's.
    """

    start: Any
    end: Any
    duration: Any
    eased: Any
    first_attitude: Any
    turn: Any
    body_rotation: Any
    level_velocity: Any
    level_change: Any
    body_velocity: Any
    body_change: Any

    def _progress(self, time: Array) -> tuple[Array, Array]:
        """The fraction of the changes made by `time`, and its eased rate."""
        x = (time - self.start) / self.duration
        eased = x**4 * (35 - x * (84 - x * (70 - 20 * x)))
        rate = 140 * (x * (1 - x)) ** 3 / self.duration
        return jnp.where(self.eased, eased, x), jnp.where(self.eased, rate, 0.0)

    def _untilted(self, progress: Array) -> Array:
        half_turn = progress * self.turn / 2
        turn = pack(0.0, 0.0, jnp.sin(half_turn), jnp.cos(half_turn))
        turned = quaternion.multiply(self.first_attitude, turn)
        return quaternion.multiply(quaternion.exp(progress * self.body_rotation), turned)

    def velocity(self, time: Array) -> Array:
        """The velocity in the level axes, m/s."""
        progress, _ = self._progress(time)
        carried = self.body_velocity + progress * self.body_change
        held = self.level_velocity + progress * self.level_change
        return held + quaternion.to_reference(self._untilted(progress), carried)

    def attitude(self, time: Array) -> Array:
        """The quaternion from the level axes to the body. Only a `Fly` leg tilts."""
        progress, rate = self._progress(time)
        north, east, down = unpack(rate * self.level_change)
        lift = STANDARD_GRAVITY - down
        tilt = pack(east, -north, 0.0, lift + jnp.sqrt(north**2 + east**2 + lift**2))
        return quaternion.multiply(self._untilted(progress), quaternion.normalize(tilt))


def leg_table(scenario: Scenario) -> Leg:
    """The scenario's legs, stacked. The padding starts at infinity, and is never reached."""
    legs = list(_legs(scenario))
    legs[-1] = legs[-1]._replace(end=math.inf)
    legs += [legs[-1]._replace(start=math.inf)] * (-len(legs) % _TABLE_ROWS)
    return Leg(*map(np.array, zip(*legs, strict=True)))


def _legs(scenario: Scenario) -> Iterator[Leg]:
    from scipy.spatial.transform import Rotation  # slow to import

    start = scenario.start
    attitude = Rotation.from_euler("ZYX", [start.yaw, start.pitch, start.roll])
    time, velocity = 0.0, np.array(start.velocity)
    for number, segment in itertools.cycle(enumerate(scenario.segments, start=1)):
        leg = _leg(segment, time, attitude, velocity)
        _require_feasible(leg, attitude, f"Segment {number}", scenario.vehicle)
        yield leg
        turn = Rotation.from_rotvec([0.0, 0.0, leg.turn])
        attitude = turn * attitude * Rotation.from_rotvec(leg.body_rotation)
        carried = attitude.apply(leg.body_velocity + leg.body_change)
        time, velocity = leg.end, leg.level_velocity + leg.level_change + carried
        if time >= scenario.end_time - 1e-9:
            return


def _leg(segment: Segment, time: float, attitude: "Rotation", velocity: np.ndarray) -> Leg:
    zero, duration = np.zeros(3), segment.duration
    timing = (time, time + duration, duration, not isinstance(segment, Steady))
    leg = Leg(*timing, attitude.as_quat(), 0.0, zero, velocity, zero, zero, zero)
    if isinstance(segment, Steady):
        return leg._replace(
            body_rotation=duration * np.array(segment.body_rate),
            level_change=duration * np.array(segment.acceleration),
        )
    if isinstance(segment, Drive):
        carried = attitude.apply(velocity, inverse=True)
        return leg._replace(
            turn=segment.turn,
            body_rotation=np.array([segment.roll_change, segment.pitch_change, 0.0]),
            level_velocity=zero,
            body_velocity=carried,
            body_change=zero if segment.speed is None else [segment.speed, 0, 0] - carried,
        )
    change = zero if segment.velocity is None else segment.velocity - velocity
    return leg._replace(turn=segment.turn, level_change=change)


def _require_feasible(leg: Leg, attitude: "Rotation", name: str, vehicle: str) -> None:
    if leg.eased and _PEAK_SLOPE * leg.level_change[2] / leg.duration >= STANDARD_GRAVITY:
        raise InputError(f"{name} accelerates downward faster than free fall: lengthen it.")
    if vehicle != "car":
        return
    level = np.array([leg.level_velocity, leg.level_change])
    slip = np.vstack([attitude.apply(level, inverse=True), leg.body_velocity])[:, 1:]
    rotates = leg.turn or leg.body_rotation.any() or (leg.eased and leg.level_change.any())
    if np.abs(slip).max() > _SLIP_LIMIT or (rotates and np.abs(level).max() > _SLIP_LIMIT):
        raise InputError(
            f"{name} makes the car slip sideways or vertically. Start with the velocity along the "
            'forward axis and manoeuvre with drive segments, or make the vehicle "free".'
        )
