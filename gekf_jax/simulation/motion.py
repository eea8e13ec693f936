"""A scenario's motion from a trajectory: checked, fitted, and compared with its rows."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from gekf_jax.checks import InputError
from gekf_jax.geometry.host import euler_angles, level_axes, to_ecef, to_geodetic
from gekf_jax.records import Trajectory
from gekf_jax.simulation.segments import Start
from gekf_jax.units import STANDARD_GRAVITY

if TYPE_CHECKING:
    from gekf_jax.simulation.path_fit import Fit

_SHORTEST = 2.0  # s
# Physical limits by kind of vehicle: speed (m/s) and acceleration (g). For a free one they are the
# Earth's escape velocity and what the sturdiest guided vehicles pull; for a car, a racing car's.
_LIMITS = {"free": (11_200.0, 100.0), "car": (150.0, 6.0)}


class Departure(NamedTuple):
    """How far a fitted path lies from the rows of its trajectory.

    Attributes:
        position_rms: the root mean square of the distance, m.
        position_largest: the largest distance, m.
        attitude_rms: the same for the angle, rad; NaN if the trajectory has no attitude.
        attitude_largest: the largest angle, rad.
        mounting: the angle between the trajectory's x axis and a car's forward one, rad. The path
            leaves it out, and so do the two figures above.
    """

    position_rms: float
    position_largest: float
    attitude_rms: float
    attitude_largest: float
    mounting: float


class Motion:
    """The smooth path that a scenario has fitted to a trajectory.

    Attributes:
        trajectory: as it was given.
        departure: how far the path lies from it.
    """

    trajectory: Trajectory
    departure: Departure

    def __init__(
        self,
        trajectory: Trajectory,
        vehicle: str,
        table: Mapping[str, Any] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        """`table` is the `[motion]` of the file that it came from, and `warnings` its reader's."""
        from gekf_jax.simulation.path_fit import fit_path  # SciPy's splines are slow to import

        rows = _checked(jax.tree.map(np.array, trajectory))
        _require_possible(rows.time, _speeds(rows), None, vehicle)
        fit = fit_path(rows, vehicle)
        time = np.union1d(rows.time, (rows.time[1:] + rows.time[:-1]) / 2)
        there = fit.path.at(time)
        speed, acceleration = np.linalg.norm([there.velocity, there.acceleration], axis=-1)
        _require_possible(time, speed, acceleration, vehicle)

        self.trajectory = trajectory
        self.departure = _departure(rows, fit)
        self._vehicle = vehicle
        self._table = table
        self._warnings = tuple(warnings)
        self._path = fit.path
        self._duration = float(rows.time[-1])
        content = b"".join(column.tobytes() for column in jax.tree.leaves(rows))
        self._digest = hashlib.sha256(content).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Motion) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"<Motion of a {self._vehicle} vehicle for {self._duration:g} s, {self._digest}>"

    def __str__(self) -> str:
        miss = self.departure
        text = (
            f"The fitted path departs from the trajectory's rows by {miss.position_rms:.2g} m RMS "
            f"and at most {miss.position_largest:.3g} m"
        )
        if math.isnan(miss.attitude_rms):
            return f"{text}. Its attitude follows from its travel."
        text += (
            f", and from their attitude by {math.degrees(miss.attitude_rms):.2g}° RMS and at most "
            f"{math.degrees(miss.attitude_largest):.3g}°."
        )
        if self._vehicle == "car":
            text += (
                " That is after turning the IMU by "
                f"{math.degrees(miss.mounting):.1f}° to lie along the car's axes."
            )
        return text

    def _for_vehicle(self, vehicle: str) -> "Motion":
        if vehicle == self._vehicle:
            return self
        return Motion(self.trajectory, vehicle, self._table, self._warnings)

    def _start(self) -> Start:
        from scipy.spatial.transform import Rotation  # slow to import

        there = self._path.at(np.zeros(1))
        geodetic = to_geodetic(there.position[0])
        axes = level_axes(geodetic)
        attitude = Rotation.from_matrix(axes) * there.attitude[0]
        latitude, longitude, height = geodetic
        roll, pitch, yaw = euler_angles(attitude.as_quat())
        pitch = np.clip(pitch, -math.pi / 2, math.pi / 2)
        return Start(latitude, longitude, height, tuple(axes @ there.velocity[0]), roll, pitch, yaw)


def _checked(trajectory: Trajectory) -> Trajectory:
    """The rows that have a position, timed from the first."""
    placed = np.isfinite(trajectory.geodetic).all(axis=1) & np.isfinite(trajectory.time)
    rows = jax.tree.map(lambda column: column[placed], trajectory)
    time = rows.time - rows.time[:1]
    backwards = np.flatnonzero(np.diff(time) <= 0)
    if len(backwards):
        row = backwards[0]
        raise InputError(
            f"The trajectory's time runs backwards or stands still at row "
            f"{np.flatnonzero(placed)[row + 1] + 1}, from {rows.time[row]:.12g} to "
            f"{rows.time[row + 1]:.12g} s. Sort the rows, and keep one for each time."
        )
    if time.max(initial=0.0) < _SHORTEST:
        raise InputError(
            f"The trajectory is too short: it has {len(time)} row(s) with a position and a height, "
            f"over {time.max(initial=0.0):g} s. Give at least two, over {_SHORTEST:g} s or more."
        )
    if np.abs(rows.geodetic[:, 0]).max() > math.pi / 2:
        raise InputError("The trajectory has a latitude beyond the pole: give it in radians.")
    if rows.attitude is not None:
        lengths = np.linalg.norm(rows.attitude, axis=1)
        if np.any(np.abs(lengths - 1) > 1e-3):
            raise InputError("The trajectory's attitude must be unit quaternions, or NaN.")
    return Trajectory(time, rows.geodetic, rows.velocity, rows.attitude)


def _speeds(rows: Trajectory) -> NDArray:
    """The mean over the two seconds from each row, which a filter's jump does not carry far."""
    places = to_ecef(rows.geodetic)
    later = np.minimum(np.searchsorted(rows.time, rows.time + _SHORTEST), len(places) - 1)
    seconds = np.maximum(rows.time[later] - rows.time, _SHORTEST)
    return np.linalg.norm(places[later] - places, axis=1) / seconds


def _require_possible(
    time: NDArray, speed: NDArray, acceleration: NDArray | None, vehicle: str
) -> None:
    fastest, hardest = _LIMITS[vehicle]
    found = [("a speed", speed, fastest, "m/s")]
    if acceleration is not None:
        found.append(("an acceleration", acceleration / STANDARD_GRAVITY, hardest, "g"))
    for what, values, limit, unit in found:
        if not values.max() <= limit:
            noun = "car" if vehicle == "car" else "vehicle"
            raise InputError(
                f"The trajectory implies impossible motion: {what} of {values.max():,.0f} {unit} "
                f"at {time[values.argmax()]:.1f} s from its start, where no {noun} exceeds "
                f"{limit:,.0f} {unit}. Check the rows there, and the units of the columns."
            )


def _departure(rows: Trajectory, fit: "Fit") -> Departure:
    from scipy.spatial.transform import Rotation  # slow to import

    there = fit.path.at(rows.time)
    distance = np.linalg.norm(there.position - to_ecef(rows.geodetic), axis=1)
    angle = np.full(1, np.nan)
    if rows.attitude is not None and np.isfinite(rows.attitude).all(axis=1).any():
        known = np.isfinite(rows.attitude).all(axis=1)
        to_earth = Rotation.from_matrix(level_axes(rows.geodetic[known]).mT)
        given = to_earth * Rotation.from_quat(rows.attitude[known]) * fit.mounting
        angle = (given * there.attitude[known].inv()).magnitude()
    figures = [size for x in (distance, angle) for size in (np.sqrt(np.mean(x**2)), x.max())]
    return Departure(*map(float, [*figures, fit.mounting.magnitude()]))
