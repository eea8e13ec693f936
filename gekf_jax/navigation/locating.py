"""Rough positions and velocities from any sensors, by least squares through their own models.

The start, and the decisions about rest, take them as they take a receiver's fixes. What is not yet
known, such as the attitude or a sensor's bias, counts as noise.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy.special import chdtri

from gekf_jax.accel.traces import kept_jit
from gekf_jax.geometry import earth, host, quaternion
from gekf_jax.ins.state import nav_state
from gekf_jax.navigation.stamped import Stamped, nearest
from gekf_jax.sensors.capabilities import Assumption, SharesAntenna
from gekf_jax.sensors.reading import context_of
from gekf_jax.sensors.sensor import Sensor

# Rows are linearised this many at a time, so that no length compiles anew.
_ROWS = 256
_LEVEL = np.array([0.0, 0.0, 0.0, 1.0])
# Positions are found this far apart, from readings that are at most this far from them (s).
_SPACING = 0.19
_REACH = 0.5
# A position (m) or a velocity (m/s) with a larger 1σ than this is not known at all.
_FARTHEST = 1e3
_FASTEST = 100.0
# Among anchors in one plane, the height has no slope, but is no further off than this (m).
_FLAT = 3.0
# Searches begin this far (m) from the first guess, on both sides of any plane of anchors.
_SEEDS = np.vstack([np.zeros(3), *(size * np.eye(3) for size in (2, -2, 20, -20))])
_FIRST_ROWS = 16
_MOST_STEPS = 40
_MOST_OUTLIERS = 2
# Two places fit alike unless one's χ² is worse than a sound one's is once in a million.
_ALIKE = chdtri(1, 1e-6)


class Located(NamedTuple):
    """Positions at some times, with their 1σ north, east and down (m).

    `rival` is another place that fits the first readings as well, or None.
    """

    time: np.ndarray
    geodetic: np.ndarray
    sigma: np.ndarray
    rival: np.ndarray | None = None


class Speeds(NamedTuple):
    """Velocities in level axes of any heading (m/s), with their 1σ; NaN where they do not show."""

    time: np.ndarray
    velocity: np.ndarray
    sigma: np.ndarray


class _Linear(NamedTuple):
    """Residuals over their sigmas, (n, m), and their slopes north, east and down, (n, m, 3)."""

    residual: np.ndarray
    by_position: np.ndarray
    by_velocity: np.ndarray


class _Rows(NamedTuple):
    """A sensor's readings, with a row for each place that is sought."""

    sensor: Sensor
    value: np.ndarray
    stated: np.ndarray
    context: PyTree

    @classmethod
    def of(cls, sensor: Sensor, log: Stamped, rows: Any, geodetic: np.ndarray) -> "_Rows":
        """Those of some `rows` of the log, for a vehicle near `geodetic` that does not turn."""
        value = log.value[rows]
        stated = np.full(value.shape, np.nan) if log.sigma is None else log.sigma[rows]
        own = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], log.context)
        if own is None:
            own = sensor.context(log.time[rows], np.tile(geodetic, (len(value), 1)))
        gyro: Any = np.zeros((len(value), 3))
        return cls(sensor, value, stated, context_of(sensor, own, gyro))

    def picked(self, rows: np.ndarray) -> "_Rows":
        return _Rows(self.sensor, *jax.tree.map(lambda column: column[rows], self[1:]))

    def linearised(self, geodetic: np.ndarray, attitude: np.ndarray = _LEVEL) -> _Linear:
        """About a vehicle at rest, at one place and attitude or at one for each row."""
        count = len(self.value)
        pose = np.broadcast_to(geodetic, (count, 3)), np.broadcast_to(attitude, (count, 4))
        parts = []
        for first in range(0, count, _ROWS):
            rows = np.minimum(np.arange(first, first + _ROWS), count - 1)
            columns = jax.tree.map(lambda column, rows=rows: column[rows], (*pose, *self[1:]))
            try:
                parts.append(_linearise(self.sensor, *columns))
            except (AttributeError, KeyError):
                # It reads another sensor's state, and so can show nothing by itself.
                slopes = np.zeros((*self.value.shape, 3))
                return _Linear(np.zeros(self.value.shape), slopes, slopes)
        return _Linear(*(np.concatenate(column)[:count] for column in zip(*parts, strict=True)))


@kept_jit
def _linearise(sensor: Sensor, *columns: PyTree) -> tuple[Array, Array, Array]:
    blocks = sensor.states()
    unknown = {"attitude": jnp.ones(3)}
    for name, block in blocks.items():
        unknown[name] = block.sigma * jnp.ones(len(block.components))

    def one(geodetic: Array, attitude: Array, value: Array, stated: Array, context: PyTree) -> Any:
        def residual(errors: dict[str, Array]) -> Array:
            turned = quaternion.multiply(quaternion.exp(errors["attitude"]), attitude)
            state = nav_state("ecef", geodetic, errors["velocity"], turned)
            moved = state.position + earth.to_ecef_axes(geodetic, errors["position"])
            state = state.replace(position=moved)
            for name, block in blocks.items():
                state = state.with_block(name, errors[name], block.kind)
            return jnp.atleast_1d(sensor.residual(state, jnp.nan_to_num(value), context))

        zeros = jax.tree.map(jnp.zeros_like, unknown)
        zeros |= {"position": jnp.zeros(3), "velocity": jnp.zeros(3)}
        slopes = jax.jacfwd(residual)(zeros)
        variance = sensor.noise(stated, context) ** 2
        for name, sigma in unknown.items():
            variance = variance + jnp.sum((slopes[name] * sigma) ** 2, axis=1)
        weight = jnp.where(jnp.isnan(value), jnp.nan, variance**-0.5)
        found = (
            weight * residual(zeros),
            weight[:, None] * slopes["position"],
            weight[:, None] * slopes["velocity"],
        )
        return tuple(jnp.where(jnp.isfinite(part), part, 0.0) for part in found)

    return jax.vmap(one)(*columns)


def _may_show(sensor: Sensor, block: str) -> bool:
    """Whether it may show a `block` before the attitude is known, and is not the receiver."""
    is_other = isinstance(sensor, Assumption | SharesAntenna) or sensor.gives_heading
    return not (is_other or sensor.replaces or block in sensor.ignored_blocks)


def may_show_velocity(sensor: Sensor) -> bool:
    """One number, such as a speed, cannot."""
    is_other = len(sensor.columns) == 1 or sensor.gives_position or sensor.groups
    return _may_show(sensor, "velocity") and not is_other


def _moving(aids: Mapping[str, Sensor], readings: Mapping[str, Stamped]) -> dict[str, Sensor]:
    return {
        k: aids[k] for k, log in readings.items() if len(log.time) and may_show_velocity(aids[k])
    }


def _solved(
    slopes: np.ndarray, residual: np.ndarray, prior: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the step that takes the residuals away, and what is left of a `prior` 1σ."""
    information = np.einsum("nmi,nmj->nij", slopes, slopes)
    covariance = np.linalg.inv(information + np.eye(3) / np.square(prior))
    step = -np.einsum("nij,nmj,nm->ni", covariance, slopes, residual)
    return step, np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))


def locate(
    aids: Mapping[str, Sensor], readings: Mapping[str, Stamped], guess: np.ndarray
) -> Located:
    """Where the readings put the vehicle, at the times when they do.

    Of places that fit alike, such as those on either side of a plane of anchors, it takes the one
    that is nearest to the geodetic `guess`.
    """
    sensors = {
        k: aids[k]
        for k, log in readings.items()
        if len(log.time) and _may_show(aids[k], "position")
    }
    taken = {name: readings[name].time - float(sensor.delay) for name, sensor in sensors.items()}
    time = np.sort(np.concatenate([np.zeros(0), *taken.values()]))
    time = time[np.unique(time // _SPACING, return_index=True)[1]]
    nothing = Located(np.zeros(0), np.zeros((0, 3)), np.zeros((0, 3)))
    if not len(time):
        return nothing
    groups = [_around(sensors[k], readings[k], taken[k], time, guess) for k in sensors]
    # The first rows that have most of what a row can have.
    present = sum(np.isfinite(group.value).sum(axis=1) for group in groups)
    first = np.flatnonzero(present >= np.quantile(present, 0.9))[:_FIRST_ROWS]
    start, rival = _first_place([group.picked(first) for group in groups], guess)
    geodetic, sigma, _ = _without_outliers(groups, np.tile(start, (len(time), 1)))
    known = sigma[:, :2].max(axis=1) < _FARTHEST / 10
    if not known.any():
        return nothing
    sigma[:, 2] = np.minimum(sigma[:, 2], np.maximum(_FLAT, 10 * sigma[:, :2].max(axis=1)))
    return Located(time[known], geodetic[known], sigma[known], rival)


def _around(
    sensor: Sensor, log: Stamped, taken: np.ndarray, time: np.ndarray, guess: np.ndarray
) -> _Rows:
    """Its reading nearest to each time. Anchors that answer in turn are taken one by one."""
    rows = nearest(taken, time)
    found = _Rows.of(sensor, log, rows, guess)
    value = np.where(np.abs(taken[rows] - time)[:, None] <= _REACH, found.value, np.nan)
    if log.context is None:
        for column, own in enumerate(log.value.T):
            present = np.flatnonzero(np.isfinite(own))
            if len(present):
                rows = present[nearest(taken[present], time)]
                value[:, column] = np.where(np.abs(taken[rows] - time) <= _REACH, own[rows], np.nan)
    return found._replace(value=value)


def _first_place(groups: list[_Rows], guess: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The place that some consecutive rows give, and a rival if there is one."""
    count = len(groups[0].value)
    seeds = _moved(np.tile(guess, (len(_SEEDS), 1)), _SEEDS).repeat(count, axis=0)
    repeated = [group.picked(np.tile(np.arange(count), len(_SEEDS))) for group in groups]
    geodetic, sigma, cost = _without_outliers(repeated, seeds)
    offsets = np.median(host.offsets(geodetic, guess).reshape(-1, count, 3), axis=1)
    sigma = np.median(sigma.reshape(-1, count, 3), axis=1)
    # The rows share most of their errors, and so count as one.
    cost = np.median(cost.reshape(-1, count), axis=1)
    is_alike = cost < cost.min() + _ALIKE
    distance = np.linalg.norm(offsets, axis=1)
    best = np.argmin(np.where(cost < cost.min() + _ALIKE / 10, distance, np.inf))
    is_apart = (np.abs(offsets - offsets[best]) > 3 * (sigma + sigma[best])).any(axis=1)
    places = _moved(np.tile(guess, (len(offsets), 1)), offsets)
    return places[best], next(iter(places[is_alike & is_apart]), None)


def _without_outliers(groups: list[_Rows], geodetic: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each row, the place, its 1σ and its χ². The worst reading goes if the rest can tell."""
    used = np.hstack([np.isfinite(group.value) for group in groups])
    geodetic, slopes, residual = _descend(groups, geodetic, used)
    dropped = np.zeros(len(geodetic))
    for _ in range(_MOST_OUTLIERS):
        information = np.einsum("nmi,nmj->nij", slopes, slopes) + np.eye(3) / _FARTHEST**2
        leverage = np.einsum("nmi,nij,nmj->nm", slopes, np.linalg.inv(information), slopes)
        misfit = residual**2 / np.maximum(1 - leverage, 1e-3)
        # With only one reading to spare, each is as much to blame as any other.
        rows = np.flatnonzero((misfit.max(axis=1) > _ALIKE) & (used.sum(axis=1) > 4))
        if not len(rows):
            break
        used[rows, misfit[rows].argmax(axis=1)] = False
        dropped[rows] += 1
        geodetic, slopes, residual = _descend(groups, geodetic, used)
    _, sigma = _solved(slopes, residual, _FARTHEST)
    cost = np.sum(residual**2, axis=1)
    # A wrong reading that is still among them shows as a misfit, and the place is then less sure.
    spare = np.maximum(used.sum(axis=1) - 3, 1)
    sigma = sigma * np.sqrt(np.maximum(cost / spare, 1.0))[:, None]
    return geodetic, sigma, cost + _ALIKE * dropped


def _descend(groups: list[_Rows], geodetic: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, ...]:
    """Gauss-Newton for each row, in a trust region. Returns the places, slopes and residuals."""

    def at(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = [group.linearised(places) for group in groups]
        slopes = np.concatenate([part.by_position for part in parts], axis=1)
        residual = np.concatenate([part.residual for part in parts], axis=1)
        return slopes * used[..., None], residual * used

    slopes, residual = at(geodetic)
    reach = np.full((len(geodetic), 1), _FARTHEST)
    for _ in range(_MOST_STEPS):
        step, sigma = _solved(slopes, residual, _FARTHEST)
        length = np.linalg.norm(step, axis=1, keepdims=True)
        step = step * np.minimum(reach / np.maximum(length, 1e-12), 1.0)
        if (np.abs(step) < sigma.min(axis=1, keepdims=True) / 10).all():
            break
        tried = _moved(geodetic, step)
        new_slopes, new_residual = at(tried)
        is_better = (np.sum(new_residual**2, axis=1) <= np.sum(residual**2, axis=1))[:, None]
        geodetic = np.where(is_better, tried, geodetic)
        residual = np.where(is_better, new_residual, residual)
        slopes = np.where(is_better[..., None], new_slopes, slopes)
        reach = np.where(is_better, 2 * reach, np.minimum(length, reach) / 4)
    return geodetic, slopes, residual


def _moved(geodetic: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Some metres north, east and down."""
    change = np.einsum("ni,nij->nj", step, host.level_axes(geodetic))
    return host.to_geodetic(host.to_ecef(geodetic) + change)


def speeds_of(
    aids: Mapping[str, Sensor], readings: Mapping[str, Stamped], near: np.ndarray
) -> list[Speeds]:
    """For each sensor that shows the velocity of a vehicle that is `near` a geodetic place."""
    found = []
    for name, sensor in _moving(aids, readings).items():
        log = readings[name]
        linear = _Rows.of(sensor, log, slice(None), near).linearised(near)
        velocity, sigma = _solved(linear.by_velocity, linear.residual, _FASTEST)
        velocity[sigma > _FASTEST / 10] = np.nan
        found.append(Speeds(log.time - float(sensor.delay), velocity, sigma))
    return found


def velocity_change(
    aids: Mapping[str, Sensor],
    readings: Mapping[str, Stamped],
    geodetic: np.ndarray,
    attitude: np.ndarray,
    velocity: np.ndarray,
    sigma: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What a few `readings` add to a `velocity` of 1σ `sigma` at this attitude, and its new 1σ."""
    slopes = np.zeros((0, 3))
    residual = np.zeros(0)
    for name, sensor in _moving(aids, readings).items():
        rows = _Rows.of(sensor, readings[name], slice(None), geodetic)
        linear = rows.linearised(geodetic, attitude)
        # The median keeps one outlier out.
        own = np.median(linear.by_velocity, axis=0)
        slopes = np.vstack([slopes, own])
        residual = np.append(residual, np.median(linear.residual, axis=0) + own @ velocity)
    if not slopes.any():
        return np.zeros(3), sigma
    change, sigma = _solved(slopes[None], residual[None], sigma)
    return change[0], sigma[0]
