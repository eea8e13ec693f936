"""From the rows of a trajectory to a smooth path that a vehicle of some kind can follow."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.geometry.host import level_axes, to_ecef, to_geodetic
from gekf_jax.records import Trajectory
from gekf_jax.simulation.jumps import LONGEST_INTERVAL, eased, find_jumps, without_kink
from gekf_jax.simulation.paths import FreePath, Path, RollingPath
from gekf_jax.simulation.splines import Samples, knots_for, quadrature, smooth
from gekf_jax.units import STANDARD_GRAVITY

# What spreading a jump may add to the motion: m/s², and rad/s.
_UNNOTICED_ACCELERATION = 0.02
_UNNOTICED_RATE = math.radians(0.1)
# A filter that jumps further (m, m/s) was lost, and its earlier rows do not show the motion.
_LARGEST_JUMPS = {"m": 300.0, "m/s": 30.0}
# A smaller jump (m) comes with too small a change of the velocity to measure.
_FAR_JUMP = 0.5
# The density of a vehicle's jerk (m²/s⁵), against which the scatter of the rows is weighed.
_JERK = 1.0
# No row is taken to be better than this: m, or m/s.
_LEAST_SCATTER = 0.01
# Beside velocities, positions only correct the drift over about this long, s.
_DRIFT_TIME = 3.0
# Rest lasts at least this long (s), below this speed (m/s), within this distance (m).
_SHORTEST_REST = 2.0
_REST_SPEED = 0.05
_REST_DISTANCE = 0.1
# A gentle stop loses speed at this rate (m/s²), and then takes this long to settle (s).
_GENTLE_BRAKING = 0.5
_SETTLING = 0.7
# At rest, an attitude that moves less (rad), and more slowly (rad/s), is an estimate that settles.
_REST_ANGLE = math.radians(2)
_REST_RATE = math.radians(0.3)
# The direction of travel is smoothed over the root of this distance over the speed, m s.
_STEERING = 0.2
# A road's grade changes about this many times more slowly than its course, for the same noise.
_GRADE_SMOOTHING = 20.0
# From this speed on (m/s), a vehicle's rocking and swaying no longer hide where it is going.
_CLEAR_SPEED = 0.5
# An attitude is smoothed over about this long, s.
_ATTITUDE_TIME = 0.03
# For a curve that is smooth already, this only keeps the fit determined.
_LEAST_STIFFNESS = 1e-6
_NEVER = np.zeros((0, 2))


class Fit(NamedTuple):
    """A path, and the rotation from the IMU of the trajectory to the vehicle's axes."""

    path: Path
    mounting: Rotation


class _Track(NamedTuple):
    """The smooth position from an origin, and a grid of times to sample it at.

    Attributes:
        still: the spans in which it rests.
        least_speed: below this, its motion may be the rows' noise, m/s.
    """

    origin: NDArray
    position: BSpline
    still: NDArray
    least_speed: float
    knots: NDArray
    time: NDArray
    dt: NDArray

    def axes(self) -> NDArray:
        """North, east and down at each time of the grid."""
        return level_axes(to_geodetic(self.origin + self.position(self.time)))


def fit_path(rows: Trajectory, vehicle: str) -> Fit:
    """The rows start at time zero, and have finite positions. Other values may be missing."""
    track = _fit_track(rows)
    attitude = _given_attitude(rows, track)
    if vehicle == "car":
        return _rolling(track, attitude)
    if attitude is None:
        attitude = _flying_attitude(track)
    return Fit(FreePath(track.origin, track.position, attitude), Rotation.identity())


def _fit_track(rows: Trajectory) -> _Track:
    time = rows.time
    # The height is a fourth coordinate, or a path between far waypoints would cut underground.
    places = np.column_stack([to_ecef(rows.geodetic), rows.geodetic[:, 2]])
    first = places[0]
    known = _known(rows.velocity)
    places = _places_without_jumps(time, places - first, bool(known.any()))
    scatter = _scatter(time, places)
    sigma = scatter
    samples = []
    speed = np.zeros(len(time))
    if rows.velocity is not None and known.any():
        local = rows.velocity[known]
        rates = np.einsum("ij,ijk->ik", local, level_axes(rows.geodetic[known]))
        rates = _rates_without_jumps(time[known], np.column_stack([rates, -local[:, 2]]))
        rate_scatter = _scatter(time[known], rates)
        samples.append(Samples(time[known], rates, rate_scatter**-2, order=1))
        sigma = max(scatter, _DRIFT_TIME * rate_scatter)
        speed[known] = np.linalg.norm(local, axis=1)
    samples.append(Samples(time, places, sigma**-2))

    knots = knots_for(time)
    # The second term only decides what two rows leave open, for a straight line.
    stiffness = {3: 1 / _JERK, 2: 1 / _JERK / (100 * time[-1]) ** 2}
    spline = smooth(knots, samples, stiffness, _NEVER)
    least_speed = _least_speed(time, scatter)
    still = _rests(time, spline, speed, least_speed, scatter)
    if len(still):
        spline = smooth(knots, samples, stiffness, still)

    grid, dt = map(np.ravel, quadrature(knots[:-1], knots[1:], 3))
    there = first + spline(grid)
    geodetic = to_geodetic(there[:, :3])
    sunk = (there[:, 3] - geodetic[:, 2])[:, None] * level_axes(geodetic)[:, 2]
    sag = smooth(knots, [Samples(grid, sunk, dt)], {3: _LEAST_STIFFNESS}, still)
    position = BSpline(spline.t, spline.c[:, :3] - sag.c, spline.k)
    return _Track(first[:3], position, still, least_speed, knots, grid, dt)


def _known(values: NDArray | None) -> NDArray:
    return np.zeros(0, bool) if values is None else np.isfinite(values).all(axis=1)


def _places_without_jumps(time: NDArray, places: NDArray, has_velocity: bool) -> NDArray:
    jumps = _jumps(time, places, "m")
    clock = _moving_time(time, places)
    places = places + eased(clock, jumps, lambda x: math.sqrt(6 * x / _UNNOTICED_ACCELERATION))
    if not has_velocity:
        # Where the position jumps far, so did the velocity that the rows leave out.
        for row in np.flatnonzero(np.linalg.norm(jumps, axis=1) > _FAR_JUMP):
            places = places + without_kink(time, places, int(row))
    return places


def _moving_time(time: NDArray, places: NDArray) -> NDArray:
    """A clock that slows smoothly to a halt with the vehicle, so that a stop stays a stop."""
    middle = (time[1:] + time[:-1]) / 2
    before, after = ([np.interp(middle + side, time, x) for x in places.T] for side in (-1, 1))
    speed = np.linalg.norm(np.subtract(after, before), axis=0) / 2
    pace = np.tanh(speed / max(np.mean(speed) / 2, _REST_SPEED))
    return np.append(0.0, np.cumsum(pace * np.diff(time)))


def _rates_without_jumps(time: NDArray, rates: NDArray) -> NDArray:
    jumps = _jumps(time, rates, "m/s")
    return rates + eased(time, jumps, lambda size: 1.5 * size / _UNNOTICED_ACCELERATION)


def _jumps(time: NDArray, values: NDArray, unit: str) -> NDArray:
    jumps = find_jumps(time, np.diff(values, axis=0))
    sizes = np.linalg.norm(jumps[:, :3], axis=1)
    if sizes.max(initial=0) > _LARGEST_JUMPS[unit]:
        raise InputError(
            f"The trajectory implies impossible motion: it jumps by {sizes.max():,.0f} {unit} at "
            f"{time[sizes.argmax()]:g} s from its start. Use a smoothed solution, or cut it there."
        )
    return jumps


def _scatter(time: NDArray, values: NDArray) -> float:
    """The 1σ of the white noise in a recording. Waypoints are meant as they are."""
    from scipy.special import chdtri

    if len(time) < 10 or np.median(np.diff(time)) > LONGEST_INTERVAL:
        return _LEAST_SCATTER
    # Each row's miss from the cubic through its four neighbours, scaled to the noise of one row.
    times = np.lib.stride_tricks.sliding_window_view(time, 5)
    weights = 1 / np.prod(times[:, :, None] - times[:, None] + np.eye(5), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    windows = np.lib.stride_tricks.sliding_window_view(values[:, :3], 5, axis=0)
    squares = np.sum(np.einsum("ik,ijk->ij", weights, windows) ** 2, axis=1)
    return max(math.sqrt(np.median(squares) / chdtri(3, 0.5)), _LEAST_SCATTER)


def _least_speed(time: NDArray, scatter: float) -> float:
    """Four times the 1σ that the rows' noise leaves in their spline's velocity."""
    if scatter == _LEAST_SCATTER:
        return _REST_SPEED
    dt = np.median(np.diff(time))
    cutoff = min((scatter**2 * dt / _JERK) ** (-1 / 6), math.pi / dt)
    return max(_REST_SPEED, 4 * scatter * math.sqrt(dt * cutoff**3 / 6))


def _rests(
    time: NDArray, spline: BSpline, stated_speed: NDArray, least_speed: float, scatter: float
) -> NDArray:
    """The spans in which the rows stay in one place, as far as their scatter lets that be seen."""
    places = spline(time)[:, :3]
    dt = np.diff(time)
    moved = np.linalg.norm(np.diff(places, axis=0), axis=1)
    speed = np.maximum(moved / dt, np.minimum(stated_speed[1:], stated_speed[:-1]))
    settling = _SETTLING + least_speed / _GENTLE_BRAKING
    spans = []
    for first, last in _runs(speed < least_speed):
        there = places[first : last + 1]
        strays = np.linalg.norm(there - np.median(there, axis=0), axis=1).max()
        if time[last] - time[first] >= _SHORTEST_REST and strays < max(_REST_DISTANCE, 4 * scatter):
            # A recording shows the last centimetres of a stop, and the first of a start.
            start = time[first] + settling * (first > 0 and dt[first] <= LONGEST_INTERVAL)
            end = time[last] - settling * (last < len(dt) and dt[last - 1] <= LONGEST_INTERVAL)
            if start < end:
                spans.append((start, end))
    return np.reshape(spans, (-1, 2))


def _runs(flags: NDArray) -> NDArray:
    """The first index of each run of true flags, and the index after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _is_within(spans: NDArray, time: NDArray) -> NDArray:
    return np.searchsorted(spans.ravel(), time, side="right") % 2 == 1


def _given_attitude(rows: Trajectory, track: _Track) -> BSpline | None:
    """The quaternion from the IMU to ECEF, if the rows have one."""
    known = _known(rows.attitude)
    if rows.attitude is None or np.count_nonzero(known) < 2:
        return None
    time = rows.time[known]
    to_earth = Rotation.from_matrix(level_axes(rows.geodetic[known]).mT)
    attitude = to_earth * Rotation.from_quat(rows.attitude[known])
    jumps = find_jumps(time, (attitude[1:] * attitude[:-1].inv()).as_rotvec())
    moving = np.diff(time) * ~_is_within(track.still, time[:-1])
    clock = np.append(0.0, np.cumsum(moving))
    added = eased(clock, jumps, lambda size: 1.5 * size / _UNNOTICED_RATE)
    attitude = Rotation.from_rotvec(added) * attitude

    spline = _attitude_spline(track.knots, time, attitude, _NEVER)
    at_knots = Rotation.from_quat(spline(track.knots))
    rate = (at_knots[1:] * at_knots[:-1].inv()).magnitude() / np.diff(track.knots)
    calm = (rate < _REST_RATE) & _is_within(track.still, track.knots[:-1] + 1e-6)
    spans = []
    for first, last in _runs(calm):
        turned = (at_knots[first : last + 1] * at_knots[first].inv()).magnitude().max()
        if track.knots[last] - track.knots[first] >= _SHORTEST_REST and turned < _REST_ANGLE:
            spans.append(track.knots[[first, last]])
    return _attitude_spline(track.knots, time, attitude, np.reshape(spans, (-1, 2)))


def _attitude_spline(knots: NDArray, time: NDArray, attitude: Rotation, still: NDArray) -> BSpline:
    quaternions = _without_reversals(attitude.as_quat())
    samples = Samples(time, quaternions, np.gradient(time))
    return smooth(knots, [samples], {2: _ATTITUDE_TIME**4}, still)


def _without_reversals(vectors: NDArray) -> NDArray:
    """Each vector or its opposite, whichever is nearer to the one before."""
    flips = np.where(np.sum(vectors[1:] * vectors[:-1], axis=1) < 0, -1.0, 1.0)
    return vectors * np.cumprod(np.append(1.0, flips))[:, None]


def _direction(track: _Track, velocity: NDArray, otherwise: NDArray) -> NDArray:
    """Where a vehicle with this velocity points, at each time of the grid.

    It stays put while the vehicle stands, and a vehicle that turns back on its track reverses.
    `otherwise` is for one that never moves.
    """
    speed = np.linalg.norm(velocity, axis=1)
    clear = max(track.least_speed, min(_CLEAR_SPEED, speed.max() / 5))
    moving = (speed > clear) & ~_is_within(track.still, track.time)
    if not moving.any():
        return otherwise
    along = _without_reversals(velocity[moving] / speed[moving, None])
    distance = np.sum(along * velocity[moving], axis=1) @ track.dt[moving]
    along = along if distance >= 0 else -along
    samples = Samples(track.time[moving], along, speed[moving] ** 2 * track.dt[moving])

    def smoothed(speed_scale: float) -> NDArray:
        stiffness = {2: _STEERING**2, 1: speed_scale**2}
        return smooth(track.knots, [samples], stiffness, track.still)(track.time)

    # The noisier the rows, the faster it must go before its travel says where it points.
    direction = smoothed(2 * track.least_speed)
    noise = track.least_speed - _REST_SPEED
    if noise > 0:
        down = level_axes(to_geodetic(track.origin))[2]
        climb = smoothed(2 * track.least_speed + _GRADE_SMOOTHING * noise) @ down
        direction = _across(direction, down) + climb[:, None] * down
    return _unit(direction)


def _flying_attitude(track: _Track) -> BSpline:
    """Facing its travel, and tilted so that it feels no sideways or forward force."""
    north, _, down = track.axes().swapaxes(0, 1)
    felt = STANDARD_GRAVITY * down - track.position(track.time, 2)
    falls = np.sum(felt * down, axis=1) <= 0
    if falls.any():
        raise InputError(
            f"At {track.time[falls.argmax()]:.1f} s from its start the trajectory accelerates "
            "downward faster than free fall. Check its times and heights, or give its attitude."
        )
    ahead = _direction(track, _across(track.position(track.time, 1), down), north)
    under = _unit(felt)
    attitude = _from_axes(_unit(np.cross(np.cross(down, ahead), under)), under)
    return _attitude_spline(track.knots, track.time, attitude, track.still)


def _rolling(track: _Track, given: BSpline | None) -> Fit:
    """A car points along its travel. Only its roll comes from the given attitude."""
    time = track.time
    facing, _, under = track.axes().swapaxes(0, 1)
    velocity = track.position(time, 1)
    mounting = Rotation.identity()
    if given is not None:
        imu = Rotation.from_quat(given(time))
        facing = imu.apply([1.0, 0.0, 0.0])
        forward = imu.apply(_direction(track, velocity, facing), inverse=True)
        weight = np.linalg.norm(velocity, axis=1) * track.dt + 1e-12
        mounting = _mounting(weight @ forward)
        under = (imu * mounting).apply([0.0, 0.0, 1.0])

    # What the car cannot follow would add up to a drift, which a few rounds steer out again.
    for _ in range(4):
        ahead = _direction(track, velocity, facing)
        axes = _from_axes(ahead, _unit(_across(under, ahead)))
        attitude = _attitude_spline(track.knots, time, axes, track.still)
        along = Samples(time, np.sum(velocity * ahead, axis=1, keepdims=True), track.dt)
        speed = smooth(
            track.knots, [along], {2: _LEAST_STIFFNESS}, track.still, zero_when_still=True
        )
        path = RollingPath(track.origin + track.position(0.0), speed, attitude)
        miss = Samples(time, track.origin + track.position(time) - path.at(time).position, track.dt)
        velocity = velocity + smooth(track.knots, [miss], {2: 1.0}, track.still)(time, 1)
    return Fit(path, mounting)


def _mounting(forward: NDArray) -> Rotation:
    """The yaw and then the pitch that turn the IMU's x axis to the car's `forward`."""
    x, y, z = forward
    return Rotation.from_euler("ZY", [math.atan2(y, x), -math.atan2(z, math.hypot(x, y))])


def _from_axes(forward: NDArray, down: NDArray) -> Rotation:
    return Rotation.from_matrix(np.stack([forward, np.cross(down, forward), down], axis=-1))


def _across(vectors: NDArray, axis: NDArray) -> NDArray:
    return vectors - np.sum(vectors * axis, axis=1, keepdims=True) * axis


def _unit(vectors: NDArray) -> NDArray:
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not np.all(length > 1e-9):
        raise InputError(
            "The vehicle's attitude does not follow from this trajectory, which climbs straight up "
            'or turns on the spot. Give the attitude, and make the vehicle "free".'
        )
    return vectors / length
