"""First guesses, which the filter goes on to refine: the start, and a car's mounting."""

import dataclasses
import math
import operator
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.navigation.bank import GUESS_SIGMA, HYPOTHESES
from gekf_jax.navigation.fixes import Parabola, unknown_motion
from gekf_jax.navigation.locating import velocity_change
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.spans import inside
from gekf_jax.navigation.stamped import Stamped
from gekf_jax.navigator.model import Alignment
from gekf_jax.records import Readings
from gekf_jax.specs import StartSpec
from gekf_jax.units import STANDARD_GRAVITY

_SECONDS = 3.0
_FIRST_READINGS = 5
# What a vehicle may do before its first fix: m/s.
_UNSEEN_SPEED = 30.0
# The filter starts with this many times the sigma of a position that its own readings gave.
_LOOSENESS = 3.0
# No vehicle that seems at rest is faster than this, m/s.
_LARGEST_AT_REST = 10.0
# The share of a velocity by which it is off, at the heading of the nearest guess.
_TURNED = 0.3
# Below this speed (m/s) the direction of travel is noise.
_ROLLING = 0.3


class Guess(NamedTuple):
    """A start, and attitudes that fit it. Those differ by turns about `up`, the specific force."""

    start: Alignment
    attitudes: Rotation
    up: np.ndarray


def guess_start(log: PreparedLog, step: int) -> Guess:
    """The start at the end of `step`, and a bank's attitudes, evenly spread in heading.

    The attitudes all turn the measured specific force into the one that the fixes imply, so they
    hold in a banked turn and for an IMU that is mounted any way round.
    """
    time = log.time[step]
    fit, at_rest, wait = _first_motion(log, step)
    unseen = 0.0 if at_rest or wait <= _SECONDS else _UNSEEN_SPEED
    velocity = np.zeros(3) if at_rest else fit.velocity
    velocity_sigma = fit.velocity_sigma + unseen
    if time == 0 and log.stated.velocity is not None:
        velocity = log.stated.velocity
        velocity_sigma = np.zeros(3)
    acceleration = np.zeros(3) if at_rest or unseen else fit.acceleration
    tilt = 0.0 if at_rest else fit.acceleration_sigma[:2].max() / STANDARD_GRAVITY
    force = acceleration - [0.0, 0.0, STANDARD_GRAVITY]
    up = force / np.linalg.norm(force)
    levelled = _levelled(_mean_force(log, time, at_rest))
    tilted = Rotation.align_vectors([up], [[0.0, 0.0, -1.0]])[0]
    turns = Rotation.from_rotvec(np.outer(np.arange(HYPOTHESES) * 2 * GUESS_SIGMA, [0, 0, 1]))
    attitudes = tilted * turns * levelled
    # A turn about a force that leans is partly a tilt.
    tilt = math.hypot(tilt, GUESS_SIGMA * math.hypot(*up[:2]))
    position_sigma = fit.position_sigma + (_farthest(log, time, wait) if unseen else 0.0)
    added_sigma = StartSpec([tilt, tilt, 0.0], position_sigma, velocity_sigma)
    states: dict[str, np.ndarray] = {}
    for name, first in _first_readings(log, time, math.inf).items():
        readings = Readings(first.time - time, first.value, context=first.context)
        states |= log.aids[name].initial(readings, fit.geodetic)
    unmounted = (Rotation.identity().as_quat(), np.array(False))
    start = Alignment(
        fit.geodetic,
        velocity,
        attitudes[0].as_quat(),
        np.zeros(3),
        added_sigma,
        *unmounted,
        states,
        log.receiver,
        senses_ground=bool(log.speeds),
    )
    located = (
        None if log.is_stated(step) or unseen else log.fixes.located_sigma(time + wait, _SECONDS)
    )
    if located is not None:
        # A range is linear only over a small part of its length.
        sigma = _LOOSENESS * np.maximum(located, fit.position_sigma)
        largest = dataclasses.replace(start.largest_sigma, position_sigma=sigma)
        start = dataclasses.replace(start, largest_sigma=largest)
    return Guess(start, attitudes, up)


def without_hidden_bias(
    log: PreparedLog, step: int, start: Alignment, bias_sigma: np.ndarray
) -> Alignment:
    """Without the part of a learnt gyro bias that only makes up for the guess's heading.

    In a steady turn, a wrong turn about the specific force reads just as such a bias does. Only the
    bias's prior tells them apart, so that must stay centred on zero.
    """
    time = log.time[step]
    mean = log.imu.mean(np.array([time]), np.array([time + _SECONDS]))[0]
    rate = mean[:3] - start.gyro_bias
    force = mean[3:]
    hiding = GUESS_SIGMA * np.cross(rate, force) / STANDARD_GRAVITY
    if not hiding.any():
        return start
    share = (hiding @ start.gyro_bias) / (hiding @ hiding + np.mean(bias_sigma**2))
    return dataclasses.replace(start, gyro_bias=start.gyro_bias - share * hiding)


def _first_motion(log: PreparedLog, step: int) -> tuple[Parabola, bool, float]:
    """The motion at a step, whether that is rest, and how long (s) until it is first seen."""
    time = log.time[step]
    stamps = log.fixes.time
    first_fix = stamps[min(np.searchsorted(stamps, time), len(stamps) - 1)] if len(stamps) else None
    if log.is_stated(step):
        assert log.stated.geodetic is not None
        fit = unknown_motion(log.stated.geodetic)
        if first_fix is not None and abs(first_fix) <= _SECONDS:
            fit = log.fixes.fit(time, _SECONDS)
            fit = fit._replace(geodetic=log.stated.geodetic, position_sigma=np.zeros(3))
        at_rest = bool(log.is_still(np.array([time, time + 1])).all())
        return _at_rest(fit) if at_rest else fit, at_rest, 0.0
    assert first_fix is not None
    wait = abs(first_fix - time)
    at_rest = bool(log.is_still(np.linspace(time, first_fix + 1, 2 + int(4 * wait))).all())
    fit = log.fixes.fit(first_fix if at_rest or wait > _SECONDS else time, _SECONDS)
    return _at_rest(fit) if at_rest else fit, at_rest, wait


def _farthest(log: PreparedLog, time: float, wait: float) -> float:
    """How far (m) the vehicle may go before its first fix.

    With kilometres to spare, a good IMU would move the start by its own sense of the latitude, to
    where the filter is no longer linear.
    """
    distances = [_UNSEEN_SPEED * wait]
    for speeds in log.speeds:
        speed = np.linalg.norm(np.nan_to_num(speeds.velocity), axis=1)
        seen = np.isfinite(speeds.velocity[:, :2]).all(axis=1)
        seen &= (speeds.time > time) & (speeds.time < time + wait)
        steps = np.diff([time, *speeds.time[seen], time + wait])
        known = np.append(speed[seen], _UNSEEN_SPEED)
        distances.append(np.where(steps > _SECONDS, _UNSEEN_SPEED, known) @ steps)
    return min(distances)


def _at_rest(fit: Parabola) -> Parabola:
    """Rest rules out any speed that a few fixes leave open."""
    return fit._replace(velocity_sigma=np.minimum(fit.velocity_sigma, _LARGEST_AT_REST))


def _first_readings(log: PreparedLog, time: float, seconds: float) -> dict[str, Stamped]:
    """By aid, the first few that come within so many `seconds` of a time."""
    found = {}
    for name, rows in log.readings.items():
        first, stop = np.searchsorted(rows.time, [time, time + seconds])
        picked = operator.itemgetter(slice(first, min(stop, first + _FIRST_READINGS)))
        found[name] = Stamped(
            *jax.tree.map(picked, (rows.time, rows.value, rows.sigma, rows.context))
        )
    return found


def turned_to(log: PreparedLog, step: int, start: Alignment, attitude: np.ndarray) -> Alignment:
    """A guessed start at another attitude, with the velocity that sensors on the body then give.

    A filter must begin with those two in step. Where it learns both from such a sensor, it takes
    the product of their errors for a heading.
    """
    start = dataclasses.replace(start, attitude=attitude)
    time = log.time[step]
    if log.is_still(np.array([time]))[0] or (time == 0 and log.stated.velocity is not None):
        return start
    readings = _first_readings(log, time, _SECONDS)
    readings = {
        k: rows for k, rows in readings.items() if not inside(log.left_out, k, rows.time).any()
    }
    added = start.added_sigma
    before = added.velocity_sigma + _LARGEST_AT_REST
    change, sigma = velocity_change(
        log.aids, readings, start.geodetic, attitude, start.velocity, before
    )
    if not change.any():
        return start
    velocity = start.velocity + change
    sigma = sigma + _TURNED * np.linalg.norm(velocity)
    added = dataclasses.replace(added, velocity_sigma=np.minimum(sigma, before))
    return dataclasses.replace(start, velocity=velocity, added_sigma=added)


def guess_mounting(
    time: np.ndarray, attitude: np.ndarray, velocity: np.ndarray
) -> tuple[Rotation, float]:
    """The rotation from the IMU's axes to a car's, and the distance (m) that it rests on.

    Forward is the line of travel, in the direction that most of the travel took.
    """
    speed = np.linalg.norm(velocity, axis=1)
    rolling = speed > _ROLLING
    if not rolling.any():
        return Rotation.identity(), 0.0
    to_body = Rotation.from_quat(attitude[rolling]).inv()
    travel = to_body.apply(velocity[rolling])
    forward = np.linalg.eigh(travel.T @ travel)[1][:, -1]
    forward *= np.copysign(1.0, forward @ travel.sum(axis=0))
    right = np.cross(to_body.apply([0.0, 0.0, 1.0]).sum(axis=0), forward)
    # A lift has no such axes.
    if np.linalg.norm(right) < 0.1 * rolling.sum():
        return Rotation.identity(), 0.0
    right /= np.linalg.norm(right)
    distance = speed[rolling] @ np.diff(time, prepend=time[0])[rolling]
    return Rotation.from_matrix([forward, right, np.cross(forward, right)]), float(distance)


def _mean_force(log: PreparedLog, time: float, at_rest: bool) -> np.ndarray:
    """The specific force over the first seconds, in the body's axes at `time`."""
    edges = time + np.linspace(0.0, _SECONDS, 61)
    means = log.imu.mean(edges[:-1], edges[1:])
    if at_rest:
        return means[:20, 3:].mean(axis=0)
    turned = Rotation.identity()
    total = np.zeros(3)
    for mean in means:
        half = Rotation.from_rotvec(mean[:3] * (edges[1] - edges[0]) / 2)
        total += (turned * half).apply(mean[3:])
        turned = turned * half * half
    return total


def _levelled(force: np.ndarray) -> Rotation:
    """The attitude with a yaw of zero at which `force` points up."""
    roll = np.arctan2(-force[1], -force[2])
    pitch = np.arctan2(force[0], np.hypot(*force[1:]))
    return Rotation.from_euler("xyz", [roll, pitch, 0.0])
