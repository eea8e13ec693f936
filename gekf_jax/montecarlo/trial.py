"""One simulated run, as pure functions that a campaign maps over its runs.

In a given scenario, a run's noise is a function of the seed and the run's index alone.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gekf_jax.filtering.run import Result, Save, begin, run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.geometry import quaternion
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
from gekf_jax.ins.presets import InertialFilter, prior
from gekf_jax.ins.state import IMU_BLOCKS, NavState, nav_state
from gekf_jax.kernels import barrier
from gekf_jax.simulation import ImuErrors, Scenario
from gekf_jax.simulation.sensors import draw_imu_errors, measure_imu, measure_position
from gekf_jax.specs import ImuSpec, StartSpec


class Sensors(eqx.Module):
    """A scenario's sensors and starting errors, as arrays of one shape whatever their values."""

    imu: ImuSpec
    start_sigma: StartSpec
    position_sigma: Float[Array, "3"]
    velocity_sigma: Float[Array, "3"] | None
    lever_arm: Float[Array, "3"] | None

    @classmethod
    def of(cls, scenario: Scenario) -> "Sensors":
        gnss = scenario.gnss
        arm = gnss.lever_arm if any(gnss.lever_arm) else None
        sigmas = (gnss.position_sigma, gnss.velocity_sigma, arm)
        vectors: list[Any] = [None if value is None else np.array(value) for value in sigmas]
        return per_axis(cls(scenario.imu, scenario.start_sigma, *vectors))


def per_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (3,)).astype(float), tree)


class Window(NamedTuple):
    """The truth, which all runs share, at the end of each of some consecutive steps.

    The antenna's is given only at `fix_rows`, which are padded to one length.
    """

    first_sample: Int[Array, ""]
    dt: Float[Array, " steps"]
    imu: ImuSample
    has_fix: Bool[Array, " steps"]
    fix_rows: Int[Array, " fixes"]
    antenna: Float[Array, "fixes 3"]
    antenna_velocity: Float[Array, "fixes 3"] | None
    geodetic: Float[Array, "steps 3"]
    velocity: Float[Array, "steps 3"]
    attitude: Float[Array, "steps 4"]


class Unit(NamedTuple):
    """One run's simulated hardware: its random key, its IMU's errors and its latest sample."""

    key: PRNGKeyArray
    errors: ImuErrors
    sample: ImuSample


class Sensed(NamedTuple):
    """What a unit's sensors gave at each step of a window. Fixes mean nothing where none is due."""

    inputs: ImuSample
    gyro: Float[Array, "steps 3"]
    position: Float[Array, "steps 3"]
    velocity: Float[Array, "steps 3"] | None


def _normals(key: PRNGKeyArray, window: Window, *shapes: tuple[int, ...]) -> list[Array]:
    """All of a window's standard normal draws, in one flat call, which is much the fastest way."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    # Single precision draws cost a third as much, and lose only the tails beyond 5.4σ.
    flat = jax.random.normal(jax.random.fold_in(key, window.first_sample), (ends[-1],), jnp.float32)
    parts = jnp.split(barrier(flat.astype(float)), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def stated_errors(scenario: Scenario, first: Window) -> np.ndarray:
    """The (7, 3) starting errors that a scenario states, by block, with NaN for the others."""
    stated = np.full((7, 3), np.nan)
    if scenario.attitude_error is not None:
        stated[0] = quaternion.to_reference(first.attitude[0], np.array(scenario.attitude_error))
    if scenario.imu_errors is not None:
        stated[3:] = [getattr(scenario.imu_errors, name) for name in IMU_BLOCKS]
    return stated


def switch_on(
    sensors: Sensors, stated: Array, seed: Array, first: Window, index: Array
) -> tuple[Unit, Array]:
    """Run `index`'s hardware after the first sample, and its (3, 3) starting errors in NED axes.

    The errors are drawn wherever `stated` is NaN.
    """
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
    (draws,), sigma = _normals(key, first, (11, 3)), sensors.start_sigma
    sigmas = jnp.stack([sigma.attitude_sigma, sigma.position_sigma, sigma.velocity_sigma])
    drawn = jnp.vstack(
        [sigmas * draws[:3], *jax.tree.leaves(draw_imu_errors(sensors.imu, draws[3:7]))]
    )
    errors = jnp.where(jnp.isnan(stated), drawn, stated)
    imu_errors, true = ImuErrors(*errors[3:]), (first.imu.gyro[0], first.imu.accel[0])
    _, *sample = measure_imu(imu_errors, sensors.imu, *true, first.dt[0], draws[7:])
    return Unit(key, imu_errors, ImuSample(*sample)), errors[:3]


def sense(sensors: Sensors, window: Window, unit: Unit) -> tuple[Unit, Sensed, ImuErrors]:
    """Take a window of readings. Also returns the IMU's true errors after each step."""
    dt = window.dt[0]
    kinds_of_fix = 1 if window.antenna_velocity is None else 2
    shapes = (len(window.dt), 4, 3), (kinds_of_fix, len(window.fix_rows), 3)
    draws, fix_draws = _normals(unit.key, window, *shapes)

    def take(errors: ImuErrors, row: tuple) -> tuple[ImuErrors, tuple]:
        true, normals = row
        errors, *sample = measure_imu(errors, sensors.imu, true.gyro, true.accel, dt, normals)
        return errors, (ImuSample(*sample), errors)

    # The steps that pad the last window take no time, so nothing may wander in them.
    draws = draws * (window.dt > 0)[:, None, None]
    errors, (samples, history) = jax.lax.scan(take, unit.errors, (window.imu, draws))
    before = jax.tree.map(lambda a, b: jnp.vstack([a, b[:-1]]), unit.sample, samples)
    last = jax.tree.map(lambda leaf: leaf[-1], samples)
    inputs = mean_between(before, samples, window.dt)
    sensed = Sensed(inputs, samples.gyro, *_fixes(sensors, window, fix_draws))
    return Unit(unit.key, errors, last), sensed, history


def _fixes(sensors: Sensors, window: Window, draws: Array) -> tuple[Array, Array | None]:
    latest = jnp.maximum(jnp.cumsum(window.has_fix) - 1, 0)
    position = measure_position(window.antenna, sensors.position_sigma, draws[0])[latest]
    if window.antenna_velocity is None or sensors.velocity_sigma is None:
        return position, None
    return position, (window.antenna_velocity + sensors.velocity_sigma * draws[1])[latest]


def _aids(assumed: Sensors, sensed: Sensed, due: Array) -> dict[str, Aid]:
    arm = assumed.lever_arm
    aids = {"position": Aid(GnssPosition(arm), sensed.position, assumed.position_sigma, due=due)}
    if assumed.velocity_sigma is not None:
        readings = sensed.velocity, assumed.velocity_sigma, sensed.gyro
        aids["velocity"] = Aid(GnssVelocity(arm), *readings, due)
    return aids


def true_state(frame: str, window: Window, row: Array | int, errors: ImuErrors) -> NavState:
    state = nav_state(frame, window.geodetic[row], window.velocity[row], window.attitude[row])
    return state.replace(**{name: getattr(errors, name) for name in IMU_BLOCKS})


def start(filter: InertialFilter, assumed: Sensors, first: Window, errors: Array) -> Result:
    """A run whose estimate has the (3, 3) starting `errors`, and no knowledge of the IMU's."""
    truth = true_state(filter.frame, first, 0, ImuErrors())
    estimate = truth.add(-jnp.pad(errors.ravel(), (0, 12)) @ truth.ned_axes())
    aids = _aids(
        assumed, Sensed(first.imu, first.imu.gyro, first.antenna, first.velocity), first.has_fix
    )
    return begin(prior(estimate, assumed.start_sigma, filter.imu), aids)


def follow(
    filter: InertialFilter,
    assumed: Sensors,
    window: Window,
    sensed: Sensed,
    progress: Result,
    *,
    stride: int,
    save: Save | None = None,
) -> Result:
    """Filter one window. The covariance catches up, and `save` acts, every `stride` steps."""
    schedule = Schedule(window.dt, sensed.inputs, _aids(assumed, sensed, window.has_fix))
    return run(filter, progress, schedule, save=save, every=stride, covariance_every=stride)
