"""Where a simulated vehicle starts, and the pieces that its motion is made of.

`Drive` and `Fly` ease in and out along a polynomial with three continuous derivatives, so angular
rate and specific force are continuous, and so are their slopes. Angles are in radians.
"""

import math
from dataclasses import dataclass

from gekf_jax.checks import InputError
from gekf_jax.simulation.values import ZERO, Triple, number, positive, settle, triple


@dataclass(frozen=True)
class Start:
    """The true state at time zero.

    Attributes:
        latitude: geodetic, rad.
        longitude: rad.
        height: above the ellipsoid, m.
        velocity: north, east and down, m/s.
        roll: rad.
        pitch: rad.
        yaw: from true north, rad.

    Raises:
        InputError: if an angle is out of range, as it often is when given in degrees.
    """

    latitude: float
    longitude: float
    height: float = 0.0
    velocity: Triple = ZERO
    roll: float = 0.0
    pitch: float = 0.0
    yaw: float = 0.0

    def __post_init__(self) -> None:
        settle(self, latitude=number, longitude=number, height=number, velocity=triple)
        settle(self, roll=number, pitch=number, yaw=number)
        for name, turns in [("latitude", 0.25), ("longitude", 1), ("pitch", 0.25), ("roll", 1)]:
            _require_radians(name, getattr(self, name), turns * math.tau)
        _require_radians("yaw", self.yaw, math.tau)
        if self.height < -1e6:
            raise InputError(f"height is {self.height:g} m, over 1,000 km below the ellipsoid.")


def _require_radians(name: str, angle: float, limit: float) -> None:
    if abs(angle) > limit:
        raise InputError(
            f"{name} is {angle:g} rad, beyond ±{math.degrees(limit):g}°. If it is in degrees, "
            f'write math.radians({angle:g}) in Python or "{angle:g} deg" in a file.'
        )


@dataclass(frozen=True)
class Steady:
    """Constant rates with no ramp, as in Section VII. With none, the vehicle rests or cruises.

    Attributes:
        duration: s.
        acceleration: the rate of change of the north, east and down velocity, m/s².
        body_rate: angular rate relative to the north-east-down axes, in body axes, rad/s.
    """

    duration: float
    acceleration: Triple = ZERO
    body_rate: Triple = ZERO

    def __post_init__(self) -> None:
        settle(self, duration=positive, acceleration=triple, body_rate=triple)


@dataclass(frozen=True)
class Drive:
    """A vehicle that goes where it points: its velocity turns with its body.

    Attributes:
        duration: s.
        speed: the forward speed at the end, m/s, negative in reverse. None keeps it.
        turn: the rotation about the vertical, positive to the right.
        pitch_change: the rotation about the body's right axis, positive nose up.
        roll_change: the rotation about the body's forward axis, positive right side down.
    """

    duration: float
    speed: float | None = None
    turn: float = 0.0
    pitch_change: float = 0.0
    roll_change: float = 0.0

    def __post_init__(self) -> None:
        settle(self, duration=positive, speed=number, turn=number)
        settle(self, pitch_change=number, roll_change=number)


@dataclass(frozen=True)
class Fly:
    """A multicopter: it moves in any direction, and tilts its thrust to accelerate.

    Attributes:
        duration: s.
        velocity: the north-east-down velocity at the end, m/s. None keeps it.
        turn: the rotation about the vertical, positive to the right.
    """

    duration: float
    velocity: Triple | None = None
    turn: float = 0.0

    def __post_init__(self) -> None:
        settle(self, duration=positive, velocity=triple, turn=number)


Segment = Steady | Drive | Fly
